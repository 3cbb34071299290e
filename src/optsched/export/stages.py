"""A run's batch as stages, each of one size."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from optsched.schedules.schedule import Counts, Floats

_POINTS_COMPARED = 2000


@dataclass(frozen=True, eq=False)
class Stages:
    """A batch of `sizes[i]` for `lengths[i]` updates. Neighbours differ in size."""

    sizes: Floats
    lengths: Counts

    @classmethod
    def of(cls, sizes: ArrayLike, lengths: ArrayLike) -> "Stages":
        """Stages from rows, which may repeat a size or have no length."""
        spans = np.asarray(lengths, dtype=np.int64)
        values, spans = np.asarray(sizes, dtype=np.float64)[spans > 0], spans[spans > 0]
        firsts = np.flatnonzero(np.diff(values, prepend=np.nan))
        return cls(values[firsts], np.add.reduceat(spans, firsts))

    @cached_property
    def edges(self) -> Counts:
        """The first update of each stage, and then the run's length."""
        return np.append(0, np.cumsum(self.lengths))

    @cached_property
    def _seen_at_edges(self) -> Floats:
        return np.append(0, np.cumsum(self.sizes * self.lengths))

    @property
    def steps(self) -> int:
        return int(self.edges[-1])

    @property
    def total(self) -> float:
        return float(self._seen_at_edges[-1])

    def scaled(self, factor: float) -> "Stages":
        return Stages(self.sizes * factor, self.lengths)

    def at(self, step: ArrayLike) -> Floats:
        """The batch of these updates."""
        return self.sizes[np.searchsorted(self.edges[1:-1], step, side="right")]

    def seen(self, step: ArrayLike) -> Floats:
        """The sum of the batches before these updates."""
        return np.interp(np.asarray(step), self.edges, self._seen_at_edges)

    def step_at(self, seen: ArrayLike) -> Floats:
        """The inverse of `seen`."""
        return np.interp(np.asarray(seen), self._seen_at_edges, self.edges)

    def distance(self, other: "Stages") -> float:
        """The root mean square of the log of the two batches' ratio, over the data."""
        seen = (np.arange(_POINTS_COMPARED) + 0.5) / _POINTS_COMPARED * self.total
        ratios = self.at(self.step_at(seen)) / other.at(other.step_at(seen))
        return float(np.sqrt(np.mean(np.log(ratios) ** 2)))
