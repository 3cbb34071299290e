"""Read and write a table of runs: a CSV with a row a run."""

import csv
import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from optsched.cautions import Caution, Severity
from optsched.errors import InputError
from optsched.files.results import PathLike, atomic_path, check_path
from optsched.files.table import Table, read_table
from optsched.forecast.counts import parse_count
from optsched.schedules.schedule import Floats

MAX_ROWS = 100_000

_COUNTS = ("parameters", "batch", "steps", "warmup")
_NUMBERS = (*_COUNTS, "weight_decay", "peak_lr", "min_lr", "decay_fraction", "final_loss")
COLUMNS = ("log", "schedule", *_NUMBERS)
# Other names for a column, which are not near enough to it to be found by their spelling.
_OTHER_NAMES = {
    "log": ("path", "log_file", "log_path", "logfile"),
    "parameters": ("n", "params", "n_params", "num_params", "size", "model_size"),
    "batch": ("bs", "batch_size", "batch_tokens", "global_batch_size"),
    "weight_decay": ("wd",),
    "steps": ("total_steps", "max_steps", "num_steps", "iters", "max_iters"),
    "peak_lr": ("lr", "max_lr", "learning_rate"),
    "warmup": ("warmup_steps", "warmup_iters", "warmup_ratio"),
    "min_lr": ("final_lr", "end_lr"),
    "decay_fraction": ("cooldown", "cooldown_fraction"),
}
_SUFFIX = re.compile(r"(.*[\d.])\s?([kmbgt%])", re.IGNORECASE)


class _Columnar(Protocol):
    @property
    def columns(self) -> Any: ...


# A DataFrame of any library, or a mapping of names to arrays.
Frame = Mapping[str, Any] | _Columnar


@dataclass(frozen=True)
class Row:
    """One run as the table states it. A blank cell, or an absent column, is None.

    Attributes:
        path: The table.
        line: The row's line in it.
        log: The run's log, relative to the table.
        schedule: constant, cosine, linear or wsd.
        parameters: The model's size.
        batch: Its tokens, or examples, an update.
        steps: Its updates.
        warmup: The updates of linear warm-up among them.
        weight_decay: AdamW's decay.
        peak_lr: Its highest rate.
        min_lr: The rate at which its decay ends.
        decay_fraction: The share of the run that the cooldown of wsd takes.
        final_loss: Its last loss, which is not finite if it diverged.
    """

    path: str = ""
    line: int = 0
    log: str | None = None
    schedule: str | None = None
    parameters: float | None = None
    batch: float | None = None
    steps: float | None = None
    warmup: float | None = None
    weight_decay: float | None = None
    peak_lr: float | None = None
    min_lr: float | None = None
    decay_fraction: float | None = None
    final_loss: float | None = None

    @property
    def log_path(self) -> Path | None:
        """Where the log is. A table that was saved on Windows may name it with backslashes."""
        if self.log is None:
            return None
        path = Path(self.path).parent / self.log
        return path if path.exists() else Path(self.path).parent / self.log.replace("\\", "/")

    def say(self, problem: str) -> str:
        """`problem`, as a sentence that names the row."""
        return f"{self.path}, line {self.line}: {problem.rstrip('.')}."

    def caution(
        self, kind: str, problem: str, remedy: str, severity: Severity = Severity.WARNING
    ) -> Caution:
        """The warning that the row has this `problem`."""
        return Caution(kind, self.say(problem), remedy, severity, f"line {self.line}")


def is_frame(value: object) -> bool:
    """Whether `value` is a `Frame`."""
    return isinstance(value, Mapping) or (
        hasattr(value, "columns") and hasattr(value, "__getitem__")
    )


def read_rows(source: PathLike | Frame) -> tuple[Table, list[Row]]:
    """The table in a file or a frame, and its rows. Their values are not yet checked."""
    table = _table_of(source)
    path = table.path
    if len(table.lines) > MAX_ROWS:
        raise InputError(f"{path} has {len(table.lines):,} rows, past the limit of {MAX_ROWS:,}.")
    named = replace(table, names=[_plain(name) for name in table.names])
    _check_spelling(named)
    columns: dict[str, list] = {}
    for name in set(named.names) & set(COLUMNS):
        values = _numbers(named, name).tolist() if name in _NUMBERS else named.texts(name)
        if name == "schedule":
            values = [value.lower() for value in values]
        filled = named.filled(name)
        columns[name] = [x if is_set else None for x, is_set in zip(values, filled, strict=True)]
    rows = [
        Row(path, line, **{name: values[i] for name, values in columns.items()})
        for i, line in enumerate(table.lines)
    ]
    return table, rows


