"""The columns that a schedule may have, and the refusal of those that cannot be followed."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from optsched.errors import InputError

MAX_BATCH = 10**15


class Column(NamedTuple):
    """What a column may hold.

    Attributes:
        wanted: Its values, in words.
        is_valid: Which of some values are allowed.
        since: The version of the schedule's file that brought it.
    """

    wanted: str
    is_valid: Callable[[NDArray[np.float64]], NDArray[np.bool_]]
    since: int = 1


_NOT_NEGATIVE = Column("a finite number, 0 or more", lambda x: (x >= 0) & (x < np.inf))
_LENGTH = Column("a whole number, 1 or more", lambda x: (x >= 1) & (x == np.floor(x)))

# What a schedule sets for an update, in the order of its file.
COLUMNS = {
    "lr": _NOT_NEGATIVE,
    "batch": Column(
        "a whole number from 1 to 10^15", lambda x: (x >= 1) & (x <= MAX_BATCH) & (x == np.floor(x))
    ),
    "beta": Column("above 0 and at most 1", lambda x: (x > 0) & (x <= 1)),
    "direct_lr": _NOT_NEGATIVE._replace(since=2),
    "average_weight": _NOT_NEGATIVE._replace(since=2),
}
# Whatever takes a schedule knows of these. It has to ask for any other, or that is refused.
BASIC_COLUMNS = ("lr", "batch", "beta")


def first_fault(name: str, values: NDArray[np.float64]) -> tuple[int, str] | None:
    """The first of `values` that the column `name` may not hold, and what is wrong with it."""
    column = _LENGTH if name == "length" else COLUMNS[name]
    valid = column.is_valid(values)
    if valid.all():
        return None
    row = int(np.argmin(valid))
    return row, f"{name} must be {column.wanted}, not {values[row]:g}"


def refuse_unfollowed(present: Collection[str], followed: Collection[str]) -> None:
    """Refuse, by name, the `present` columns that are not `followed`.

    Dropping one is no remedy, since the rates were planned together with it.
    """
    if names := [name for name in present if name not in followed]:
        raise InputError(
            f"The schedule has the column{'s' * (len(names) > 1)} {' and '.join(names)}, which "
            "cannot be followed here, and its rates are wrong on their own; plan one without, or "
            "train with optsched.integrations.torch_sgd.ScheduleSGD."
        )
