"""One training run: its learning rates, and the losses that were recorded."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from optsched.errors import InputError
from optsched.schedules import Schedule, as_schedule
from optsched.schedules.schedule import Counts, Floats

UPDATES, EPOCHS, TOKENS, EXAMPLES = "updates", "epochs", "tokens", "examples"
MICRO_BATCHES, CALLS, ROWS, STEPS = "micro-batches", "calls of log", "logged rows", "steps"
UNITS = (UPDATES, EPOCHS, TOKENS, EXAMPLES, MICRO_BATCHES, CALLS, ROWS, STEPS)


@dataclass(frozen=True, eq=False)
class Curve:
    """One logged quantity.

    Attributes:
        name: Its name in the log, in lower case.
        steps: Where it was logged, in increasing order.
        values: Its value at each of those steps. NaN is a NaN that the trainer wrote.
    """

    name: str
    steps: Counts
    values: Floats

    def finite(self) -> "Curve":
        """The curve without its NaN and infinite values."""
        keep = np.isfinite(self.values)
        return Curve(self.name, self.steps[keep], self.values[keep])

    def matches(self, other: "Curve") -> bool:
        """Whether `other` has the same steps and values."""
        same_values = np.array_equal(self.values, other.values, equal_nan=True)
        return same_values and np.array_equal(self.steps, other.steps)


@dataclass(frozen=True, eq=False, init=False)
class Log:
    """A run that can be fitted or forecast: `losses[i]` was measured after `steps[i]` updates.

    Attributes:
        schedule: The rate of every update.
        steps: Where the loss was measured, in increasing order.
        losses: The loss at each of those steps.
        name: What messages call the run.
        rows: The steps that a forecast is given for. They are a file's rows, or by default
            `steps`, or the schedule's own rows where there are no losses.
        step_unit: What a step is: "updates", unless the file counts something else, such as
            "epochs", and does not say how many updates that makes.
        training: The run's training loss, if it is known.
        held_out: The run's held-out loss, if it is known. With `training`, it shows overfitting.
        loss_name: The name of the loss in `losses`, if it is known.
        loss_is_fixed: Whether the user chose the loss, so that `fit` may not take another.
        optimizer: The optimizer that its file states, in lower case, such as "adamw".
        epochs: The passes over the data that its file counts, if it counts them.
        planned: The whole of a stated schedule, if that runs on past the log's end.
        total: The length in updates that the log states for the run, if it does.

    Examples:
        >>> Log(Schedule([0.1] * 4), steps=[2, 4], losses=[1.5, 1.2]).rows.tolist()
        [2, 4]
    """

    schedule: Schedule
    steps: Counts
    losses: Floats
    name: str
    rows: Counts
    step_unit: str
    training: Curve | None
    held_out: Curve | None
    loss_name: str | None
    loss_is_fixed: bool
    optimizer: str | None
    epochs: float | None
    planned: Schedule | None
    total: int | None

    def __init__(
        self,
        schedule: Schedule,
        steps: ArrayLike = (),
        losses: ArrayLike = (),
        *,
        name: str = "the log",
        rows: ArrayLike | None = None,
        step_unit: str = UPDATES,
        training: Curve | None = None,
        held_out: Curve | None = None,
        loss_name: str | None = None,
        loss_is_fixed: bool = False,
        optimizer: str | None = None,
        epochs: float | None = None,
        planned: Schedule | None = None,
        total: int | None = None,
    ) -> None:
        schedule = as_schedule(schedule)
        at, values = _steps(steps, schedule, name), np.array(losses, dtype=np.float64)
        if at.shape != values.shape or (np.diff(at) <= 0).any():
            raise InputError(f"In {name}, give one loss for each step, and steps that increase.")
        default = at if len(at) else schedule.starts
        vars(self).update(schedule=schedule, steps=at, losses=values, name=name)
        vars(self).update(rows=default if rows is None else _steps(rows, schedule, name))
        vars(self).update(step_unit=step_unit, training=training, held_out=held_out)
        vars(self).update(loss_name=loss_name, loss_is_fixed=loss_is_fixed)
        vars(self).update(optimizer=optimizer, epochs=epochs, planned=planned, total=total)


def _steps(values: ArrayLike, schedule: Schedule, name: str) -> Counts:
    steps = np.array(values, dtype=np.float64)
    if steps.ndim != 1 or not ((steps >= 0) & (steps <= schedule.steps) & (steps % 1 == 0)).all():
        raise InputError(f"In {name}, steps must be whole numbers from 0 to {schedule.steps:,}.")
    return steps.astype(np.int64)
