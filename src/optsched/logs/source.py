"""What every parser produces: named columns of numbers, each of which may skip rows."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optsched.errors import InputError
from optsched.logs import limits, names
from optsched.logs.reading import STATED, Reading
from optsched.schedules.schedule import Counts, Floats

Mask = NDArray[np.bool_]

CONSOLE, TABLE, EVENTS, MLFLOW = "console text", "table", "TensorBoard events", "MLflow"
JSON, JSON_LINES, PATTERN = "JSON", "JSON Lines", "lines by pattern"
WANDB, MLLOG = "Weights & Biases", "MLPerf events"


class NotALogError(InputError):
    """The file is whole, but holds no series of losses."""


class TableOfRunsError(InputError):
    """The file has a row a run, and not a row a step."""


@dataclass(frozen=True)
class Column:
    """`values[i]` stands in row `rows[i]`. Rows increase, in the order that they were written."""

    rows: Counts
    values: Floats

    def __len__(self) -> int:
        return len(self.rows)

    def where(self, keep: Mask | Counts | slice) -> "Column":
        return Column(self.rows[keep], self.values[keep])

    def at(self, rows: Counts) -> Floats:
        """The value in each of `rows`, or NaN."""
        return self._before(rows, exact=True)

    def latest(self, rows: Counts) -> Floats:
        """The last value in or before each of `rows`, or NaN."""
        return self._before(rows, exact=False)

    def following(self, rows: Counts) -> Floats:
        """The first value after each of `rows`, or NaN."""
        return np.append(self.values, np.nan)[np.searchsorted(self.rows, rows, side="right")]

    def _before(self, rows: Counts, *, exact: bool) -> Floats:
        if np.array_equal(rows, self.rows):
            return self.values.copy()
        index = np.searchsorted(self.rows, rows, side="right") - 1
        values = np.append(self.values, np.nan)[index]
        return (
            np.where(np.append(self.rows, -1)[index] == rows, values, np.nan) if exact else values
        )


@dataclass(frozen=True)
class Track:
    """A column's values with their steps, still in the order of their rows."""

    rows: Counts
    steps: Counts
    values: Floats

    @classmethod
    def of(cls, column: Column, steps: Column) -> "Track":
        at = steps.at(column.rows)
        known = np.isfinite(at)
        return cls(column.rows[known], at[known].round().astype(np.int64), column.values[known])

    def __len__(self) -> int:
        return len(self.rows)

    def where(self, keep: Mask | slice) -> "Track":
        return Track(self.rows[keep], self.steps[keep], self.values[keep])


def filled(values: Floats, otherwise: Floats | float) -> Floats:
    return np.where(np.isnan(values), otherwise, values)


def usual(values: Floats) -> float | None:
    seen, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    return float(seen[np.argmax(counts)]) if len(seen) else None


def distinct(values: NDArray[Any]) -> NDArray[Any]:
    """`np.unique`, which is many times slower on long arrays that are nearly in order."""
    ordered = np.sort(values, kind="stable")
    return ordered[np.append(True, ordered[1:] != ordered[:-1])] if len(ordered) else ordered


def changed(*series: Floats) -> Mask:
    """Where any of these differs from the value before it, as the first always does."""
    return np.logical_or.reduce([np.diff(values, prepend=np.nan) != 0 for values in series])


def merged(parts: Sequence[Column]) -> Column:
    """One column from several. Where two share a row, the later wins."""
    rows = np.concatenate([part.rows for part in parts])
    whole = Column(rows, np.concatenate([part.values for part in parts]))
    if (np.diff(rows) > 0).all():
        return whole
    whole = whole.where(np.argsort(rows, kind="stable"))
    return whole.where(np.diff(whole.rows, append=whole.rows[-1] + 1) > 0)


@dataclass(frozen=True)
class Label:
    """A column of text, as indices into `texts`."""

    codes: Column
    texts: list[str]


