"""OLMo."""

from optsched.logs.log import UPDATES
from optsched.logs.settings.statements import Settings
from optsched.logs.source import Source

NAME = "OLMo"


def recognises(source: Source) -> bool:
    return "train/crossentropyloss" in source.columns


def explain(source: Source) -> None:
    for name in ("step", "_step"):
        source.counts(name, UPDATES, "OLMo counts updates")


def settle(settings: Settings) -> None:
    """Its lengths may be in tokens, and its duration in epochs too."""
    if not settings.find("global_train_batch_size"):
        return
    tokens = settings.number("global_train_batch_size") * settings.number("max_sequence_length")
    unit = tokens if settings.find("scheduler.units").value == "tokens" and tokens > 0 else 1
    settings.conclude("warmup_steps", -(-settings.number("t_warmup") // unit), "its t_warmup")
    if (end := settings.number("t_max")) > 0:
        settings.conclude("schedule_steps", -(-end // unit), "its t_max")
    else:
        settings.conclude("schedule_steps", settings.number("max_duration"), "its max_duration")
