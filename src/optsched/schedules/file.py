"""The schedule file: CSV with `step,lr`, then its other columns and `length` where needed."""

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optsched.errors import InputError
from optsched.files.results import PathLike, atomic_path, check_path, provenance, write_sidecar
from optsched.files.table import read_table
from optsched.schedules.columns import BASIC_COLUMNS, COLUMNS, first_fault, refuse_unfollowed
from optsched.schedules.schedule import Schedule

ScheduleLike = Schedule | Sequence[float] | NDArray[Any] | PathLike
"""A `Schedule`, a list or array with a rate for each step, or the path of a schedule file."""

# How like a column's name another must be to count as a misspelling. Long names share more
# letters with innocent ones, such as average_loss.
_LIKENESS = {"batch": 0.65, "beta": 0.65, "length": 0.65, "direct_lr": 0.8, "average_weight": 0.8}
# The text of a million rows at once would take hundreds of megabytes.
_ROWS_AT_ONCE = 50_000


def read_schedule(path: PathLike) -> Schedule:
    """Read a schedule file.

    Args:
        path: A CSV with the columns `step` and `lr`, and maybe `batch`, `beta`, `direct_lr`,
            `average_weight` and `length`. Its steps count from 0 and leave no gaps.
    """
    check_path("path", path)
    table = read_table(path, lambda names: {"step", "lr"} <= set(names), "the columns step and lr")
    for name in set(table.names) - {*COLUMNS, "length"}:
        # Ignoring one of these would score another schedule than the one that was meant.
        if name == "momentum":
            raise InputError(f"{path} has a column 'momentum'; give beta = 1 − momentum instead.")
        meant = get_close_matches(name, _LIKENESS, 1)
        if meant and get_close_matches(name, meant, 1, _LIKENESS[meant[0]]):
            raise InputError(f"{path} has a column {name!r}; rename it {meant[0]!r} or remove it.")
    columns = {name: table.numbers(name) for name in (*COLUMNS, "length") if name in table.names}
    for name, values in columns.items():
        if fault := first_fault(name, values):
            raise table.error(*fault)
    lengths = columns.pop("length", np.ones(len(table.lines)))
    found, expected = table.numbers("step"), np.cumsum(lengths) - lengths
    if (found != expected).any():
        row = int(np.argmax(found != expected))
        raise table.error(
            row,
            f"step is {found[row]:.12g} where {expected[row]:.0f} is due, "
            "as steps count from 0 without gaps",
        )
    return Schedule(**columns, lengths=lengths)


def as_schedule(schedule: ScheduleLike, *, follows: Collection[str] = BASIC_COLUMNS) -> Schedule:
    """Turn a list or array of rates, or the path of a schedule file, into a `Schedule`.

    Args:
        schedule: A `Schedule`, which is returned as it is; one rate for each step; or a path.
        follows: The columns that the caller can follow. The default is lr, batch and beta.

    Raises:
        InputError: It is none of these, does not hold a valid schedule, or has another column.

    Examples:
        >>> as_schedule([0.5, 0.1]).steps
        2
    """
    found = _coerced(schedule)
    refuse_unfollowed(found.columns, follows)
    return found


def _coerced(schedule: ScheduleLike) -> Schedule:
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


def write_schedule(
    schedule: ScheduleLike, path: PathLike, parameters: Mapping[str, Any] | None = None
) -> None:
    """Write a schedule file, at full precision.

    Args:
        schedule: A `Schedule`, a list or array with a rate for each step, or a schedule file.
        path: Where to write.
        parameters: How the schedule was made. It goes to PATH.json, with the package versions.
    """
    check_path("path", path)
    schedule = _coerced(schedule)
    columns = file_columns(schedule)
    with atomic_path(path) as temporary, temporary.open("w", newline="\n") as stream:
        stream.write(",".join(columns) + "\n")
        for first in range(0, len(schedule.lr), _ROWS_AT_ONCE):
            texts = (_as_text(values[first : first + _ROWS_AT_ONCE]) for values in columns.values())
            stream.write("\n".join(map(",".join, zip(*texts, strict=True))) + "\n")
    version = max(COLUMNS[name].since for name in schedule.columns)
    write_sidecar(path, provenance("schedule", parameters or {}, format_version=version))


def file_columns(schedule: Schedule) -> dict[str, NDArray[Any]]:
    """The columns of the file of `schedule`, in order."""
    held = {"length": schedule.lengths} if len(schedule.lr) < schedule.steps else {}
    return {"step": schedule.starts, **schedule.columns, **held}


def _as_text(values: NDArray[Any]) -> Iterable[str]:
    """Printing a float is slow, so a run of equal values is printed once."""
    if values.dtype.kind != "f":
        return map(str, values.tolist())
    firsts = np.flatnonzero(np.diff(values, prepend=np.nan))
    texts = np.array(list(map(repr, values[firsts].tolist())), dtype=object)
    return texts.repeat(np.diff(firsts, append=len(values))).tolist()
