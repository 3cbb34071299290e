"""nanoGPT, and modded-nanogpt."""

import re

from optsched.logs.log import UPDATES
from optsched.logs.settings.meanings import ACCUMULATION
from optsched.logs.settings.statements import Settings
from optsched.logs.source import Source

NAME = "nanoGPT"
SENTENCES = (
    r"tokens per iteration will be: (?P<tokens_per_update>[\d,]+)",
    r"using fused (?P<optimizer>AdamW)",
    r"Overriding: (?P<key>\w+) = (?P<value>.*)",
    r"total desired batch size: (?P<tokens_per_update>\d+)",
)
# It prints the config file that it then runs, so those assignments are settings, unlike other code.
CONFIG = re.compile(r"Overriding config with .*\n((?:(?:#.*|\w+ *=.*)\n)*)")
_LINE = re.compile(r"^(iter \d+: loss [\d.]+, time|step:\d+/\d+ (train|val)_loss:)", re.M)


def recognises(source: Source) -> bool:
    return bool(_LINE.search(source.opening))


def explain(source: Source) -> None:
    for name in ("step", "iter"):
        source.counts(name, UPDATES, "nanoGPT counts updates")


def settle(settings: Settings) -> None:
    if not settings.find("lr_decay_iters") or not settings.find("max_iters"):
        return
    if not settings.values("^eval_(iters|interval)$") or settings.find("lr_decay_style"):
        return
    is_constant = settings.find("decay_lr").value == "false"
    settings.conclude("schedule", "constant" if is_constant else "cosine", "nanoGPT's own schedule")
    settings.conclude("schedule_steps", settings.number("lr_decay_iters"), "lr_decay_iters")
    if is_constant:
        settings.conclude("warmup_iters", 0.0, "decay_lr, which is off")
    elif not (settings.find("warmup_iters") and settings.find("min_lr")):
        settings.unknowable["schedule"] = (
            "its warmup_iters or min_lr is a default that is not printed"
        )
    if not settings.find("tokens_per_update"):
        # Its accumulation is shared out among the devices, so their number does not matter.
        tokens = (
            settings.number("batch_size")
            * settings.number("block_size")
            * settings.number(ACCUMULATION)
        )
        settings.conclude(
            "tokens_per_update", tokens, "batch_size × block_size × gradient_accumulation_steps"
        )
