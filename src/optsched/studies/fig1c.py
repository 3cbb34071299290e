"""Final loss against a constant rate, over horizons and sizes."""

import itertools
import math

import pandas as pd

from optsched.config.theory import Fig1c
from optsched.control import best_of_family
from optsched.errors import DivergenceError
from optsched.model import Model, PowerLaw, evaluate
from optsched.schedules import constant
from optsched.studies.shared import logged


def run(section: Fig1c) -> pd.DataFrame:
    """The study for `section`.

    Each curve includes its own best rate, marked `best`. Diverged runs have no loss. All sizes
    learn one teacher, and `loss` counts the features that a student lacks.
    """
    rows = []
    sizes = sorted({*section.smaller_features, section.features})
    for features, steps in logged("N, T", itertools.product(sizes, section.horizons.whole())):
        spectrum = PowerLaw(section.a, section.b, features, total_features=sizes[-1])
        model = Model(spectrum, section.noise, section.batch)
        best = best_of_family("constant", model, steps).parameters["peak"]
        for lr in sorted({*section.rates.values(), best}):
            try:
                loss = evaluate(constant(steps, lr), model).excess_loss
            except DivergenceError:
                loss = math.nan
            rows.append((features, steps, lr, loss, loss + spectrum.unlearnable_power, lr == best))
    return pd.DataFrame(rows, columns=["features", "steps", "lr", "excess_loss", "loss", "best"])