def write_rows(path: PathLike, names: Sequence[str], rows: Iterable[Sequence[str | float]]) -> None:
    """Write `rows` to `path` as CSV, under the header `names`."""
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerows(map(_cell, row) for row in itertools.chain([names], rows))


def _table_of(source: Any) -> Table:
    def is_header(names: list[str]) -> bool:
        return any(_plain(name) in COLUMNS for name in names)

    expected = "the columns of a table of runs, such as log, parameters and batch"
    if not is_frame(source):
        check_path("path", source)
        return read_table(source, is_header, expected)
    if any(getattr(getattr(source, "index", None), "names", ())):  # A named index is a column.
        source = source.reset_index()
    keys = list(getattr(source, "column_names", None) or getattr(source, "columns", source))
    names = [str(key).strip().lower() for key in keys]
    if not is_header(names):
        raise InputError(f"The frame lacks {expected}.")
    arrays = [np.asarray(source[key], dtype=object) for key in keys]
    if len({array.shape for array in arrays}) > 1 or arrays[0].ndim != 1 or not len(arrays[0]):
        raise InputError("The frame must have rows, and one flat column of them for each name.")
    # In a frame NaN is a blank, but for a final loss with no log, where it is a run that blew up.
    cells = [[_text(value) for value in array] for array in arrays]
    logs = cells[names.index("log")] if "log" in names else [""] * len(cells[0])
    for name, column in zip(names, cells, strict=True):
        if _plain(name) == "final_loss":
            column[:] = [x or ("" if log else "nan") for x, log in zip(column, logs, strict=True)]
    return Table("the frame", names, cells, range(1, len(logs) + 1))


def _text(value: object) -> str:
    return "" if str(value) in ("nan", "None", "<NA>", "NaT") else str(value).strip()


def _cell(cell: str | float) -> str:
    """A spreadsheet would run text that starts like a formula."""
    if not isinstance(cell, str):
        return f"{cell:.15g}"
    try:
        float(cell.replace(",", "."))
    except ValueError:
        return f"'{cell}" if cell.startswith(tuple("=+-@\t")) else cell
    return cell


def _plain(name: str) -> str:
    """A spreadsheet's "Peak LR" is peak_lr."""
    return re.sub(r"[\s-]+", "_", name)


def _check_spelling(table: Table) -> None:
    """Ignoring a misspelt column would fit other runs than those that were meant."""
    absent = [name for name in COLUMNS if name not in table.names]
    for name in table.names:
        if name in COLUMNS:
            continue
        meant = [known for known in absent if name in _OTHER_NAMES.get(known, ())]
        if meant := meant or get_close_matches(name, absent, 1, 0.8):
            raise InputError(
                f"{table.path} has a column {name!r} in its header, and none named {meant[0]!r}; "
                "rename it, or remove it."
            )


def _numbers(table: Table, name: str) -> Floats:
    """The table's reader sees each number without its suffix, as it knows the decimal mark."""
    table.texts(name)  # It refuses a name that is there twice.
    cells = table.cells[index := table.names.index(name)]
    if isinstance(cells, np.ndarray):
        return cells
    allowed = "kmbgt" if name in _COUNTS else "%" if name == "decay_fraction" else ""
    bare, factors = [], np.ones(len(cells))
    for row, cell in enumerate(cells):
        if (match := _SUFFIX.fullmatch(cell)) and match[2].lower() in allowed:
            cell, factors[row] = match[1], 0.01 if match[2] == "%" else parse_count(f"1{match[2]}")
        bare.append(str(math.inf) if name == "final_loss" and cell.lower() == "diverged" else cell)
    columns = [*table.cells[:index], bare, *table.cells[index + 1 :]]
    values = replace(table, cells=columns).numbers(name, gaps=True) * factors
    return np.where(factors > 1, values.round(), values)
