"""A run as the recursion sees it: a few dozen blocks of nearly even rate and batch."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from optsched.schedules import Schedule
from optsched.schedules.grid import landmarks
from optsched.schedules.schedule import Counts, Floats

# A block ends whenever the root of the rate over its peak, or the log of the batch, moves this far.
_BLOCK_TRAVEL, _KNOT_TRAVEL = 0.07, 0.004
_MOST_CROSSINGS = 1000
_WARMUP_EDGES = np.append(0, 1.45 ** np.arange(-11.0, 0))
_LATER_EDGES = np.append(np.linspace(0, 1, 17), [0.965, 0.985, 0.996])


class Settings(NamedTuple):
    """What tells one run from another.

    Attributes:
        parameters: The model's size.
        batch: Its tokens an update, on average.
        weight_decay: AdamW's decay.
        steps: Its updates.
        peak_lr: Its highest rate.
        warmup: The updates before its rate first stops rising.
        fullness: Its mean rate after the warm-up, over the peak: 1/2 for a cosine decay to 0.
        ending: Its last rate, over the peak.
    """

    parameters: float
    batch: float
    weight_decay: float
    steps: int
    peak_lr: float
    warmup: int
    fullness: float
    ending: float

    @property
    def tokens(self) -> float:
        """The tokens that the run trains on."""
        return self.batch * self.steps

    @property
    def level(self) -> float:
        """The peak of the cosine decay with the same mean rate, which compares across shapes."""
        return 2 * self.fullness * self.peak_lr

    @property
    def compute(self) -> float:
        """The run's cost in floating-point operations, by the usual rule of 6·N·D."""
        return 6.0 * self.parameters * self.tokens


@dataclass(frozen=True, eq=False)
class Course:
    """A run in blocks.

    Attributes:
        parameters: The model's size.
        weight_decay: AdamW's decay.
        warmup: The updates before the rate first stops rising.
        edges: The steps between blocks, from 0 to the run's length.
        mean_lr: Each block's mean rate.
        last_lr: Each block's last rate.
        batch: Each block's batch.
        wanted: Whether the loss is wanted at each block's end. It always is at the last.
    """

    parameters: float
    weight_decay: float
    warmup: int
    edges: Floats
    mean_lr: Floats
    last_lr: Floats
    batch: Floats
    wanted: np.ndarray

    @cached_property
    def settings(self) -> Settings:
        """The run in a few numbers."""
        lengths, steps = np.diff(self.edges), int(self.edges[-1])
        peak = max(self.mean_lr.max(), self.last_lr.max(), 1e-300)
        later = lengths * (self.edges[1:] > min(self.warmup, steps - 1))
        return Settings(
            self.parameters,
            float(self.batch @ lengths) / steps,
            self.weight_decay,
            steps,
            float(peak),
            self.warmup,
            max(float(self.mean_lr @ later / later.sum() / peak), 1e-6),
            float(self.last_lr[-1] / peak),
        )

    def scaled(self, factor: float) -> "Course":
        """The same run with every rate multiplied by `factor`."""
        return replace(self, mean_lr=self.mean_lr * factor, last_lr=self.last_lr * factor)


@dataclass(frozen=True, eq=False)
class Outline:
    """A run whose rate and batch are straight between knots. It is small at any length.

    Attributes:
        parameters: The model's size.
        weight_decay: AdamW's decay.
        steps: The run's updates.
        warmup: The updates before the rate first stops rising.
        knots: Steps, from 0.
        lr: The rate at each knot.
        batch: The batch at each knot.
    """

    parameters: float
    weight_decay: float
    steps: int
    warmup: int
    knots: Floats
    lr: Floats
    batch: Floats

    def cut(self, wanted: Counts | None = None) -> Course:
        """Blocks that end at each of the steps `wanted`, and are short where things move fast."""
        warmup = min(self.warmup, self.steps)
        span = self.steps - warmup
        # The weights' norm, and so the effective rate, changes fastest just after the warm-up.
        first = max(warmup / 4, 1)
        early = first * 2.0 ** np.arange(math.log2(max(span / 16 / first, 1)))
        moved = self.knots[_crossings(self.lr, self.batch, _BLOCK_TRAVEL)]
        ends = np.append([] if wanted is None else wanted, self.steps)
        parts = [warmup * _WARMUP_EDGES, warmup + early, warmup + span * _LATER_EDGES, ends]
        edges = np.unique(np.concatenate([*parts, moved[moved > warmup]]).round())
        edges = edges[edges <= self.steps]
        lengths = np.diff(edges)
        return Course(
            self.parameters,
            self.weight_decay,
            warmup,
            edges,
            np.maximum(np.diff(self._summed(self.lr, edges)) / lengths, 0),
            np.interp(edges[1:] - 1, self.knots, self.lr),
            np.diff(self._summed(self.batch, edges)) / lengths,
            np.isin(edges[1:], ends),
        )

    def _summed(self, values: Floats, edges: Floats) -> Floats:
        """The sum of `values` over the updates before each edge, by the trapezoid rule."""
        points = np.union1d(self.knots, edges - 0.5)
        heights = np.interp(points, self.knots, values)
        areas = np.cumsum(np.diff(points) * (heights[1:] + heights[:-1]) / 2)
        return np.append(0, areas)[np.searchsorted(points, edges - 0.5)]


def outline(schedule: Schedule, parameters: float, batch: float, weight_decay: float) -> Outline:
    """The outline of `schedule`, at its own batches if it has any, or else at `batch`."""
    rates = schedule.lr
    batches = np.full(len(rates), batch) if schedule.batch is None else schedule.batch
    top = warmup_rows(rates)
    moved = _crossings(rates, batches, _KNOT_TRAVEL)
    rows = np.unique(np.concatenate([landmarks(len(rates)), moved, moved - 1, [top]]))
    # A long row holds its rate to its last step.
    knots, first = np.unique(
        np.append(schedule.starts[rows], schedule.starts[rows] + schedule.lengths[rows] - 1),
        return_index=True,
    )
    rows = np.tile(rows, 2)[first]
    warmup = int(schedule.starts[top] + schedule.lengths[top]) if top else 0
    return Outline(
        parameters,
        weight_decay,
        schedule.steps,
        warmup,
        knots.astype(np.float64),
        rates[rows],
        batches[rows].astype(np.float64),
    )


def warmup_rows(rates: Floats) -> int:
    """The row at which `rates` end their first rise."""
    falls = np.flatnonzero(rates[1:] < 0.999 * np.maximum.accumulate(rates[:-1]))
    return int(np.argmax(rates[: falls[0] + 1] if len(falls) else rates))


def _crossings(rates: Floats, batches: np.ndarray, quantum: float) -> Counts:
    """The rows at which the rate and the batch have moved another `quantum`."""
    # The root keeps blocks short near rate 0, where a small change is a large factor.
    moves = np.abs(np.diff(np.sqrt(rates / (rates.max() or 1))))
    if batches.min() < batches.max():
        moves += np.abs(np.diff(np.log(batches))) / 2
    travel = np.cumsum(moves)
    quantum = max(quantum, travel.max(initial=0) / _MOST_CROSSINGS)
    return 1 + np.flatnonzero(np.diff(np.floor(travel / quantum), prepend=0) > 0)
