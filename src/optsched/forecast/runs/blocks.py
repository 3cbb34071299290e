"""A run as a recursion steps through it: in blocks of nearly even rate and batch."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from optsched.schedules.schedule import Counts, Floats

# The value of a factor, such as the optimizer. It is None for a blank cell.
Value = str | float | None
Values = tuple[tuple[str, Value], ...]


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
        unique_tokens: The size of its data set. It is infinite where no data is repeated.
        factors: The name and value of each other setting.
    """

    parameters: float
    batch: float
    weight_decay: float
    steps: int
    peak_lr: float
    warmup: int
    fullness: float
    ending: float
    unique_tokens: float = math.inf
    factors: Values = ()

    @property
    def epochs(self) -> float:
        """Its passes over the data, which are counted as 1 if none is repeated."""
        return max(self.tokens / self.unique_tokens, 1.0)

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

    @property
    def decays(self) -> bool:
        """Whether the rate falls far enough to show what a decay gains."""
        return self.ending <= 0.7


@dataclass(frozen=True, eq=False)
class Blocks:
    """A run in blocks.

    Attributes:
        parameters: The model's size.
        weight_decay: AdamW's decay.
        warmup: The updates before the rate first stops rising.
        edges: The steps between blocks, from 0.
        mean_lr: Each block's mean rate.
        last_lr: Each block's last rate.
        batch: Each block's batch.
        at: The indices of the edges at which the loss is wanted.
        unique_tokens: As in `Settings`, like `factors`.
    """

    parameters: float
    weight_decay: float
    warmup: int
    edges: Floats
    mean_lr: Floats
    last_lr: Floats
    batch: Floats
    at: Counts
    unique_tokens: float = math.inf
    factors: Values = ()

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
            self.unique_tokens,
            self.factors,
        )

    def scaled(self, factor: float) -> "Blocks":
        """The same run with every rate multiplied by `factor`."""
        return replace(self, mean_lr=self.mean_lr * factor, last_lr=self.last_lr * factor)


def coarse_edges(end: int) -> Counts:
    """Steps from 0 to `end`, never more than 15% or `end`/60 apart."""
    early = np.geomspace(1, end, 2 + int(7 * math.log(end)))
    return np.unique(np.concatenate([early, np.linspace(0, end, 61)]).round().astype(np.int64))


def crossings(rates: Floats, quantum: float, most: int, batches: Floats | None = None) -> Counts:
    """The rows at which `rates` and `batches` have moved another `quantum`: `most` at most."""
    # The root keeps blocks short near rate 0, where a small change is a large factor.
    moves = np.abs(np.diff(np.sqrt(rates / (rates.max() or 1))))
    if batches is not None and batches.min() < batches.max():
        moves += np.abs(np.diff(np.log(batches))) / 2
    travel = np.cumsum(moves)
    quantum = max(quantum, travel.max(initial=0) / most)
    return 1 + np.flatnonzero(np.diff(np.floor(travel / quantum), prepend=0) > 0)
