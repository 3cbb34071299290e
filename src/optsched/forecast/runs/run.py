"""One training run, whether it is finished, under way or only planned."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from optsched._released import RunNames
from optsched.cautions import Caution
from optsched.forecast.runs.blocks import Blocks, Settings, crossings
from optsched.forecast.runs.table import Row
from optsched.schedules import Schedule
from optsched.schedules.grid import landmarks, midpoints, stairs
from optsched.schedules.schedule import MAX_ROWS, Counts, Floats

USUAL_WEIGHT_DECAY = 0.1

# A block ends whenever the root of the rate over its peak, or the log of the batch, moves this far.
_BLOCK_TRAVEL, _KNOT_TRAVEL = 0.07, 0.004
_MOST_CROSSINGS = 1000
_WARMUP_EDGES = np.append(0, 1.45 ** np.arange(-11.0, 0))
_LATER_EDGES = np.append(np.linspace(0, 1, 17), [0.965, 0.985, 0.996])


def _no_steps() -> Counts:
    return np.empty(0, dtype=np.int64)


@dataclass(frozen=True, eq=False, repr=False)
class Run(RunNames):
    """A run. Its rate and batch are straight between knots, so it is small at any length.

    Attributes:
        parameters: The model's size. A setting that all runs share may have any value.
        weight_decay: AdamW's decay.
        steps: The run's updates.
        warmup: The updates before the rate first stops rising.
        knots: Steps, from 0.
        lr: The rate at each knot.
        batch: The batch at each knot.
        exact: The rate of every update, if that is kept. A table's thousands of runs don't.
        name: What messages call it.
        row: What a table says of it. It is empty for a run that is not from a table.
        logged_steps: The steps that its log has.
        loss_steps: Where it has a loss.
        losses: The loss at each of those.
        loss_name: What its log calls the loss.
        diverged: Whether it blew up.
        cautions: Whatever had to be assumed or overridden in reading it.
        assumed: Which of batch, rate and weight_decay its row left blank.
    """

    parameters: float
    weight_decay: float
    steps: int
    warmup: int
    knots: Floats
    lr: Floats
    batch: Floats
    exact: Schedule | None = None
    name: str = "the run"
    row: Row = field(default_factory=Row)
    logged_steps: Counts = field(default_factory=_no_steps)
    loss_steps: Counts = field(default_factory=_no_steps)
    losses: Floats = field(default_factory=lambda: np.empty(0))
    loss_name: str | None = None
    diverged: bool = False
    cautions: tuple[Caution, ...] = ()
    assumed: tuple[str, ...] = ()

    @property
    def schedule(self) -> Schedule:
        """The rate of every update."""
        if self.exact is not None:
            return self.exact
        lengths = stairs(self.steps, fine=self.steps <= MAX_ROWS)
        return Schedule(np.interp(midpoints(lengths), self.knots, self.lr), lengths=lengths)

    @cached_property
    def blocks(self) -> Blocks:
        """Its blocks, for the final loss alone."""
        return self.cut(np.array([self.steps]))

    @property
    def settings(self) -> Settings:
        """The run in a few numbers."""
        return self.blocks.settings

    @property
    def final_loss(self) -> float:
        """Its last loss."""
        return float(self.losses[-1])

    def scaled(self, factor: float) -> "Run":
        """The same run with every rate multiplied by `factor`."""
        return replace(self, lr=self.lr * factor, exact=None)

    def cut(self, wanted: Counts) -> Blocks:
        """A few dozen blocks, which end at the steps `wanted`, and are short where things move."""
        warmup = min(self.warmup, self.steps)
        span = self.steps - warmup
        # The weights' norm, and so the effective rate, changes fastest just after the warm-up.
        first = max(warmup / 4, 1)
        early = first * 2.0 ** np.arange(math.log2(max(span / 16 / first, 1)))
        moved = self.knots[crossings(self.lr, _BLOCK_TRAVEL, _MOST_CROSSINGS, self.batch)]
        parts = [warmup * _WARMUP_EDGES, warmup + early, warmup + span * _LATER_EDGES, wanted]
        edges = np.unique(np.concatenate([*parts, moved[moved > warmup]], dtype=float).round())
        edges = edges[edges <= self.steps]
        lengths = np.diff(edges)
        batches = np.diff(self._summed(self.batch, edges))
        epochs = self.row.epochs or 0
        return Blocks(
            self.parameters,
            self.weight_decay,
            warmup,
            edges,
            np.maximum(np.diff(self._summed(self.lr, edges)) / lengths, 0),
            np.interp(edges[1:] - 1, self.knots, self.lr),
            batches / lengths,
            np.searchsorted(edges, np.minimum(wanted, self.steps)),
            self.row.unique_tokens or (float(batches.sum()) / epochs if epochs > 1 else math.inf),
            self.row.factors,
        )

    def _summed(self, values: Floats, edges: Floats) -> Floats:
        """The sum of `values` over the updates before each edge, by the trapezoid rule."""
        points = np.union1d(self.knots, edges - 0.5)
        heights = np.interp(points, self.knots, values)
        areas = np.cumsum(np.diff(points) * (heights[1:] + heights[:-1]) / 2)
        return np.append(0, areas)[np.searchsorted(points, edges - 0.5)]

    def __repr__(self) -> str:
        return f"<Run: {self.name!r}, {self.steps:,} steps, peak {self.lr.max():.3g}>"


def run_under(
    schedule: Schedule,
    parameters: float = 1.0,
    batch: float = 1.0,
    weight_decay: float = USUAL_WEIGHT_DECAY,
) -> Run:
    """The run that follows `schedule`, at its own batches if it has any, or else at `batch`."""
    rates = schedule.lr
    batches = np.full(len(rates), batch if schedule.batch is None else schedule.batch, dtype=float)
    top = warmup_rows(rates)
    moved = crossings(rates, _KNOT_TRAVEL, _MOST_CROSSINGS, batches)
    rows = np.unique(np.concatenate([landmarks(len(rates)), moved, moved - 1, [top]]))
    # A long row holds its rate to its last step.
    knots, first = np.unique(
        np.append(schedule.starts[rows], schedule.starts[rows] + schedule.lengths[rows] - 1),
        return_index=True,
    )
    rows = np.tile(rows, 2)[first]
    warmup = int(schedule.starts[top] + schedule.lengths[top]) if top else 0
    shape = 1.0 * knots, rates[rows], batches[rows]
    return Run(parameters, weight_decay, schedule.steps, warmup, *shape, exact=schedule)


def warmup_rows(rates: Floats) -> int:
    """The row at which `rates` end their first rise."""
    falls = np.flatnonzero(rates[1:] < 0.999 * np.maximum.accumulate(rates[:-1]))
    return int(np.argmax(rates[: falls[0] + 1] if len(falls) else rates))
