"""Columns that are already in memory: a data frame, or a mapping of names to arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from optsched.errors import InputError
from optsched.files.table import Table
from optsched.logs import names
from optsched.logs.formats.tables import collect
from optsched.logs.source import TABLE, Collector, Source
from optsched.schedules import Schedule


def as_table(frame: Any, name: str) -> Table:
    """The frame's cells, as the table that saving it as CSV would give."""
    if not isinstance(frame, Mapping) and not hasattr(frame, "columns"):
        raise InputError(
            "A log must be a path, a DataFrame or a mapping of names to arrays, "
            f"not {type(frame).__name__}."
        )
    keys = list(getattr(frame, "column_names", None) or getattr(frame, "columns", frame))
    index = getattr(frame, "index", None)
    levels = [level for level in getattr(index, "names", []) if level and level not in keys]
    columns = [
        *(frame.index.get_level_values(level) for level in levels),
        *(frame[k] for k in keys),
    ]
    titles = [str(key).strip().lower() for key in (*levels, *keys)]
    cells = [_cells(name, title, column) for title, column in zip(titles, columns, strict=True)]
    if len(lengths := {len(column) for column in cells}) > 1:
        raise InputError(f"The columns of {name} differ in length; fill their gaps with NaN.")
    if not any(lengths):
        raise InputError(f"{name} has no rows.")
    return Table(name, titles, cells, range(1, len(cells[0]) + 1))


def parse(table: Table, asked: frozenset[str]) -> Source:
    """A frame has NaN for a blank cell, so NaN is a value only where the run ends in it."""
    collector = Collector(table.path, TABLE, asked, "row")
    collect(table, collector)
    source = collector.finish()
    filled = {name: c.where(~np.isnan(c.values)) for name, c in source.columns.items()}
    losses = [name for name in filled if names.is_loss(name) and len(filled[name])]
    end = max((filled[name].rows[-1] for name in losses), default=0)
    unbroken = [name for name in losses if len(filled[name]) == end]
    source.columns = filled | {name: source.columns[name] for name in unbroken}
    return source


def as_schedule(table: Table) -> Schedule:
    """The schedule in a frame that has the columns of a schedule file."""
    columns = {name: table.numbers(name) for name in table.names}
    steps, lengths = columns.pop("step"), columns.pop("length", np.ones(len(table.lines)))
    if (steps != np.cumsum(lengths) - lengths).any():
        raise InputError(f"In {table.path}, a schedule's steps must count from 0 without gaps.")
    return Schedule(**columns, lengths=lengths)


def _cells(frame: str, name: str, column: Any) -> Any:
    try:
        cells = np.asarray(column)
    except (ValueError, RuntimeError, TypeError) as error:
        raise InputError(f"In {frame}, {name!r} cannot be read as an array: {error}") from None
    if cells.ndim != 1:
        raise InputError(f"In {frame}, {name!r} must be one column, with a value for each row.")
    if cells.dtype.kind in "fiu":
        return cells.astype(np.float64)
    return ["" if text in ("<NA>", "None", "nan") else text for text in map(str, cells.tolist())]
