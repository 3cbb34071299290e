"""The share of the run that the optimal schedule spends annealing."""

import math

import numpy as np
import pandas as pd

from optsched.asymptotics import closed_form_schedule
from optsched.config.theory import Fig6, Pair
from optsched.control import solve
from optsched.schedules import Schedule
from optsched.schedules.grid import midpoints
from optsched.studies.shared import logged, model_of

# The anneal is a small share of the loss, so placing it takes a far smaller gap than usual.
_GAP = 1e-7


def run(section: Fig6) -> pd.DataFrame:
    """The study for `section`.

    The series "paper" is at the configured N, and "limit" at N = ∞. "other" is the same for the
    claim's other pairs, at the horizons that are extrapolated from.
    """
    own, long = Pair(a=section.a, b=section.b), section.long_horizons.whole()
    fitted = [steps for steps in long if steps >= section.fit_from]
    series = [
        ("paper", own, section.features, section.horizons.whole()),
        ("limit", own, math.inf, long),
        *(("other", pair, math.inf, fitted) for pair in section.claim_pairs if pair != own),
    ]
    rows = []
    for name, pair, features, horizons in series:
        model = model_of(pair, section, features)
        for steps in logged(f"{name}, {pair}", horizons):
            found = solve(model, steps, lr_max=section.lr_max, tolerance=_GAP)
            closed = closed_form_schedule(model, steps, section.lr_max)
            fractions = (_fraction_below(each, section.level) for each in (found.schedule, closed))
            rows.append((name, pair.a, pair.b, steps, found.excess_loss, *fractions))
    columns = ["series", "a", "b", "steps", "excess_loss", "fraction", "closed_form"]
    return pd.DataFrame(rows, columns=columns)


def _fraction_below(schedule: Schedule, level: float) -> float:
    """1 − t_s/T, where the rate falls to `level` at t_s, between two stairs; NaN if it doesn't."""
    stairs = np.flatnonzero(np.diff(schedule.lr, prepend=np.nan))
    lr, lengths = schedule.lr[stairs], np.diff(schedule.starts[stairs], append=schedule.steps)
    crossings = np.flatnonzero((lr[:-1] > level) & (lr[1:] <= level))
    if len(crossings) == 0:
        return math.nan
    around = [crossings[-1] + 1, crossings[-1]]
    left = 1 - midpoints(lengths)[around] / schedule.steps
    return float(np.exp(np.interp(level, lr[around], np.log(left))))
