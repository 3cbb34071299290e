"""The best peak of a cosine in the random-feature model, with and without a floor."""

import math
from collections.abc import Mapping, Sequence
from itertools import product

import pandas as pd
from scipy.optimize import minimize_scalar

from optsched.config.theory import Fig2
from optsched.errors import DivergenceError
from optsched.model import Model, evaluate
from optsched.schedules import cosine
from optsched.studies.shared import logged, model_of

# The search for a peak reaches this far below the cap, in the logarithm.
_SEARCHED = 12.0
_DIVERGED_LOG_LOSS = 1e3


def run(
    section: Fig2, floors: Sequence[float], horizons: Mapping[str, Sequence[int]]
) -> pd.DataFrame:
    """A row a phase, floor and horizon, in the models of `section`.

    `horizons` are those of the transformer's sweep, by scale.
    """
    rows = []
    for phase, floor, scale in logged("case", product(("hard", "easy"), floors, horizons)):
        pair = getattr(section, phase)
        model = model_of(pair, section)
        for steps in horizons[scale]:
            peak = best_peak(model, steps, floor, section.lr_max)
            rows.append((phase, pair.a, pair.b, floor, scale, steps, peak))
    return pd.DataFrame(rows, columns=["phase", "a", "b", "floor", "scale", "steps", "best_rate"])


def best_peak(model: Model, steps: int, floor: float, lr_max: float) -> float:
    """The peak, up to `lr_max`, of the best cosine over `steps` that ends at `floor` of it."""

    def log_loss(log_peak: float) -> float:
        schedule = cosine(steps, math.exp(log_peak), floor=floor)
        try:
            return math.log(evaluate(schedule, model).excess_loss)
        except DivergenceError:
            return _DIVERGED_LOG_LOSS + log_peak  # The slope leads the search back down.

    top = math.log(lr_max)
    return math.exp(minimize_scalar(log_loss, bounds=(top - _SEARCHED, top), method="bounded").x)
