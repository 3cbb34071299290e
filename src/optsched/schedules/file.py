"""The schedule file: CSV with `step,lr`, then `batch`, `beta` and `length` where needed."""

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np

from optsched.errors import InputError
from optsched.files.results import PathLike, atomic_path, provenance, write_sidecar
from optsched.files.table import read_table
from optsched.schedules.schedule import Schedule, first_fault

_OPTIONAL = ("batch", "beta", "length")


def read_schedule(path: PathLike) -> Schedule:
    """Read a schedule. Steps must count from 0 and leave no gaps."""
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


def write_schedule(
    schedule: Schedule, path: PathLike, parameters: Mapping[str, Any] | None = None
) -> None:
    """Write a schedule at full precision, and how it was made (`parameters`) to PATH.json."""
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
        rows = zip(*(map(repr, values.tolist()) for values in columns.values()), strict=True)
        stream.writelines(",".join(row) + "\n" for row in rows)
    write_sidecar(path, provenance("schedule", parameters or {}))
