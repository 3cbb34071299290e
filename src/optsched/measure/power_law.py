"""The paper's exponents, where a measured spectrum has them."""

import math
from dataclasses import dataclass

import numpy as np

from optsched.schedules.schedule import Floats

_BINS_A_DECADE = 6
# The top ranks often stand apart: uncentred features have one mode for their mean.
_FIRST_RANKS = (1, 2, 4, 8)
# A law must span this ratio of ranks, and fall by this much in the logarithm.
_LEAST_SPAN, _LEAST_FALL = 8, 1.5
# Its bins may stray from the line by this share of that fall, but by no more than this.
_STRAY, _MOST_STRAY = 0.035, 0.3


@dataclass(frozen=True)
class Law:
    """prefactor·rank^−exponent for the ranks `first` to `last`, with a standard `error`."""

    exponent: float
    error: float
    prefactor: float
    first: int
    last: int


def fit_law(values: Floats, *, floor: float = 0.0, freedom: float = math.inf) -> Law | None:
    """The power law of `values` in their rank, or None if they follow none.

    Args:
        values: One for each rank, from the first.
        floor: What sampling adds to each. The fit ends where they sink to it.
        freedom: Each value may scatter about the law as a χ² with this many degrees of freedom.
    """
    # The end of a finite spectrum bends down, whatever law it began with.
    last = max(len(values) // 2, min(len(values), 2 * _LEAST_SPAN))
    steps = np.arange(_BINS_A_DECADE * math.log10(last) + 1) / _BINS_A_DECADE
    edges = np.unique(np.minimum(10**steps, last + 1).round().astype(int))
    means = np.add.reduceat(values[: edges[-1] - 1], edges[:-1] - 1) / np.diff(edges) - floor
    clear = np.flatnonzero(means > 2 * floor)
    for first in _FIRST_RANKS:
        bins = clear[edges[clear] >= first]
        if len(bins) < 5 or edges[bins[-1] + 1] <= _LEAST_SPAN * edges[bins[0]]:
            break
        if law := _line(edges[bins], edges[bins + 1], means[bins], freedom):
            return law
    return None


def _line(starts: Floats, ends: Floats, means: Floats, freedom: float) -> Law | None:
    x, y = np.log(starts * (ends - 1)) / 2, np.log(means)
    fall = -np.polyfit(x, y, 1)[0] * np.ptp(x)
    if fall < _LEAST_FALL:
        return None
    allowed = np.sqrt(min(_STRAY * fall, _MOST_STRAY) ** 2 + 4 / freedom / (ends - starts))
    (slope, level), covariance = np.polyfit(x, y, 1, w=1 / allowed, cov=True)
    if np.sum(((y - level - slope * x) / allowed) ** 2) > len(x) - 2:
        return None
    error = math.sqrt(covariance[0, 0])
    return Law(float(-slope), error, math.exp(level), int(starts[0]), int(ends[-1]) - 1)
