"""Where runs diverge, from the runs that did and the runs that did not."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_ndtr, ndtr, ndtri

from optsched.forecast.form import ACCEPTED_RISK
from optsched.schedules.schedule import Floats

# Divergence is partly luck: its chance rises over about this much of the log of the rate.
_BLUR = 0.25
# The share of runs that fail, or survive, for reasons that have nothing to do with their rate.
_FLUKES = 0.02


@dataclass(frozen=True)
class Stability:
    """Limits on a run's margin: the log of its peak rate over the recursion's edge of stability.

    The edge moves with size and batch, so one margin serves every run.

    Attributes:
        lowest: The least margin of a run that was stable.
        highest: The largest.
        even_odds: The margin at which half of all runs diverge, or None if none was seen to.
    """

    lowest: float
    highest: float
    even_odds: float | None

    @property
    def safe(self) -> float:
        """The largest margin that a plan may have."""
        if self.even_odds is None:
            return self.highest
        return min(self.highest, self.even_odds + _BLUR * float(ndtri(ACCEPTED_RISK)))

    def risk(self, margin: float) -> float | None:
        """The chance that a run with this `margin` diverges, or None if no run was seen to."""
        return None if self.even_odds is None else float(ndtr((margin - self.even_odds) / _BLUR))


def judge_stability(stable: Floats, diverged: Sequence[float]) -> Stability:
    """Fit a probit to the margins of the `stable` runs and of those that `diverged`."""
    lowest, highest = float(stable.min()), float(stable.max())
    if not len(diverged):
        return Stability(lowest, highest, None)
    margins = np.append(stable, diverged)
    sides = np.append(-np.ones(len(stable)), np.ones(len(diverged)))

    def surprise(even_odds: float) -> float:
        chances = log_ndtr(sides * (margins - even_odds) / _BLUR)
        # The weak pull settles it where a gap lies between the two kinds of run.
        return (even_odds - highest) ** 2 / 8 - np.logaddexp(chances, np.log(_FLUKES)).sum()

    start = min(np.arange(margins.min() - 1, margins.max() + 1, _BLUR / 2), key=surprise)
    found = minimize_scalar(surprise, bounds=(start - _BLUR, start + _BLUR), method="bounded")
    return Stability(lowest, highest, float(found.x))
