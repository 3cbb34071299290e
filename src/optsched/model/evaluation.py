"""The loss of a schedule, by the most exact method that is affordable."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from optsched.errors import DivergenceError
from optsched.model.dynamics import NEGLIGIBLE, Controls, Dynamics, controls_of
from optsched.model.model import Model
from optsched.model.modes import compress, exact_modes
from optsched.model.spectrum import MAX_LISTED
from optsched.schedules.grid import block_lengths
from optsched.schedules.schedule import Counts, Floats, Schedule

Method = Literal["exact", "compressed", "blocks"]

# A run has diverged once its loss is this many times the loss that it started with.
DIVERGENCE_FACTOR = 1e12
# Mode updates, each a fraction of a nanosecond, that one pass may take.
_AFFORDABLE = 1e9
_MOMENTUM_COST = 4
_COMPRESSED_TOLERANCE = 1e-9
_BLOCK_TOLERANCE = 1e-6
_FINEST_LEVEL = 6


@dataclass(frozen=True)
class Evaluation:
    """`excess_loss` is L_T − σ², and `error_estimate` its relative error.

    `method` is "exact" (every mode, every step), "compressed" (a compressed spectrum, every
    step) or "blocks" (a compressed spectrum, many steps at once).
    """

    excess_loss: float
    error_estimate: float
    method: Method


@dataclass(frozen=True, eq=False)
class LossCurve:
    """The excess loss after `step` updates, from 0 to T.

    `bias` is the excess loss of the mean weights, and `variance` is the rest.
    """

    step: Counts
    excess_loss: Floats
    bias: Floats
    variance: Floats


def evaluate(schedule: Schedule, model: Model) -> Evaluation:
    """The expected final loss. Raises `DivergenceError`, with the step, if the run blows up.

    >>> from optsched import PowerLaw
    >>> evaluate(Schedule([0.5]), Model(PowerLaw(2, 2, features=1), noise=0, batch=1)).excess_loss
    0.75
    """
    excess, error, method = _history(controls_of(schedule, model.batch), model)
    return Evaluation(float(excess[-1]), error, method)


def loss_curve(schedule: Schedule, model: Model) -> LossCurve:
    """The loss over time: at every step up to 10⁶ steps, and at some thousands of them beyond."""
    controls = controls_of(schedule, model.batch)
    if not controls.stepwise:
        ends = np.union1d(block_lengths(schedule.steps, 0.02).cumsum(), schedule.lengths.cumsum())
        row = np.searchsorted(schedule.starts, ends) - 1
        beta = None if controls.beta is None else controls.beta[row]
        lengths = np.diff(ends, prepend=0)
        controls = Controls(controls.lr[row], controls.inverse_batch[row], lengths, beta)
    excess = _history(controls, model)[0]
    # The mean weights follow the run with an infinite batch.
    bias = _history(controls._replace(inverse_batch=0 * controls.inverse_batch), model)[0]
    step = np.concatenate([[0], controls.lengths.cumsum()])
    return LossCurve(step, excess, bias, np.maximum(excess - bias, 0))


def _history(controls: Controls, model: Model) -> tuple[Floats, float, Method]:
    spectrum, floor = model.spectrum, model.noise_floor
    cost = len(controls.lr) * (1 if controls.beta is None else _MOMENTUM_COST)
    if controls.stepwise and spectrum.features <= min(MAX_LISTED, _AFFORDABLE / cost):
        return _run(Dynamics(exact_modes(spectrum), floor), controls, 0.0), 0.0, "exact"

    with np.errstate(over="ignore"):
        reach = min(float(controls.lr @ controls.lengths), 1e30 / spectrum.top_eigenvalue)
    tolerance = _COMPRESSED_TOLERANCE if controls.stepwise else _BLOCK_TOLERANCE
    ratio = 0.008
    excess = _run(Dynamics(compress(spectrum, reach, 0), floor), controls, ratio)
    for level in range(1, _FINEST_LEVEL + 1):
        dynamics = Dynamics(compress(spectrum, reach, level), floor)
        coarser, excess = excess, _run(dynamics, controls, ratio)
        error = _difference(coarser, excess)
        if error <= tolerance or 2 * cost * len(dynamics.modes.gain) > _AFFORDABLE:
            break
    if controls.stepwise:
        return excess, error + _rounding(controls), "compressed"

    while True:
        # Cutting every row as well makes sure that the two passes never share their blocks.
        ratio /= 4
        coarser, excess = excess, _run(dynamics, _quartered(controls), ratio)[::4]
        block_error = _difference(coarser, excess)
        if block_error <= tolerance or ratio < 0.001 or cost > 1e5:
            return excess, error + block_error + _rounding(controls), "blocks"


def _quartered(controls: Controls) -> Controls:
    lengths = ((controls.lengths[:, None] + np.arange(4)) // 4).ravel()
    beta = None if controls.beta is None else controls.beta.repeat(4)
    return Controls(controls.lr.repeat(4), controls.inverse_batch.repeat(4), lengths, beta)


def _run(dynamics: Dynamics, controls: Controls, ratio: float) -> Floats:
    ceiling = DIVERGENCE_FACTOR * float(dynamics.modes.start.sum() + dynamics.floor)
    if controls.stepwise:
        excess = dynamics.history(controls)
        bounded = np.abs(excess) <= ceiling
        step = -1 if bounded.all() else int(np.argmin(bounded)) - 1
    else:
        excess, step = dynamics.adaptive_history(controls, ratio, ceiling)
    if step >= 0:
        raise DivergenceError(step)
    return np.where(excess > NEGLIGIBLE, excess, 0.0)


def _difference(coarser: Floats, finer: Floats) -> float:
    return float(abs(coarser[-1] - finer[-1]) / max(coarser[-1], finer[-1], NEGLIGIBLE))


def _rounding(controls: Controls) -> float:
    return 1e-16 * len(controls.lr)
