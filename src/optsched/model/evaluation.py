"""The loss of a schedule: choose the most exact method that is affordable, then run it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from optsched.errors import DivergenceError, check_type
from optsched.model.dynamics import Controls, Dynamics, controls_of
from optsched.model.model import Model
from optsched.model.modes import FINEST_LEVEL, compress, exact_modes
from optsched.model.precision import DIVERGENCE_FACTOR, NEGLIGIBLE, ROUNDING
from optsched.model.spectrum import MAX_LISTED
from optsched.schedules.columns import COLUMNS
from optsched.schedules.file import ScheduleLike, as_schedule
from optsched.schedules.grid import block_lengths
from optsched.schedules.schedule import Counts, Floats, Schedule

Method = Literal["exact", "compressed", "blocks"]

# Updates of one mode by SGD that a pass may take: a few tenths of a second.
AFFORDABLE = 1e9
# An update costs this much more with more states, and with more modes than fit the cache.
_COST_OF_STATES, _UNCACHED_COST, _CACHED_MODES = {1: 1, 2: 4, 3: 12}, 5, 20_000
# The relative errors that the two approximate methods aim for.
_COMPRESSED_TOLERANCE, _BLOCK_TOLERANCE = 1e-9, 1e-6
# With momentum the loss rings, and following that more closely takes seconds.
_MOMENTUM_BLOCK_TOLERANCE = 2e-5
# Passes in blocks, as (ratio, parts) of `Dynamics.block_history`. Both change from one pass to
# the next, or two passes could share their blocks and agree for that reason alone.
_BLOCK_PASSES = ((0.032, 1), (0.016, 2), (0.004, 4), (0.001, 16))
# Keeps the range of a compressed spectrum finite when the rates are absurd, in units of 1/λ₁.
_LONGEST_REACH = 1e30
# A long run's curve has a point whenever this share of the remaining steps has passed.
_CURVE_RATIO = 0.02


@dataclass(frozen=True)
class Evaluation:
    """The expected loss at the end of a schedule.

    Attributes:
        excess_loss: L_T − σ².
        error_estimate: The relative error of that loss.
        method: "exact" (every mode, every step), "compressed" (a compressed spectrum, every
            step) or "blocks" (a compressed spectrum, many steps at once).
    """

    excess_loss: float
    error_estimate: float
    method: Method


@dataclass(frozen=True, eq=False)
class LossCurve:
    """The expected loss along a run.

    Attributes:
        step: The number of updates made, from 0 to T.
        excess_loss: L − σ² after that many. With averaging, that of the average so far.
        bias: The excess loss of the mean weights.
        variance: The rest of the excess loss.
    """

    step: Counts
    excess_loss: Floats
    bias: Floats
    variance: Floats

    def __repr__(self) -> str:
        return (
            f"LossCurve({len(self.step):,} points over {self.step[-1]:,} steps, "
            f"excess_loss from {self.excess_loss[0]:.6g} to {self.excess_loss[-1]:.6g})"
        )


def evaluate(schedule: ScheduleLike, model: Model) -> Evaluation:
    """The expected loss at the end of a schedule.

    Args:
        schedule: A `Schedule`, a list or array with a rate for each step, or a schedule file.
        model: The learning problem.

    Raises:
        DivergenceError: The run blows up. The error holds the step.

    Examples:
        >>> from optsched import PowerLaw
        >>> evaluate([0.5], Model(PowerLaw(2, 2, features=1), noise=0, batch=1)).excess_loss
        0.75
    """
    schedule = as_schedule(schedule, follows=COLUMNS)
    return evaluate_within(schedule, check_type("model", model, Model), AFFORDABLE)


def evaluate_within(schedule: Schedule, model: Model, exact_up_to: float) -> Evaluation:
    """`evaluate` of `schedule` on `model`, exact if that costs at most `exact_up_to` updates."""
    controls = controls_of(schedule, model.batch)
    method = _choose_method(controls, model, exact_up_to)
    excess, error = _METHODS[method](controls, model)
    return Evaluation(float(excess[-1]), error, method)


def loss_curve(schedule: ScheduleLike, model: Model) -> LossCurve:
    """The loss over time: at every step up to 10⁶ steps, and at some thousands of them beyond.

    Args:
        schedule: A `Schedule`, a list or array with a rate for each step, or a schedule file.
        model: The learning problem.

    Raises:
        DivergenceError: The run blows up. The error holds the step.
    """
    schedule = as_schedule(schedule, follows=COLUMNS)
    controls = controls_of(schedule, check_type("model", model, Model).batch)
    if not controls.stepwise:
        controls, _ = controls.cut_at(block_lengths(schedule.steps, _CURVE_RATIO).cumsum())
    run = _METHODS[_choose_method(controls, model, AFFORDABLE)]
    excess, _ = run(controls, model)
    # The mean weights follow the run with an infinite batch.
    bias, _ = run(controls._replace(inverse_batch=0 * controls.inverse_batch), model)
    step = np.concatenate([[0], controls.lengths.cumsum()])
    return LossCurve(step, excess, bias, np.maximum(excess - bias, 0))


def accurate_dynamics(controls: Controls, model: Model) -> Dynamics:
    """The recursions on enough modes to score `controls` on `model` as `evaluate` does."""
    if controls.stepwise:
        return _refine_spectrum(controls, model, _by_steps, _COMPRESSED_TOLERANCE)[0]
    return _refine_spectrum(controls, model, _by_blocks, _BLOCK_TOLERANCE)[0]


def _choose_method(controls: Controls, model: Model, exact_up_to: float) -> Method:
    features = model.spectrum.features
    if not controls.stepwise:
        return "blocks"
    if features <= MAX_LISTED and _cost(controls, features) <= exact_up_to:
        return "exact"
    return "compressed"


def _run_exact(controls: Controls, model: Model) -> tuple[Floats, float]:
    return _by_steps(Dynamics(exact_modes(model.spectrum), model.noise_floor), controls), 0.0


def _run_compressed(controls: Controls, model: Model) -> tuple[Floats, float]:
    _, excess, error = _refine_spectrum(controls, model, _by_steps, _COMPRESSED_TOLERANCE)
    return excess, error + ROUNDING * len(controls.lr)


def _run_blocks(controls: Controls, model: Model) -> tuple[Floats, float]:
    tolerance = _BLOCK_TOLERANCE if controls.beta is None else _MOMENTUM_BLOCK_TOLERANCE
    dynamics, excess, error = _refine_spectrum(controls, model, _by_blocks, tolerance)
    for ratio, parts in _BLOCK_PASSES[1:]:
        coarser, excess = excess, _by_blocks(dynamics, controls, ratio, parts)
        block_error = _difference(coarser, excess)
        too_dear = parts * parts * _cost(controls, len(dynamics.modes.gain)) > AFFORDABLE
        if block_error <= tolerance or too_dear:
            break
    return excess, error + block_error + ROUNDING * len(controls.lr)


# Each returns the excess loss at the edges of the rows, and the relative error of the last.
_METHODS = {"exact": _run_exact, "compressed": _run_compressed, "blocks": _run_blocks}


def _refine_spectrum(
    controls: Controls, model: Model, run: Callable[[Dynamics, Controls], Floats], tolerance: float
) -> tuple[Dynamics, Floats, float]:
    """Run on ever more modes until the final loss stands still. The last change is the error."""
    with np.errstate(over="ignore"):
        reach = min(controls.reach, _LONGEST_REACH / model.spectrum.top_eigenvalue)
    excess = run(Dynamics(compress(model.spectrum, reach, 0), model.noise_floor), controls)
    for level in range(1, FINEST_LEVEL + 1):
        dynamics = Dynamics(compress(model.spectrum, reach, level), model.noise_floor)
        coarser, excess = excess, run(dynamics, controls)
        error = _difference(coarser, excess)
        if error <= tolerance or _cost(controls, 2 * len(dynamics.modes.gain)) > AFFORDABLE:
            break
    return dynamics, excess, error


def _by_steps(dynamics: Dynamics, controls: Controls) -> Floats:
    excess = dynamics.step_history(controls)
    bounded = np.abs(excess) <= DIVERGENCE_FACTOR * dynamics.initial_loss
    if not bounded.all():
        raise DivergenceError(int(np.argmin(bounded)) - 1)
    return np.where(excess > NEGLIGIBLE, excess, 0.0)


def _by_blocks(
    dynamics: Dynamics,
    controls: Controls,
    ratio: float = _BLOCK_PASSES[0][0],
    parts: int = _BLOCK_PASSES[0][1],
) -> Floats:
    ceiling = DIVERGENCE_FACTOR * dynamics.initial_loss
    excess, diverged_at = dynamics.block_history(controls, ratio, parts, ceiling)
    if diverged_at >= 0:
        raise DivergenceError(diverged_at)
    return np.where(excess > NEGLIGIBLE, excess, 0.0)


def _cost(controls: Controls, modes: float) -> float:
    updates = len(controls.lr) * modes * _COST_OF_STATES[len(controls.states)]
    return updates * (1 if modes <= _CACHED_MODES else _UNCACHED_COST)


def _difference(coarser: Floats, finer: Floats) -> float:
    return float(abs(coarser[-1] - finer[-1]) / max(coarser[-1], finer[-1], NEGLIGIBLE))
