"""The one schedule type that the theory, the trainers and the exports share."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from optsched.errors import InputError
from optsched.schedules.columns import COLUMNS, first_fault
from optsched.schedules.columns import MAX_BATCH as MAX_BATCH

Floats = NDArray[np.float64]
Counts = NDArray[np.int64]

MAX_STEPS = 10**9
MAX_ROWS = 10**6
# Averaging weights may miss a sum of 1 by this much, as they do in single precision.
_WEIGHT_SLACK = 1e-6


@dataclass(frozen=True, eq=False, init=False)
class Schedule:
    """Rates, and optionally batch sizes, momentum and averaging, for the updates 0 .. steps − 1.

    Up to 10⁶ steps there is always a row for each step, so `lr[t]` is the rate of the update
    from w_t to w_{t+1}. A longer schedule has rows that each hold for many steps. `lr_at` works
    at any length.

    Attributes:
        lr: The learning rate of each row.
        batch: The batch size of each row, or None to leave it to the model or trainer. One
            number may be given for all rows.
        beta: The weight of the new gradient in each row, v_t = (1 − β_t) v_{t−1} + β_t g_t, or
            None. 1 is plain SGD. One number may be given for all rows.
        lengths: The steps that each row holds for. The default is 1.
        direct_lr: A second rate for each row, on the fresh gradient, or None:
            w_{t+1} = w_t + lr_t v_t + direct_lr_t g_t. One number may be given for all rows.
        average_weight: The weight of each of a row's steps in the model that is scored,
            Σ_t average_weight_t w_{t+1}, or None to score the last. Over all steps they sum to 1.

    Examples:
        >>> Schedule([0.5, 0.25], batch=8)
        Schedule(2 steps, lr 0.5 → 0.25, batch 8)
    """

    lr: Floats
    batch: Counts | None
    beta: Floats | None
    lengths: Counts
    direct_lr: Floats | None = None
    average_weight: Floats | None = None

    def __init__(
        self,
        lr: ArrayLike,
        batch: ArrayLike | None = None,
        beta: ArrayLike | None = None,
        *,
        lengths: ArrayLike | None = None,
        direct_lr: ArrayLike | None = None,
        average_weight: ArrayLike | None = None,
    ) -> None:
        rates = _column("lr", lr, None)
        spans = _column("length", 1 if lengths is None else lengths, len(rates))
        if spans.sum() > MAX_STEPS:
            raise InputError(f"A schedule may have at most {MAX_STEPS:,} steps.")
        counts = spans.astype(np.int64)
        given = {"batch": batch, "beta": beta}
        given |= {"direct_lr": direct_lr, "average_weight": average_weight}
        columns: dict[str, Any] = {"lr": rates}
        for name, values in given.items():
            columns[name] = None if values is None else _column(name, values, len(rates))
        if batch is not None:
            columns["batch"] = columns["batch"].astype(int)
        if average_weight is not None:
            total = float(columns["average_weight"] @ spans)
            if not abs(total - 1) <= _WEIGHT_SLACK:
                raise InputError(
                    f"A schedule's average_weight must sum to 1 over its steps, not {total:.9g}."
                )
        if len(rates) < counts.sum() <= MAX_ROWS:
            columns = {k: None if v is None else np.repeat(v, counts) for k, v in columns.items()}
            counts = np.ones(counts.sum(), dtype=np.int64)
        for name, values in {**columns, "lengths": counts}.items():
            if values is not None:
                values.flags.writeable = False
            object.__setattr__(self, name, values)

    @property
    def columns(self) -> dict[str, NDArray[Any]]:
        """The columns that it has, by name. `Schedule(**columns, lengths=lengths)` is itself."""
        return {name: values for name in COLUMNS if (values := getattr(self, name)) is not None}

    @cached_property
    def steps(self) -> int:
        """T, the number of updates."""
        return int(self.lengths.sum())

    @cached_property
    def starts(self) -> Counts:
        """The first step of each row."""
        return np.cumsum(self.lengths) - self.lengths

    @cached_property
    def samples(self) -> int | None:
        """The sum of the batches, if the schedule sets them."""
        if self.batch is None:
            return None
        fits = int(self.batch.max()) * self.steps <= np.iinfo(np.int64).max
        return int(self.batch.astype(np.int64 if fits else object) @ self.lengths)

    def row_at(self, step: int) -> int:
        """The index into `lr`, and any other column, of update `step`."""
        if not 0 <= step < self.steps:
            raise InputError(f"Step {step} is outside a schedule of {self.steps} steps.")
        return int(np.searchsorted(self.starts, step, side="right")) - 1

    def lr_at(self, step: int) -> float:
        """The rate of update `step`, counting from 0."""
        return float(self.lr[self.row_at(step)])

    def __repr__(self) -> str:
        parts = [f"{self.steps:,} step{'s' * (self.steps > 1)}"]
        parts += [f"{name} {_outline(values)}" for name, values in self.columns.items()]
        return f"Schedule({', '.join(parts)})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Schedule) and all(
            np.array_equal(getattr(self, name), getattr(other, name))
            for name in (*COLUMNS, "lengths")
        )


def _outline(values: Floats) -> str:
    """The first value, the peak if that lies between, and the last."""
    first, peak, last = values[0], values.max(), values[-1]
    if peak == values.min():
        return f"{peak:.4g}"
    shown = (first, peak, last) if peak > max(first, last) else (first, last)
    return " → ".join(f"{value:.4g}" for value in shown)


def _column(name: str, values: ArrayLike, rows: int | None) -> Floats:
    try:
        if np.iscomplexobj(values):  # NumPy would drop the imaginary part.
            raise TypeError
        column = np.array(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"A schedule's {name} must hold numbers.") from None
    if rows is not None and column.ndim == 0:
        column = np.full(rows, column)
    if column.ndim != 1 or column.size == 0:
        raise InputError(f"A schedule's {name} must be a flat list of at least one number.")
    if rows is not None and len(column) != rows:
        raise InputError(f"A schedule has {rows} rates but {len(column)} values of {name}.")
    if fault := first_fault(name, column):
        raise InputError(f"Row {fault[0]} of the schedule: {fault[1]}.")
    return column
