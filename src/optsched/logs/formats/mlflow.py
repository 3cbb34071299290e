"""MLflow's file store: a file a metric, whose lines are a time in milliseconds, a value, a step."""

import re
from collections.abc import Iterator

import numpy as np

from optsched.errors import InputError
from optsched.schedules.schedule import Floats

# The step may be followed by the id of a run, and the name and digest of a data set.
_VALUE = r" +([-+.\de]+|nan|-?inf)"
_LINE = re.compile(
    rf"\d{{10,13}}{_VALUE} +\d+( +\S+ +\S+| +[^\n]*\b[0-9a-f]{{8,}})? *$", re.I | re.M
)
# The first releases wrote no step.
_STEPLESS = re.compile(rf"\d{{10}}(\d{{3}})?{_VALUE} *$", re.I | re.M)


def is_metric(start: str) -> bool:
    return bool(_LINE.match(start.lstrip()) or _STEPLESS.match(start.lstrip()))


def read_metric(path: str, blocks: Iterator[tuple[int, str]]) -> Iterator[Floats]:
    """Blocks with a row of time, step and value for each line."""
    for before, block in blocks:
        lines = block.split("\n")
        if _STEPLESS.match(block.lstrip()):
            lines = [f"{line} 0" if line.strip() else "" for line in lines]
        try:
            if block.strip():
                yield np.loadtxt(lines, usecols=(0, 2, 1), ndmin=2)
        except ValueError:
            bad = (i for i, line in enumerate(lines) if line.strip() and not is_metric(line))
            raise InputError(
                f"{path}, line {before + next(bad, 0) + 1}: an MLflow metric has a time, "
                "a value and a step on each line; mend or remove this one."
            ) from None
