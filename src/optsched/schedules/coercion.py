"""Take whatever a user would call a schedule."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import NDArray

from optsched.errors import InputError
from optsched.files.results import PathLike
from optsched.schedules.file import read_schedule
from optsched.schedules.schedule import Schedule

ScheduleLike = Schedule | Sequence[float] | NDArray[Any] | PathLike


def as_schedule(schedule: ScheduleLike) -> Schedule:
    """Turn a list or array of rates, or the path of a schedule file, into a `Schedule`.

    Args:
        schedule: A `Schedule`, which is returned as it is; one rate for each step; or a path.

    Raises:
        InputError: It is none of these, or does not hold a valid schedule.

    Example:
        >>> as_schedule([0.5, 0.1]).steps
        2
    """
    if isinstance(schedule, Schedule):
        return schedule
    if isinstance(schedule, str | os.PathLike):
        return read_schedule(schedule)
    listed = isinstance(schedule, Sequence) or hasattr(schedule, "__array__")
    if listed and not isinstance(schedule, bytes | bytearray | Mapping):
        return Schedule(schedule)
    holds_one = isinstance(getattr(schedule, "schedule", None), Schedule)
    raise InputError(
        "`schedule` must be a Schedule, a list or array of rates, or the path of a schedule file, "
        f"not {type(schedule).__name__}{'; pass its .schedule' if holds_one else ''}."
    )
