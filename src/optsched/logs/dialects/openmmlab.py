"""MMEngine, which logs an evaluation's loss as plain loss, with its epoch for a step."""

import numpy as np

from optsched.logs import names
from optsched.logs.source import Mask, Source

NAME = "MMEngine"


def recognises(source: Source) -> bool:
    if not source.columns.get("loss") or not source.columns.get("step"):
        return False
    steps, is_apart = source.columns["step"].at(source.columns["loss"].rows), _evaluations(source)
    are_two_counts = all((np.diff(steps[part]) > 0).all() for part in (is_apart, ~is_apart))
    return is_apart.sum() > 1 and are_two_counts and not any(map(names.is_held_out, source.columns))


def explain(source: Source) -> None:
    loss, is_apart = source.columns["loss"], _evaluations(source)
    source.put("loss", loss.where(~is_apart))
    source.put("val/loss", loss.where(is_apart))
    source.note("'loss' is read as a held-out loss in the rows that count steps of their own")


def _evaluations(source: Source) -> Mask:
    steps = source.columns["step"].at(source.columns["loss"].rows)
    return steps < np.append(0, steps[:-1]) / 3
