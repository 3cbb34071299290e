"""The schedule file: CSV with `step,lr`, then `batch`, `beta` and `length` where needed."""

import os
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optsched.errors import InputError
from optsched.files.results import PathLike, atomic_path, check_path, provenance, write_sidecar
from optsched.files.table import read_table
from optsched.schedules.schedule import Schedule, first_fault

ScheduleLike = Schedule | Sequence[float] | NDArray[Any] | PathLike
"""A `Schedule`, a list or array with a rate for each step, or the path of a schedule file."""

_OPTIONAL = ("batch", "beta", "length")


def read_schedule(path: PathLike) -> Schedule:
    """Read a schedule file.

    Args:
        path: A CSV with the columns `step` and `lr`, and maybe `batch`, `beta` and `length`.
            Its steps count from 0 and leave no gaps.
    """
    check_path("path", path)
    table = read_table(path, lambda names: {"step", "lr"} <= set(names), "the columns step and lr")
    for name in set(table.names) - set(_OPTIONAL):
        # Ignoring one of these would score another schedule than the one that was meant.
        if name == "momentum":
            raise InputError(f"{path} has a column 'momentum'; give beta = 1 − momentum instead.")
        if meant := get_close_matches(name, _OPTIONAL, 1, 0.65):
            raise InputError(f"{path} has a column {name!r}; rename it {meant[0]!r} or remove it.")
    columns = {name: table.numbers(name) for name in ("lr", *_OPTIONAL) if name in table.names}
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


def as_schedule(schedule: ScheduleLike) -> Schedule:
    """Turn a list or array of rates, or the path of a schedule file, into a `Schedule`.

    Args:
        schedule: A `Schedule`, which is returned as it is; one rate for each step; or a path.

    Raises:
        InputError: It is none of these, or does not hold a valid schedule.

    Examples:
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
    schedule = as_schedule(schedule)
    candidates = {
        "step": schedule.starts,
        "lr": schedule.lr,
        "batch": schedule.batch,
        "beta": schedule.beta,
        "length": schedule.lengths if len(schedule.lr) < schedule.steps else None,
    }
    columns = {name: values for name, values in candidates.items() if values is not None}
    with atomic_path(path) as temporary, temporary.open("w", newline="\n") as stream:
        stream.write(",".join(columns) + "\n")
        rows = zip(*map(_as_text, columns.values()), strict=True)
        stream.write("\n".join(map(",".join, rows)) + "\n")
    write_sidecar(path, provenance("schedule", parameters or {}))


def _as_text(values: NDArray[Any]) -> Iterable[str]:
    """Printing a float is slow, so a run of equal values is printed once."""
    if values.dtype.kind != "f":
        return map(str, values.tolist())
    firsts = np.flatnonzero(np.diff(values, prepend=np.nan))
    texts = np.array(list(map(repr, values[firsts].tolist())), dtype=object)
    return texts.repeat(np.diff(firsts, append=len(values))).tolist()
