"""MLflow's file store: a file a metric, whose lines are a time in milliseconds, a value, a step."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from optsched.errors import InputError
from optsched.logs import names
from optsched.logs.source import MLFLOW, Collector, Source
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


def is_needed(name: str, asked: frozenset[str]) -> bool:
    return name.lower() in asked or names.is_useful(name.lower())


def read_metric(path: str, blocks: Iterator[tuple[int, str]]) -> Floats:
    """A row of time, value and step for each line."""
    parts = [np.empty((0, 3))]
    for before, block in blocks:
        lines = block.split("\n")
        if _STEPLESS.match(block.lstrip()):
            lines = [f"{line} 0" if line.strip() else "" for line in lines]
        try:
            if block.strip():
                parts.append(np.loadtxt(lines, usecols=(0, 1, 2), ndmin=2))
        except ValueError:
            bad = (i for i, line in enumerate(lines) if line.strip() and not is_metric(line))
            raise InputError(
                f"{path}, line {before + next(bad, 0) + 1}: an MLflow metric has a time, "
                "a value and a step on each line; mend or remove this one."
            ) from None
    return np.concatenate(parts)


def parse(path: str, metrics: Sequence[tuple[str, Floats | None]], asked: frozenset[str]) -> Source:
    """Put the lines of all the metrics in order of time. Those given as None are only listed."""
    collector = Collector(path, MLFLOW, asked, "entry")
    times = np.concatenate([[], *(lines[:, 0] for _, lines in metrics if lines is not None)])
    ranks = 1 + np.argsort(np.argsort(times, kind="stable"))
    collector.wants("step")
    for name, lines in metrics:
        name = name.lower()
        if len(metrics) == 1 and not is_needed(name, asked):
            name = names.VALUE
        collector.wants(name)
        if lines is not None:
            rows, ranks = np.sort(ranks[: len(lines)]), ranks[len(lines) :]
            collector.add("step", rows, lines[:, 2])
            if name != "step":
                collector.add(name, rows, lines[:, 1])
    return collector.finish()