@dataclass
class Source:
    """One parsed file or folder.

    `names` lists every column, and `columns` holds those that may matter. `faults` has the error
    to raise if a column that could not be read turns out to be needed. `totals` holds the 3000 of
    "step 100/3000" under the counter's name. `run` tells apart the runs of one file.
    Console text has its `kinds` of line, from which inference makes the columns. A store
    `has_bare_steps` if its own step is whatever a script passed. Dialects look at the `opening`
    text, and fill in `stated`, and `units` with a counter's basis, reason and unit. `settings` are
    those that a store keeps, and `schedule` the options that they amount to, for a log with no
    rates. `starts` are the rows that announce the start of training.
    """

    path: str
    format: str
    names: list[str]
    columns: dict[str, Column]
    labels: dict[str, Label] = field(default_factory=dict)
    totals: dict[str, Column] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    row_word: str = "line"
    run: str = ""
    asked: frozenset[str] = frozenset()
    kinds: list[dict[str, Column]] = field(default_factory=list)
    has_bare_steps: bool = False
    opening: str = ""
    settings: dict[str, Any] = field(default_factory=dict)
    schedule: dict[str, Any] = field(default_factory=dict)
    starts: Counts = field(default_factory=lambda: np.empty(0, np.int64))
    accumulation: int = 1
    stated: Reading = field(default_factory=Reading)
    units: dict[str, tuple[str, str, str]] = field(default_factory=dict)

    @property
    def is_table(self) -> bool:
        """Whether each row holds its own step, so that none is taken from another row."""
        return self.format == TABLE

    @property
    def is_free_text(self) -> bool:
        """Whether stray numbers are to be expected, and are no error."""
        return self.format == CONSOLE

    @property
    def measures(self) -> list[str]:
        return [name for name, c in self.columns.items() if len(c) and names.is_measure(name)]

    def number(self, setting: str) -> float | None:
        try:
            return value if np.isfinite(value := float(self.settings[setting])) else None
        except (KeyError, ValueError, TypeError, OverflowError):
            return None

    def put(self, name: str, column: Column) -> None:
        self.columns[name] = column
        self.names = list(dict.fromkeys([*self.names, name]))

    def note(self, text: str) -> None:
        self.notes = [*self.notes, f"In {self.path}, {text}."]

    def state(self, reason: str, **values: Any) -> None:
        self.stated = self.stated.decide(STATED, reason, **values)

    def error(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.path}, {self.row_word} {row}: {problem}.")

    def counts(self, name: str, unit: str, reason: str, basis: str = STATED) -> None:
        self.units = self.units | {name: (basis, reason, unit)}

    def column(self, name: str) -> Column:
        if name in self.faults:
            raise InputError(self.faults[name])
        return self.columns[name]

    def find(self, reading: Reading, decision: str) -> str:
        """The column that the reading names, with or without its run's name in front."""
        wanted = getattr(reading, decision)
        for name in (*self.columns, *self.faults):
            if wanted in (name, names.run_and_metric(name)[1]):
                return name
        raise InputError(
            f"{self.path} has no column {wanted!r} for {reading.grounds[decision][1]}; "
            f"it has {names.listed(self.names)}."
        )


class Collector:
    """Gathers a file's columns a batch at a time. `asked` are names to keep whatever they are."""

    def __init__(self, path: str, kind: str, asked: frozenset[str], row_word: str = "line") -> None:
        self.source = Source(path, kind, [], {}, row_word=row_word, asked=asked)
        self.asked = asked
        self._wanted: dict[str, bool] = {}
        self._numbers: dict[str, list[Column]] = defaultdict(list)
        self._codes: dict[str, list[Column]] = defaultdict(list)
        self._texts: dict[str, dict[str, int]] = defaultdict(dict)
        self._count = 0

    def wants(self, name: str) -> bool:
        """Note that the file has this column, and say whether its numbers are to be kept."""
        if name not in self._wanted:
            if len(self._wanted) >= limits.MAX_COLUMNS:
                raise InputError(
                    f"{self.source.path} has more than the limit of {limits.MAX_COLUMNS:,} "
                    "columns; export only the step, the rate and the losses."
                )
            asked = {name, names.run_and_metric(name)[1]} & self.asked
            self._wanted[name] = bool(asked) or names.is_useful(name)
        return self._wanted[name]

    def add(self, name: str, rows: Counts, values: Floats) -> None:
        self._count += len(rows)
        if self._count > limits.MAX_VALUES:
            raise InputError(
                f"{self.source.path} has more than the limit of {limits.MAX_VALUES:,} steps, "
                "rates and losses; thin it out."
            )
        if len(rows):
            self._numbers[name].append(Column(rows, values))

    def add_label(self, name: str, rows: Counts, texts: Iterable[str]) -> None:
        known = self._texts[name]
        if len(known) <= limits.MAX_COLUMNS:
            codes = np.array([known.setdefault(text, len(known)) for text in texts], dtype=float)
            self._codes[name].append(Column(rows, codes))

    def finish(self) -> Source:
        source = self.source
        source.names = list(self._wanted)
        for name in source.names:
            if name in self._numbers:
                source.columns[name] = merged(self._numbers.pop(name))
        for name, parts in self._codes.items():
            # With more texts than that, the column is a remark and labels nothing.
            if 0 < len(self._texts[name]) <= limits.MAX_COLUMNS:
                source.labels[name] = Label(merged(parts), list(self._texts[name]))
        return source
