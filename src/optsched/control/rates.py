"""The best rates for SGD at given batches, with a control for each step or block.

If the schedule has an average, its weights are searched together with the rates.
"""

import math

import numpy as np

from optsched.control import lbfgs
from optsched.control.candidate import Candidate, Cause, best, unfinished_unless
from optsched.control.constraints import Columns
from optsched.control.problem import Problem
from optsched.control.refinement import refine_blocks, refine_spectrum
from optsched.control.stability import (
    backed_off,
    rate_curvature,
    safe_rise,
    stiffness,
    weight_curvature,
)
from optsched.control.starts import rate_guesses, regrid
from optsched.control.tolerances import (
    BLOCK_DESCENT_SHARE,
    DEFAULT_GAP,
    STEPWISE_DESCENT,
    STEPWISE_UP_TO,
)
from optsched.model.dynamics import Controls, Dynamics, SgdDerivatives
from optsched.model.precision import TRICKLE
from optsched.schedules.schedule import Floats

# Up to here, a solution in blocks is finished with one control a step if that converges soon.
_POLISH_UP_TO, _POLISH_ITERATIONS = 10**5, 80
# Rates and weights can be traded for each other at almost no loss, so that search stops sooner.
_AVERAGING_STEPWISE_DESCENT, _AVERAGING_BLOCK_DESCENT = 1e-6, 1e-7


def solve_rates(problem: Problem, stepwise_up_to: int = STEPWISE_UP_TO) -> Candidate:
    """The best rates for `problem`, with a control for each step up to `stepwise_up_to` steps."""
    dynamics = problem.dynamics(0)
    guesses = rate_guesses(problem, dynamics)
    if problem.steps <= stepwise_up_to:
        guesses = [regrid(guess, problem.single_steps()) for guess in guesses]
    found = best(*(improve_rates(problem, dynamics, guess) for guess in guesses))
    found, dynamics = refine_spectrum(problem, dynamics, found, improve_rates)
    found = refine_blocks(problem, dynamics, found, improve_rates)
    if stepwise_up_to < problem.steps <= _POLISH_UP_TO and problem.tolerance <= DEFAULT_GAP:
        start = regrid(found.controls, problem.single_steps())
        polished = improve_rates(problem, dynamics, start, _POLISH_ITERATIONS)
        if not polished.has(Cause.UNFINISHED):
            return best(polished, found)
    return found


def improve_rates(
    problem: Problem,
    dynamics: Dynamics,
    controls: Controls,
    max_iterations: int = lbfgs.MAX_ITERATIONS,
) -> Candidate:
    """The best rates near those of `controls`, on the same blocks and at the same batches.

    Args:
        problem: What is being solved.
        dynamics: The recursions to solve it on.
        controls: The start.
        max_iterations: When to give up.
    """
    names, stepwise, constraints = list(controls.columns), controls.stepwise, problem.constraints
    controls = controls if constraints else backed_off(dynamics, controls)
    by_weight = None if controls.plain else weight_curvature(dynamics, controls)

    def columns(x: Floats) -> Columns:
        return {"lr": x} if by_weight is None else dict(zip(names, x.reshape(2, -1), strict=True))

    def schedule(free: Columns) -> Controls:
        return controls.replacing(constraints.impose(free) if constraints else free)

    def objective(x: Floats) -> lbfgs.Point:
        trial, room = schedule(free := columns(x)), None
        slopes, by, curvature = _derivatives(dynamics, trial, by_weight)
        if slopes.log_loss == math.inf:
            return lbfgs.Point(math.inf, x, x)
        if not stepwise:
            stiff, room = stiffness(dynamics.modes, trial), np.full(len(x), np.inf)
            curvature["lr"] = rate_curvature(trial, slopes, stiff)
            room[: len(stiff)] = safe_rise(trial, stiff)
        if constraints:
            by, curvature = (
                constraints.pull_back(free, by),
                constraints.pull_back(free, curvature, 2),
            )
        return lbfgs.Point(slopes.log_loss, _joined(by), _joined(curvature), room)

    tolerance = STEPWISE_DESCENT if stepwise else problem.tolerance * BLOCK_DESCENT_SHARE
    if not controls.plain:
        tolerance = _AVERAGING_STEPWISE_DESCENT if stepwise else _AVERAGING_BLOCK_DESCENT
    high = {name: np.zeros(len(controls.lr)) + problem.ceiling(name) for name in names}
    first = _joined(controls.columns)
    minimum = lbfgs.minimize(objective, first, 0.0, _joined(high), tolerance, max_iterations)
    return Candidate(
        schedule(columns(minimum.x)),
        minimum.value,
        "one control a step" if stepwise else "blocks of steps",
        minimum.iterations,
        unfinished_unless(minimum.converged),
    )


def _derivatives(
    dynamics: Dynamics, controls: Controls, by_weight: Floats | None
) -> tuple[SgdDerivatives, Columns, Columns]:
    """The rates' derivatives as SGD has them, then the slope and the curvature of each column."""
    if by_weight is None:
        slopes = dynamics.sgd_derivatives(controls)
        return slopes, {"lr": slopes.by_lr}, {"lr": slopes.lr_curvature}
    log_loss, by = dynamics.derivatives(controls)
    by_inverse_batch = by.pop("inverse_batch")
    with np.errstate(over="ignore", invalid="ignore"):
        # Most of a rate's curvature is that of the noise that it adds, which goes as η²/m.
        by_rate = 2 * controls.inverse_batch * by_inverse_batch / (controls.lr**2 + TRICKLE)
        by_rate = np.maximum(by_rate, np.abs(by["lr"]) / (controls.lr.max() + TRICKLE))
        curvature = {"lr": by_rate, "average_weight": by_weight / np.exp(log_loss)}
    return SgdDerivatives(log_loss, by["lr"], by_rate, by_inverse_batch), by, curvature


def _joined(columns: Columns) -> Floats:
    first, *others = columns.values()
    return np.concatenate([first, *others]) if others else first
