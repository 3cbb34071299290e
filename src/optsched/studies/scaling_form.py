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
# The horizons that an exponent is extrapolated from.
_LIMIT_POINTS = 7
# How far from the best δ of an anytime power law the others are.
_DELTA_SHIFT = 0.1


def run(section: ScalingForm) -> pd.DataFrame:
    """The study for `section`: the figure's "grid", and the claims' "limit" and "anytime"."""
    parts = {"grid": _grid, "limit": _limits, "anytime": _anytime}
    return pd.concat([part(section).assign(kind=kind) for kind, part in parts.items()])


def _anytime(section: ScalingForm) -> pd.DataFrame:
    """Losses under t^−δ, at the δ that the paper calls best, and on both sides of it."""
    span, rows = section.horizons.model_copy(update={"count": _LIMIT_POINTS}), []
    for pair in logged("anytime", section.anytime_pairs):
        model, best = model_of(pair, section), exponents(pair.a, pair.b).anytime_power_law
        dynamics = Dynamics(compress(model.spectrum, span.last, 1), model.noise_floor)
        for shift, steps in itertools.product((0, -_DELTA_SHIFT, _DELTA_SHIFT), span.whole()):
            lengths = block_lengths(steps, _BLOCK_RATIO)
            lr = (midpoints(lengths) + 1) ** -max(best + shift, 0)
            loss = dynamics.loss(Controls(lr, np.full(len(lr), 1 / model.batch), lengths))
            rows.append((pair.phase, pair.a, pair.b, best + shift, shift, steps, loss))
    return pd.DataFrame(rows, columns=["phase", "a", "b", "delta", "shift", "steps", "excess_loss"])


def _limits(section: ScalingForm) -> pd.DataFrame:
    """Losses at the predicted ξ, with two powers that the paper calls optimal, and no decay."""
    span = section.horizons.model_copy(update={"count": _LIMIT_POINTS})
    rows = []
    for pair in logged("limit", section.own_and(section.claim_pairs)):
        model, xi = model_of(pair, section), exponents(pair.a, pair.b).peak_rate
        dynamics = Dynamics(compress(model.spectrum, span.last, 1), model.noise_floor)
        for delta, steps in itertools.product((pair.b, 2 * pair.b - 1, 0), span.whole()):
            loss = _loss(dynamics, model.batch, steps, xi, delta)
            rows.append((pair.phase, pair.a, pair.b, xi, delta, steps, loss))
    return pd.DataFrame(rows, columns=["phase", "a", "b", "xi", "delta", "steps", "excess_loss"])


def _grid(section: ScalingForm) -> pd.DataFrame:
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
