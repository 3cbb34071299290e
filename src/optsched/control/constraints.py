"""What a researcher may ask of a schedule besides a low final loss.

A search moves free values for each step. `Constraints.impose` turns those into the schedule, and
`pull_back` carries the schedule's derivatives back to them, so no search knows any constraint.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from optsched.errors import InputError, check_count, check_number
from optsched.model.dynamics import Objective
from optsched.model.updates import NEUTRAL
from optsched.schedules.file import ScheduleLike, as_schedule
from optsched.schedules.schedule import Floats

Columns = dict[str, Floats]
ObjectiveLike = Mapping[int, float] | ArrayLike

RATES = ("lr", "direct_lr")


@dataclass(frozen=True, eq=False)
class Constraints:
    """The checked arguments of `solve` that need a row for each step.

    Attributes:
        warmup: W. Update t < W has (t + 1)/W of the rates of update W − 1.
        prefix: The columns of the steps that have been taken.
        caps: For a column, its cap at each step.
        objective: What is minimised, or None for the final loss.
        start: The columns to search from, or none.
    """

    warmup: int = 0
    prefix: Columns = field(default_factory=dict)
    caps: Columns = field(default_factory=dict)
    objective: Objective | None = None
    start: Columns = field(default_factory=dict)

    @property
    def taken(self) -> int:
        """The number of steps in the prefix."""
        return len(self.prefix.get("lr", ()))

    def ceiling(self, name: str, cap: float) -> Floats | float:
        """The highest free values of the column `name`, which are also within `cap`."""
        if name not in self.caps:
            return cap
        ceiling = np.minimum(self.caps[name], cap)
        if self.warmup > self.taken:  # The top of the ramp answers for all of it.
            ramp = slice(self.taken, self.warmup)
            ceiling[self.warmup - 1] = (ceiling[ramp] / self._ramp()[ramp]).min()
        return ceiling

    def impose(self, free: Columns) -> Columns:
        """The schedule that these `free` values stand for."""
        columns = {}
        for name, values in free.items():
            columns[name] = values = np.minimum(values, self.ceiling(name, np.inf))
            if name in RATES and self.warmup:
                values[: self.warmup] = values[self.warmup - 1] * self._ramp()
            if name in self.caps:  # The ramp may have rounded upward.
                np.minimum(values, self.caps[name], out=values)
            values[: self.taken] = self.prefix.get(name, NEUTRAL[name])
        return columns

    def pull_back(self, free: Columns, by: Columns, order: int = 1) -> Columns:
        """The derivatives of some `order` by the `free` values, from those `by` the schedule's."""
        pulled = {}
        for name, values in free.items():
            pulled[name] = slopes = by[name].copy()
            slopes[: self.taken] = 0
            if name in RATES and self.warmup:
                top = slopes[: self.warmup] @ self._ramp() ** order
                slopes[: self.warmup - 1], slopes[self.warmup - 1] = 0, top
            slopes[values > self.ceiling(name, np.inf)] = 0
        return pulled

    def _ramp(self) -> Floats:
        return np.arange(1, self.warmup + 1) / self.warmup


def check_caps(lr_max: ScheduleLike, steps: int) -> Floats:
    """`lr_max`, given as a rate for each of the `steps`."""
    caps = _columns_of("lr_max", lr_max, ["lr"])["lr"]
    if len(caps) != steps:
        raise InputError(f"`lr_max` has {len(caps):,} caps for {steps:,} steps.")
    return caps


def check_constraints(
    steps: int,
    free: Collection[str],
    caps: Columns,
    warmup: int = 0,
    prefix: ScheduleLike | None = None,
    start: ScheduleLike | None = None,
    objective: ObjectiveLike | None = None,
) -> Constraints | None:
    """Check these arguments of `solve`, for its `steps` and `free` columns. None if none is set."""
    warmup = check_count("warmup", warmup, at_least=0, at_most=steps)
    if not (warmup or caps) and prefix is None and start is None and objective is None:
        return None
    if prefix is not None and "batch" in free:
        raise InputError("`prefix` cannot be used when batches are optimised.")
    if objective is not None and "average_weight" in free:
        raise InputError("An average is of one whole run, so it cannot be used with `objective`.")
    taken = {} if prefix is None else _columns_of("prefix", prefix, {*free} - {"average_weight"})
    if taken and len(taken["lr"]) >= steps:
        raise InputError(
            f"`prefix` has {len(taken['lr']):,} steps, which leaves none to solve for; "
            f"`steps` ({steps:,}) counts the whole run."
        )
    first = {} if start is None else _columns_of("start", start, free)
    if first and len(first["lr"]) != steps:
        raise InputError(f"`start` has {len(first['lr']):,} steps, and `steps` is {steps:,}.")
    weighted = None if objective is None else _objective(objective, steps)
    return Constraints(warmup, taken, caps, weighted, first)


def _columns_of(argument: str, schedule: ScheduleLike, allowed: Collection[str]) -> Columns:
    try:
        found = as_schedule(schedule, follows=[*NEUTRAL, "batch"])
    except InputError as error:
        raise InputError(f"In `{argument}`: {error}".replace("`schedule`", "it")) from None
    if others := [name for name in found.columns if name not in allowed]:
        raise InputError(
            f"`{argument}` has the column {others[0]}, which this solve cannot follow."
        )
    if len(found.lr) < found.steps:
        raise InputError(f"`{argument}` is too long to have a row for each step.")
    return {name: values.astype(float) for name, values in found.columns.items()}


def _objective(objective: ObjectiveLike, steps: int) -> Objective:
    if not isinstance(objective, Mapping):
        if not (np.iterable(objective) and np.shape(np.array(objective, object)) == (steps,)):
            raise InputError(
                f"`objective` must map steps to weights, or list a weight for each of {steps:,}."
            )
        objective = dict(enumerate(np.array(objective, object).tolist(), 1))
    marks = [check_count("objective's step", step, at_most=steps) for step in objective]
    weights = [check_number("objective's weight", w, at_least=0) for w in objective.values()]
    if not any(weights):
        raise InputError("`objective` needs a weight above 0.")
    return Objective(np.array(marks), np.array(weights))
