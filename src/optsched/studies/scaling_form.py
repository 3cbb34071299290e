"""The loss exponent of η = T^−ξ (1 − t/T)^δ over a grid of (ξ, δ)."""

import itertools
import math

import numpy as np
import pandas as pd

from optsched.asymptotics import exponents, scaling_form_exponent
from optsched.config.theory import ScalingForm
from optsched.model.dynamics import Controls, Dynamics
from optsched.model.modes import compress
from optsched.scaling import fit_exponent
from optsched.schedules.grid import block_lengths, midpoints
from optsched.studies.shared import logged, model_of

# Good to about 1e-3 in the loss, and the error is much the same at every T.
_BLOCK_RATIO = 0.01


def run(section: ScalingForm) -> pd.DataFrame:
    """Each phase's grid of ξ also holds the predicted best one, marked `best_xi`."""
    horizons, rows = section.horizons.whole(), []
    for phase, pair in section.pairs().items():
        model, best_xi = model_of(pair, section), exponents(pair.a, pair.b).peak_rate
        dynamics = Dynamics(compress(model.spectrum, horizons[-1], 1), model.noise_floor)
        grid = itertools.product(sorted({*section.xi, best_xi}), section.delta)
        for xi, delta in logged(phase, grid):
            losses = [_loss(dynamics, model.batch, steps, xi, delta) for steps in horizons]
            measured = uncertainty = math.nan
            if max(losses) < math.inf:
                fit = fit_exponent(horizons, losses)
                measured, uncertainty = fit.exponent, fit.uncertainty
            predicted = scaling_form_exponent(pair.a, pair.b, xi, delta)
            rows.append((phase, xi, delta, xi == best_xi, measured, uncertainty, predicted))
    columns = ["phase", "xi", "delta", "best_xi", "exponent", "uncertainty", "predicted"]
    return pd.DataFrame(rows, columns=columns)


def _loss(dynamics: Dynamics, batch: int, steps: int, xi: float, delta: float) -> float:
    lengths = block_lengths(steps, _BLOCK_RATIO)
    lr = steps**-xi * (1 - midpoints(lengths) / steps) ** delta
    return dynamics.loss(Controls(lr, np.full(len(lr), 1 / batch), lengths))
