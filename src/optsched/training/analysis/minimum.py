"""Place the minimum of a loss between the points of a grid, and say how well it is known."""

import math

import numpy as np
from scipy.special import ndtr

from optsched.schedules.schedule import Floats

# Every ± of the experiments is the half-width of an interval that holds the truth this often.
COVERAGE = float(ndtr(1) - ndtr(-1))
# The curve goes through the rates within a factor of e² of the lowest, and at least two a side.
_REACH = 2.0
# A sweep's high side is usually the steep one, so most of these are positive. 0 is a parabola.
_SKEWS = np.arange(-5, 21) / 5
_PLACES = 80
_ZOOMS = 8


def place_minimum(x: Floats, losses: Floats) -> tuple[float, float]:
    """The x at which the loss is lowest, and its error.

    The curve is c + k·(exp(s·d) − s·d − 1)/s², with d the distance from the minimum: a bowl that
    is straight on one side and steep on the other. Every place and skew s is weighed by how well
    it fits, with the noise taken from the residuals. The result is the median place, and half
    of the central interval that holds `COVERAGE` of the weight.

    Args:
        x: The logarithms of the rates, rising.
        losses: The loss at each. NaN is a run that diverged; at least one must be finite.
    """
    best = int(np.nanargmin(losses))
    near = (np.abs(x - x[best]) <= _REACH) | (np.abs(np.arange(len(x)) - best) <= 2)
    used = near & np.isfinite(losses)
    if used.sum() < 5:
        return _from_neighbours(x, losses, best)
    # The loss may fall right up to the first rate that diverges, so the minimum may lie there.
    above = np.flatnonzero(used)[-1]
    low, high = x[used][0], x[min(above + 1, len(x) - 1) if above == best else above]
    for _ in range(_ZOOMS):
        edges = np.linspace(low, high, _PLACES + 1)
        weights = _weigh_places((edges[1:] + edges[:-1]) / 2, x[used], losses[used])
        shares = [(1 - COVERAGE) / 2, 0.5, (1 + COVERAGE) / 2]
        left, middle, right = np.interp(shares, np.cumsum([0, *weights / weights.sum()]), edges)
        cell = edges[1] - edges[0]
        if right - left > 3 * cell:
            break
        low, high = max(left - 5 * cell, low), min(right + 5 * cell, high)
    return float(middle), float(right - left) / 2


def _weigh_places(places: Floats, x: Floats, losses: Floats) -> Floats:
    """The likelihood of each place, summed over skews, with c and k fitted by least squares."""
    rise = losses - losses.min()
    # Far up the sides the noise is larger and the curve less true, and a run may have collapsed.
    weight = 1 / (1 + (rise / (np.median(rise) or 1)) ** 2)
    weight /= weight.sum()
    distance, skew = (x - places[:, None])[:, None], _SKEWS[:, None]
    with np.errstate(invalid="ignore"):
        skewed = (np.expm1(skew * distance) - skew * distance) / skew**2
    bowl = np.where(skew == 0, distance**2 / 2, skewed)
    bowl, rise = bowl - (bowl @ weight)[..., None], rise - rise @ weight
    depth = np.maximum(bowl @ (weight * rise) / (bowl**2 @ weight), 0)
    misfit = (rise - depth[..., None] * bowl) ** 2 @ weight + np.finfo(float).tiny
    return ((misfit.min() / misfit) ** ((len(x) - 2) / 2)).sum(axis=1)


def _from_neighbours(x: Floats, losses: Floats, best: int) -> tuple[float, float]:
    """Too few points leave no residuals to judge a curve by, so the error is that of a cell."""
    near = slice(max(best - 1, 0), best + 2)
    cell = np.ptp(x[near]) / max(len(x[near]) - 1, 1)
    if np.isfinite(losses[near]).sum() < 3:
        return float(x[best]), float(cell) / math.sqrt(3)
    curvature, slope, _ = np.polyfit(x[near], losses[near], 2)
    return float(-slope / (2 * curvature)), float(cell) / math.sqrt(12)
