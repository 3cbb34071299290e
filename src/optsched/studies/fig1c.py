"""Final loss against a constant rate, over horizons and sizes."""

import itertools
import math

import pandas as pd

from optsched.config.theory import Fig1c
from optsched.control import best_of_family
from optsched.errors import DivergenceError
from optsched.model import evaluate
from optsched.schedules import constant
from optsched.studies.shared import logged, model_of


def run(section: Fig1c) -> pd.DataFrame:
    """The study for `section`.

    Each curve includes its own best rate, marked `best`. Diverged runs have no loss.
    """
    rows = []
    sizes = sorted({*section.smaller_features, section.features})
    for features, steps in logged("N, T", itertools.product(sizes, section.horizons.whole())):
        model = model_of(section, section, features)
        best = best_of_family("constant", model, steps).parameters["peak"]
        for lr in sorted({*section.rates.values(), best}):
            try:
                loss = evaluate(constant(steps, lr), model).excess_loss
            except DivergenceError:
                loss = math.nan
            rows.append((features, steps, lr, loss, lr == best))
    return pd.DataFrame(rows, columns=["features", "steps", "lr", "excess_loss", "best"])
