"""Over a grid of (a, b): the optimal exponent, and what the usual schedules give away."""

import itertools

import pandas as pd

from optsched.asymptotics import exponents
from optsched.config.theory import Pair, PhaseMap
from optsched.control import best_of_family, solve
from optsched.control.tolerances import NOTABLE_GAP
from optsched.control.tuning import FamilyName
from optsched.scaling import fit_exponent
from optsched.studies.shared import logged, model_of

_FAMILIES: tuple[FamilyName, ...] = ("cosine", "linear", "wsd", "polynomial")


def run(section: PhaseMap) -> pd.DataFrame:
    """The study for `section`.

    A family's column is its best excess loss over the optimum's, less 1, at `steps`.
    """
    horizons, rows = section.horizons.whole(), []
    for a, b in logged("a, b", itertools.product(section.a, section.b)):
        model = model_of(Pair(a=a, b=b), section)
        losses = [solve(model, steps, tolerance=NOTABLE_GAP).excess_loss for steps in horizons]
        fit, optimum = fit_exponent(horizons, losses), solve(model, section.steps).excess_loss
        row = {"a": a, "b": b, "exponent": fit.exponent, "uncertainty": fit.uncertainty}
        row["predicted"] = exponents(a, b).optimal
        for family in _FAMILIES:
            row[family] = best_of_family(family, model, section.steps).excess_loss / optimum - 1
        rows.append(row)
    return pd.DataFrame(rows)
