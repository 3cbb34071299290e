"""Move a run's forecast by what its losses so far have shown."""

from dataclasses import dataclass

import numpy as np

from optsched.forecast.numerics.drift import FEWEST_POINTS, Drift, find_drift
from optsched.forecast.runs.losses import jitter
from optsched.schedules.schedule import Counts, Floats

_BINS = 40
# The present gap is that of this last share of the steps so far, or of the last three losses.
_RECENT = 0.15
# The constants were chosen on the curves of benchmarks/status.py.
# At a run's start, this share of the final loss's variance is in the curve's shape alone.
_SHAPE = 0.5
# A gap of any size may grow or shrink by about this share of itself over a whole run.
_WANDER = 0.2


@dataclass(frozen=True)
class Standing:
    """How a run stands against its forecast. All is in the log of the loss.

    Attributes:
        gap: How far its recent losses lie above the forecast, or None if it has none.
        drift: The lasting rise in that gap, if there is one.
        is_early: Whether it has too few losses to look for one.
        shift: What to add to the forecast of its final loss.
        deviation: The standard deviation of that loss.
    """

    gap: float | None
    drift: Drift | None
    is_early: bool
    shift: float
    deviation: float


def standing(
    steps: Counts,
    losses: Floats,
    expected: Floats,
    deviations: tuple[float, float],
    noise_variance: float,
    left: float,
    settled: float,
) -> Standing:
    """Weigh the gap that has been seen against how far the curve's shape alone could be off.

    Args:
        steps: Where the run has a loss that the fit can speak for.
        losses: The log of each.
        expected: The forecast of each.
        deviations: That of the forecast at the last of those steps, and that of the final loss.
        noise_variance: The part of the final loss's variance that is the run's own.
        left: The share of the run that is still to come.
        settled: The step from which the gap should be steady, so that a drift would show.
    """
    now, final = np.square(deviations)
    if not len(steps):
        return Standing(None, None, True, 0.0, deviations[1])
    gaps = losses - expected
    count = max(
        (steps >= (1 - _RECENT) * steps[-1]).sum(), min((steps >= 0.6 * steps[-1]).sum(), 3)
    )
    gap, drift = float(np.median(gaps[-count:])), None
    is_early = bool((steps >= settled).sum() < FEWEST_POINTS)
    if not is_early:
        binned = [_binned(values[steps >= settled]) for values in (steps, gaps, expected)]
        drift = find_drift(*binned)
    rise = 0.0
    if drift is not None:  # A median would lag behind a rise, all of which is taken to last.
        gap, rise = float(binned[1][-2:].mean()), drift.rise
    weight = final / (max(now, final) + _SHAPE * left * final or 1)
    unseen = max(final - now, 0) * weight + (1 - weight) * final
    # The run's own noise goes on, but losses that were as forecast can't add to the doubt.
    unseen = min(unseen + left * noise_variance, final)
    wander = left * ((_WANDER * gap) ** 2 + rise**2)
    noise = jitter(gaps) ** 2 * 1.5 / count if len(gaps) > 5 else 0
    shift, deviation = weight * (gap - rise) + rise, np.sqrt(unseen + wander + noise)
    return Standing(gap, drift, is_early, float(shift), float(deviation))


def _binned(values: np.ndarray) -> Floats:
    return np.array([np.median(each) for each in np.array_split(values, min(len(values), _BINS))])
