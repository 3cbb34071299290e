"""litgpt's metrics, whose count of updates is overwritten by that of micro-batches."""

import numpy as np

from optsched.logs.log import MICRO_BATCHES
from optsched.logs.reading import ASSUMED
from optsched.logs.source import Source

NAME = "litgpt"


def recognises(source: Source) -> bool:
    has_counts = {"iter", "step"} <= set(source.columns)
    return has_counts and "iter_time" in source.names and not source.is_free_text


def explain(source: Source) -> None:
    iterations = source.columns["iter"]
    steps = source.columns["step"].at(iterations.rows)
    gaps = np.diff(np.unique(steps))
    if len(gaps) > 1 and gaps.min() > 1 and not (np.abs(steps - iterations.values) > 1).any():
        source.counts("step", MICRO_BATCHES, "litgpt's step keeps up with its iter", ASSUMED)
