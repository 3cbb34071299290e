"""One training run: its learning rates, and the losses that were recorded."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from optsched.errors import InputError
from optsched.schedules import Schedule
from optsched.schedules.schedule import Counts, Floats


@dataclass(frozen=True, eq=False, init=False)
class Log:
    """`losses[i]` was measured after `steps[i]` updates of `schedule`.

    `rows` are the steps that a forecast is given for: a file's rows, or by default `steps`, or
    the schedule's own rows where there are no losses.

    >>> Log(Schedule([0.1] * 4), steps=[2, 4], losses=[1.5, 1.2]).rows.tolist()
    [2, 4]
    """

    schedule: Schedule
    steps: Counts
    losses: Floats
    name: str
    rows: Counts

    def __init__(
        self,
        schedule: Schedule,
        steps: ArrayLike = (),
        losses: ArrayLike = (),
        *,
        name: str = "the log",
        rows: ArrayLike | None = None,
    ) -> None:
        at, values = _steps(steps, schedule, name), np.array(losses, dtype=np.float64)
        if at.shape != values.shape or (np.diff(at) <= 0).any():
            raise InputError(f"In {name}, give one loss for each step, and steps that increase.")
        default = at if len(at) else schedule.starts
        fields = {
            "schedule": schedule,
            "steps": at,
            "losses": values,
            "name": name,
            "rows": default if rows is None else _steps(rows, schedule, name),
        }
        for field, value in fields.items():
            object.__setattr__(self, field, value)


def _steps(values: ArrayLike, schedule: Schedule, name: str) -> Counts:
    steps = np.array(values, dtype=np.float64)
    if steps.ndim != 1 or not ((steps >= 0) & (steps <= schedule.steps) & (steps % 1 == 0)).all():
        raise InputError(f"In {name}, steps must be whole numbers from 0 to {schedule.steps:,}.")
    return steps.astype(np.int64)
