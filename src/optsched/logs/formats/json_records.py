"""Turn parsed JSON objects into columns."""

from collections import defaultdict
from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from optsched.errors import InputError
from optsched.logs import limits, names
from optsched.logs.source import Collector
from optsched.schedules.schedule import Counts


def too_deep(path: str) -> InputError:
    """The error for a file that is past the limit of nesting."""
    return InputError(
        f"{path} is nested deeper than the limit of {limits.MAX_NESTING} levels; "
        "save the history as a list of flat objects."
    )


def add_records(
    collector: Collector, records: Sequence[Any], rows: Counts, prefix: str = "", depth: int = 0
) -> None:
    """Records with the same keys are turned into columns together."""
    if depth > limits.MAX_NESTING:
        raise too_deep(collector.source.path)
    groups: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for index, keys in enumerate(map(tuple, records)):
        groups[keys].append(index)
    for keys, members in groups.items():
        alike = records if len(groups) == 1 else [records[index] for index in members]
        columns = (list(map(itemgetter(key), alike)) for key in keys)
        own_rows = rows[members]
        for key, cells in zip(keys, columns, strict=True):
            add_cells(collector, f"{prefix}{key}".strip().lower(), cells, own_rows, depth)


def add_cells(
    collector: Collector, name: str, cells: Sequence[Any], rows: Counts, depth: int = 0
) -> None:
    """Add one key's values. Objects among them become columns under that key."""
    kinds = set(map(type, cells))
    if dict in kinds:
        nested = [index for index, cell in enumerate(cells) if isinstance(cell, dict)]
        add_records(collector, [cells[i] for i in nested], rows[nested], f"{name}/", depth + 1)
    if kinds <= {dict, type(None)}:
        return
    if name in names.LABELS:
        collector.add_label(name, rows, ("" if cell is None else str(cell) for cell in cells))
    if not collector.wants(name):
        return
    if not kinds <= {int, float}:
        kept = [i for i, cell in enumerate(cells) if not _is_blank(cell)]
        cells, rows = [_unwrapped(cells[i]) for i in kept], rows[kept]
        if names.counter(name) is not None:
            cells = list(map(_without_total, cells))
    try:
        values = np.array(cells, dtype=np.float64)
    except (ValueError, OverflowError):
        for row, cell in zip(rows, cells, strict=True):
            try:
                float(cell)
            except (ValueError, OverflowError):
                problem = f"{names.printed(name)} is {cell!r:.60}, which is not a number"
                collector.source.faults.setdefault(name, str(collector.source.error(row, problem)))
                return
    collector.add(name, rows, values)


def flattened(value: Any, key: str = "", depth: int = 0) -> dict[str, Any]:
    """Nested settings, with their keys joined by dots."""
    if not isinstance(value, dict):
        return {key: value}
    inner = value.items() if depth < limits.MAX_NESTING else ()
    parts = (flattened(x, f"{key}.{name}".lstrip(".").lower(), depth + 1) for name, x in inner)
    return {name: x for part in parts for name, x in part.items()}


def _is_blank(cell: Any) -> bool:
    return cell is None or isinstance(cell, dict) or cell in ("", "N/A", "n/a", "No log", [])


def _unwrapped(cell: Any) -> Any:
    """A list with one value throughout is that value, as for the rates of parameter groups."""
    if isinstance(cell, list) and isinstance(cell[0], float) and cell.count(cell[0]) == len(cell):
        cell = cell[0]
    return repr(cell) if cell is None or isinstance(cell, bool | list | dict) else cell


def _without_total(cell: Any) -> Any:
    count = isinstance(cell, str) and names.COUNT_OF_TOTAL.fullmatch(cell)
    return count[1] if count else cell
