"""The share of the run that the optimal schedule spends annealing."""

import math

import numpy as np
import pandas as pd

from optsched.asymptotics import closed_form_schedule
from optsched.config.theory import Fig6, Pair
from optsched.control import solve
from optsched.model import Model
from optsched.schedules import Schedule
from optsched.schedules.grid import midpoints
from optsched.studies.shared import logged, model_of

# The anneal is a small share of the loss, so placing it takes a far smaller gap than usual.
_GAP = 1e-7
# The factor on the batch that takes a run far from the edge of stability.
_CALM_BATCH = 100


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
            shape = _anneal_distance(found.schedule, pair.b, section.lr_max)
            calm = (
                _calm_distance(model, steps, pair.b, section.lr_max) if steps == long[-1] else None
            )
            rows.append((name, pair.a, pair.b, steps, found.excess_loss, *fractions, shape, calm))
    measured = ["excess_loss", "fraction", "closed_form", "shape_distance", "calm_distance"]
    return pd.DataFrame(rows, columns=["series", "a", "b", "steps", *measured])


def _calm_distance(model: Model, steps: int, b: float, lr_max: float) -> float:
    """The anneal's distance at the same σ²/m, but at a batch that feeds almost no loss back."""
    calm = Model(model.spectrum, model.noise * _CALM_BATCH**0.5, model.batch * _CALM_BATCH)
    return _anneal_distance(solve(calm, steps, lr_max=lr_max, tolerance=_GAP).schedule, b, lr_max)


def _anneal_distance(schedule: Schedule, b: float, lr_max: float) -> float:
    """The area between `schedule` and the paper's anneal, over the area under that anneal.

    The anneal's length is the one that brings it nearest, so only its shape is judged. The first
    half of the run is left out unless the anneal reaches into it, as it holds a warm-up.
    """
    from scipy.optimize import minimize_scalar

    stairs = np.flatnonzero(np.diff(schedule.lr, prepend=np.nan))
    lr, lengths = schedule.lr[stairs], np.diff(schedule.starts[stairs], append=schedule.steps)
    edges = schedule.steps - np.append(0, lengths.cumsum())

    def distance(log_length: float) -> float:
        length = math.exp(log_length)
        area = np.minimum(edges / length, 1) ** (2 * b) * length / (2 * b)
        paper = -lr_max * np.diff(area + np.maximum(edges - length, 0))
        counted = edges[1:] < max(length, schedule.steps / 2)
        return float(np.abs(lr * lengths - paper) @ counted / (lr_max * length / (2 * b)))

    scan = np.linspace(0, math.log(schedule.steps), 60)
    nearest = min(scan, key=distance)
    around = nearest - scan[1], min(nearest + scan[1], scan[-1])
    return float(minimize_scalar(distance, bounds=around, method="bounded").fun)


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
