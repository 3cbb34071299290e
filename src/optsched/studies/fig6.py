"""The share of the run that the optimal schedule spends annealing."""

import math

import numpy as np
import pandas as pd

from optsched.asymptotics import closed_form_schedule
from optsched.config.theory import Fig6
from optsched.control import solve
from optsched.schedules import Schedule
from optsched.studies.shared import logged, model_of


def run(section: Fig6) -> pd.DataFrame:
    """The series "paper" is at the configured N, and "limit" at N = ∞."""
    series = {
        "paper": (section.features, section.horizons),
        "limit": (math.inf, section.long_horizons),
    }
    rows = []
    for name, (features, horizons) in series.items():
        model = model_of(section, section, features)
        for steps in logged(name, horizons.whole()):
            optimal = solve(model, steps, lr_max=section.lr_max, tolerance=1e-5).schedule
            closed = closed_form_schedule(model, steps, section.lr_max)
            fractions = (_fraction_below(each, section.level) for each in (optimal, closed))
            rows.append((name, steps, *fractions))
    return pd.DataFrame(rows, columns=["series", "steps", "fraction", "closed_form"])


def _fraction_below(schedule: Schedule, level: float) -> float:
    """1 − t_s/T, where t_s is the first step at or below `level`; NaN if there is none."""
    below = np.flatnonzero(schedule.lr <= level)
    return 1 - schedule.starts[below[0]] / schedule.steps if len(below) else math.nan
