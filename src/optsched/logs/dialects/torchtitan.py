"""torchtitan."""

import re

from optsched.logs.log import UPDATES
from optsched.logs.settings.statements import Settings
from optsched.logs.source import Source

NAME = "torchtitan"
SENTENCES = (
    r"size: (?P<parameters>[\d,]+) total parameters",
    r"global batch size (?P<global_batch_size>\d+),.* sequence length (?P<seq_len>\d+)",
    r"(?P<tokens_per_update>\d+) tokens per train step",
    r"total steps (?P<schedule_steps>\d+) \(warmup (?P<warmup_steps>\d+)\)",
)
_LINE = re.compile(r"step: +\d+ .{0,40}loss: .{0,80}memory: .{0,60}[tw]ps: ")


def recognises(source: Source) -> bool:
    return "loss_metrics/global_avg_loss" in source.columns or bool(_LINE.search(source.opening))


def explain(source: Source) -> None:
    source.counts("step", UPDATES, "torchtitan counts updates")
    if (loss := source.columns.get("loss")) and 0 < (loss.values < 0).sum() < len(loss):
        source.put("loss", loss.where(~(loss.values < 0)))
        source.note("the negative losses that a pipeline's earlier stages print are left out")


def settle(settings: Settings) -> None:
    """Its schedule holds the peak, and then decays over a share of the run: by default, all."""
    if not settings.find("lr_scheduler.warmup_steps") or not settings.find("training.steps"):
        return
    shape, source = settings.find("lr_scheduler.decay_type").value or "linear", "its lr_scheduler"
    if settings.number("lr_scheduler.decay_ratio", 1) >= 1:
        settings.conclude("schedule", shape, source)
    else:
        settings.conclude(
            "schedule", "wsd" if shape == "linear" else f"a cooldown by {shape}", source
        )
