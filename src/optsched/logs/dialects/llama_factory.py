"""LLaMA-Factory's trainer_log.jsonl."""

from optsched.logs.log import UPDATES
from optsched.logs.source import Source

NAME = "LLaMA-Factory"


def recognises(source: Source) -> bool:
    return all(source.columns.get(name) for name in ("current_steps", "total_steps"))


def explain(source: Source) -> None:
    source.counts("current_steps", UPDATES, "LLaMA-Factory counts updates")
    steps, totals = source.columns["current_steps"].values, source.columns["total_steps"].values
    if steps[-1] == totals[-1] < steps.max():
        steps[-1] = 0  # It is the count of a closing evaluation's batches, and no step.
