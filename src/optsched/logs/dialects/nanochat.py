"""nanochat, whose stages of training may print to one file."""

import re

from optsched.logs.log import UPDATES
from optsched.logs.settings.statements import Settings
from optsched.logs.source import Source

NAME = "nanochat"
SENTENCES = (
    r"Total batch size (?P<tokens_per_update>[\d,]+) => gradient accumulation",
    r"Scaling weight decay from [\d.]+ to (?P<weight_decay>[\d.]+)",
    r"Parameter counts:\n(?:\w+ *: [\d,]+\n){0,12}?total *: (?P<parameters>[\d,]+)",
    r"Number of parameters: (?P<parameters>[\d,]+) \(scaling",
)
_LINE = re.compile(r"^step \d{5}\S* \([\d.]+%\) \| loss: |^Step \d{5} \| Validation bpb", re.M)


def recognises(source: Source) -> bool:
    return bool(_LINE.search(source.opening)) or {"val/bpb", "train/lrm"} <= set(source.columns)


def explain(source: Source) -> None:
    source.counts("step", UPDATES, "nanochat counts updates")
    if source.is_free_text:
        source.state("each of nanochat's stages counts afresh", restarts="new run")


def settle(settings: Settings) -> None:
    is_own = settings.find("device_batch_size") and settings.find("matrix_lr")
    tokens = settings.number("total_batch_size")
    if is_own and tokens > 0 and not settings.find("tokens_per_update"):
        settings.conclude("tokens_per_update", tokens, "total_batch_size, which is in tokens")
