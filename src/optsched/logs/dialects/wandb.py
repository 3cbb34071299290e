"""Weights & Biases, whose own step counts calls of log, unless a step is passed to them."""

import numpy as np

from optsched.logs import names
from optsched.logs.log import CALLS, UPDATES
from optsched.logs.reading import ASSUMED
from optsched.logs.source import WANDB, Source, distinct

NAME = "Weights & Biases"


def recognises(source: Source) -> bool:
    return "_step" in source.columns or any(names.run_and_metric(n)[0] for n in source.measures)


def explain(source: Source) -> None:
    name = "_step" if "_step" in source.columns else "step"
    if name not in source.columns or not source.measures:
        return
    lead = max((source.columns[measure] for measure in source.measures), key=len)
    steps = distinct(np.nan_to_num(source.columns[name].at(lead.rows))).clip(0, 2**53)
    is_whole = source.format == WANDB  # An export may lack the calls that logged something else.
    if (
        is_whole
        and len(steps) > 2
        and np.median(np.diff(distinct(source.columns[name].values))) > 1
    ):
        source.counts(name, UPDATES, "the calls of log skip steps, so steps were passed", ASSUMED)
        return
    # The first and the last step are often logged apart from the rest.
    if is_whole or len(steps) < 3 or np.gcd.reduce(steps[len(steps) > 4 : -1].astype(np.int64)) < 2:
        source.counts(name, CALLS, "its steps follow each other as calls of log do", ASSUMED)
        return
    source.counts(name, UPDATES, "its steps are multiples of an interval, as if passed", ASSUMED)
    if (
        steps[0] == 0
        and np.diff(steps).min() > 1
        and name == next(iter(names.counters(list(source.columns))))
    ):
        source.note(
            f"{name!r} is taken to count updates; if log was called N times for each, give "
            "`updates_per_step` 1/N"
        )
