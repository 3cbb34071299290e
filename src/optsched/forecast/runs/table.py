"""Read and write a table of runs: a CSV with a row a run."""

import csv
import itertools
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from optsched.cautions import Caution, Severity
from optsched.errors import InputError
from optsched.files.results import PathLike, atomic_path, check_path
from optsched.files.table import Table, read_table
from optsched.forecast.counts import parse_count
from optsched.forecast.runs import columns
from optsched.forecast.runs.blocks import Value, Values
from optsched.schedules.schedule import Floats

MAX_ROWS = 100_000
_LARGEST_TABLE = 2**21  # bytes
# A column of text is a factor if it has no more values than this.
MOST_VALUES = 30
_SUFFIX = re.compile(r"(.*[\d.])\s?([kmbgt%])", re.IGNORECASE)


class _Columnar(Protocol):
    @property
    def columns(self) -> Any: ...


# A DataFrame of any library, or a mapping of names to arrays.
Frame = Mapping[str, Any] | _Columnar


class Collected(dict[str, list[str]]):
    """The columns of the table that was made from a folder of runs."""

    NAME = "the folder's table"


@dataclass(frozen=True)
class Row:
    """One run as the table states it. A blank cell, or an absent column, is None.

    Attributes:
        path: The table.
        line: The row's line in it.
        log: The run's log, relative to the table.
        schedule: One of `columns.SCHEDULES`.
        parameters: The model's size.
        batch: Its tokens, or examples, an update.
        steps: Its updates.
        warmup: The updates of linear warm-up among them.
        weight_decay: AdamW's decay.
        peak_lr: Its highest rate.
        min_lr: The rate at which its decay ends.
        decay_fraction: The share of the run that the cooldown of wsd takes.
        final_loss: Its last loss, which is not finite if it diverged.
        tokens: Its length.
        unique_tokens: The size of its data set.
        epochs: Its passes over that.
        power: The exponent of a polynomial or power decay.
        warmup_ratio: Its warm-up, as a share of its steps.
        run_name: Which run it is, where the log holds several.
        factors: The name and value of each other setting that counts.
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
    tokens: float | None = None
    unique_tokens: float | None = None
    epochs: float | None = None
    power: float | None = None
    warmup_ratio: float | None = None
    run_name: str | None = None
    factors: Values = ()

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


class RunTable(NamedTuple):
    """A table of runs, whose values are not yet checked.

    Attributes:
        table: Its cells.
        rows: Its runs.
        unused: The values of each column that is no part of those runs.
        notes: How columns with other names were read.
    """

    table: Table
    rows: list[Row]
    unused: dict[str, list[Value]]
    notes: list[Caution]


def read_rows(
    source: PathLike | Frame,
    factors: Collection[str] = (),
    ignore: Collection[str] = (),
    *,
    is_planned: bool = False,
) -> RunTable:
    """The table in a file or a frame.

    Args:
        source: The file or frame.
        factors: Columns to take for settings, besides those that hold a few texts.
        ignore: Columns to leave unused.
        is_planned: Whether the runs are to be forecast. Their factors are then only those of
            `factors` that the table has, and a column of losses may have any name.
    """
    table = table_of(source)
    if len(table.lines) > MAX_ROWS:
        raise InputError(
            f"{table.path} has {len(table.lines):,} rows, past the limit of {MAX_ROWS:,}."
        )
    named = replace(table, names=[columns.plain(name) for name in table.names])
    factors, ignore = ({*map(columns.plain, names)} for names in (factors, ignore))
    if is_planned:
        ignore |= {name for name in named.names if name.endswith("loss") and name != "final_loss"}
    else:
        _check_choices(named, factors, ignore)
    usual = columns.usual_columns(table.path, named.names, factors | ignore)
    cells = {meaning: _cells(named, name, meaning) for meaning, name in usual.items()}
    notes = _converted(table.path, usual, cells)
    others = {
        name: _other_cells(named, name)
        for name in dict.fromkeys(named.names)
        if name and name not in usual.values() and (name not in columns.PROSE or name in factors)
    }
    if not is_planned:
        sizes = cells.get("parameters")
        factors |= {name for name in {*others} - ignore if _is_factor(others[name], sizes)}
    chosen = {name: others.pop(name) for name in sorted(factors & {*others})}
    rows = [
        Row(
            table.path,
            line,
            **{name: values[i] for name, values in cells.items()},
            factors=tuple((name, values[i]) for name, values in chosen.items()),
        )
        for i, line in enumerate(table.lines)
    ]
    return RunTable(table, rows, others, notes)


def logs_named(path: PathLike) -> list[Path]:
    """The logs that the table at `path` names, or may."""
    table = table_of(path)
    held = (x for name, x in zip(table.names, table.cells, strict=True) if columns.is_log(name))
    found = (
        Row(table.path, log=cell).log_path for x in held for cell in x if isinstance(cell, str)
    )
    return [log for log in found if log]


def is_table_of_runs(path: PathLike) -> bool:
    """Whether the file at `path`, which was given as a log, is plainly a table of runs."""
    if not Path(path).is_file() or Path(path).stat().st_size > _LARGEST_TABLE:
        return False
    try:
        names = {*map(columns.plain, table_of(path).names)}
    except InputError:
        return False
    return "step" not in names and len(names & {"log", "parameters", "final_loss", "peak_lr"}) > 1


def copied_cells(table: Table) -> list[list[str | float]]:
    """The columns of `table` for a file with decimal points, in which 8.000 must be 8000."""
    copies: list[list[str | float]] = []
    for index, name in enumerate(table.names):
        copies.append(list(table.cells[index]))
        if table.names.count(name) > 1 or columns.is_log(name):
            continue
        with suppress(InputError):
            numbers = _numbers(table, name, "kmbgt%").tolist()
            pairs = zip(copies[-1], numbers, strict=True)
            copies[-1] = [x if _means(x, number) else number for x, number in pairs]
    return copies


def write_rows(path: PathLike, names: Sequence[str], rows: Iterable[Sequence[str | float]]) -> None:
    """Write `rows` to `path` as CSV, under the header `names`."""
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerows(map(_cell, row) for row in itertools.chain([names], rows))


def table_of(source: Any) -> Table:
    """The cells of a file or a frame."""

    def is_header(names: list[str]) -> bool:
        # A title may hold a word such as "loss" or "size", but hardly two.
        known = [columns.plain(name) for name in names if columns.is_known(name)]
        return len(known) > 1 or any(name in columns.COLUMNS for name in known)

    expected = "the columns of a table of runs, such as parameters, tokens and final_loss"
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
        if columns.plain(name) == "final_loss":
            column[:] = [x or ("" if log else "nan") for x, log in zip(column, logs, strict=True)]
    return Table(
        source.NAME if isinstance(source, Collected) else "the frame",
        names,
        cells,
        range(1, len(logs) + 1),
    )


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


def _means(cell: str | float, number: float) -> bool:
    """Whether `cell` would still be read as `number` among numbers with decimal points."""
    try:
        return math.isnan(number) or parse_count(str(cell)) == number
    except ValueError:
        return not {*str(cell)} & {*",."}


def _check_choices(table: Table, factors: set[str], ignore: set[str]) -> None:
    for option, names in (("factor", factors), ("ignore", ignore)):
        if absent := sorted(names - {*table.names}):
            raise InputError(
                f"{table.path} has no column {absent[0]!r}, which `{option}` names; "
                f"it has {', '.join(table.names)}."
            )
    if both := sorted(factors & ignore):
        raise InputError(f"Give {both[0]!r} to `factor` or to `ignore`, not to both.")
    if usual := sorted(factors & {*columns.COLUMNS}):
        raise InputError(f"{usual[0]} is always used, so leave it out of `factor`.")


def _cells(table: Table, name: str, meaning: str) -> list[Any]:
    """The column `name`, which holds the usual setting `meaning`."""
    values: list[Any]
    if meaning in columns.NUMBERS:
        suffixes = "kmbgt" * (meaning in columns.COUNTS) + "%" * (meaning in columns.SHARES)
        values = _numbers(table, name, suffixes, is_loss=meaning == "final_loss").tolist()
    else:
        values = table.texts(name)
    if meaning == "schedule":
        values = list(map(columns.schedule_named, values))
    return [x if is_set else None for x, is_set in zip(values, table.filled(name), strict=True)]


def _other_cells(table: Table, name: str) -> list[Value]:
    """Numbers if all are, or else texts, whose case does not tell them apart."""
    if table.names.count(name) > 1:
        return [None] * len(table.lines)
    try:
        return [x if math.isfinite(x) else None for x in _numbers(table, name, "kmbgt%").tolist()]
    except InputError:
        # "None" is a value here, as of a column for the kind of clipping.
        return [text.casefold() or None for text in table.texts(name)]


def _is_factor(values: Sequence[Value], sizes: Sequence[Value] | None) -> bool:
    """Whether a column holds a few texts, which are more than the names of the sizes."""
    texts = {value for value in values if isinstance(value, str)}
    if not 2 <= len(texts) <= min(MOST_VALUES, len(values) / 2):
        return False
    if sizes is None or len({*sizes}) == 1:
        return True
    # Unless some size has two of them, their effects could not be told from those of size.
    return len({*zip(values, sizes, strict=True)}) > len({*sizes})


def _converted(path: str, usual: dict[str, str], cells: dict[str, list[Any]]) -> list[Caution]:
    """Put `cells` in the terms of a `Row`, and say how. A column of no use leaves `usual`."""
    said = [f"{name} as {meaning}" for meaning, name in usual.items() if name != meaning]
    lengths, batches = cells.pop("sequence_length", None), cells.get("batch", [])
    pairs = list(zip(batches, lengths or [], strict=False))
    if pairs and (
        usual["batch"] in columns.IN_SEQUENCES or any(b and n and b < n for b, n in pairs)
    ):
        cells["batch"] = [batch * length if batch and length else None for batch, length in pairs]
        said.append(f"the batch as sequences of {usual['sequence_length']} tokens")
    else:
        usual.pop("sequence_length", None)
    ratios = cells.pop("min_lr_ratio", None)
    if ratios and "peak_lr" in cells and "min_lr" not in cells:
        pairs = list(zip(ratios, cells["peak_lr"], strict=True))
        cells["min_lr"] = [ratio and peak and ratio * peak for ratio, peak in pairs]
    else:
        usual.pop("min_lr_ratio", None)
    # Transformers writes −1 for a number of steps that the epochs set, and they are void if not.
    if usual.get("steps") == "max_steps" and usual.get("epochs") == "num_train_epochs":
        cells["steps"] = [None if steps == -1 else steps for steps in cells["steps"]]
        pairs = list(zip(cells["steps"], cells["epochs"], strict=True))
        cells["epochs"] = [None if steps else epochs for steps, epochs in pairs]
    problem = f"{path}: read {'; '.join(said)}."
    remedy = "Rename a column that means something else."
    return [Caution("column names", problem, remedy, Severity.REMARK)] * bool(said)


def _numbers(table: Table, name: str, suffixes: str, *, is_loss: bool = False) -> Floats:
    """The table's reader sees each number without its suffix, as it knows the decimal mark."""
    table.texts(name)  # It refuses a name that is there twice.
    cells = table.cells[index := table.names.index(name)]
    if isinstance(cells, np.ndarray):
        return cells
    bare, factors = [], np.ones(len(cells))
    for row, cell in enumerate(cells):
        if (match := _SUFFIX.fullmatch(cell)) and match[2].lower() in suffixes:
            cell, factors[row] = match[1], 0.01 if match[2] == "%" else parse_count(f"1{match[2]}")
        bare.append(str(math.inf) if is_loss and cell.lower() == "diverged" else cell)
    others = [*table.cells[:index], bare, *table.cells[index + 1 :]]
    values = replace(table, cells=others).numbers(name, gaps=True) * factors
    return np.where(factors > 1, values.round(), values)
