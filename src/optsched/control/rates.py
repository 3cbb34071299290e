"""The best rates for SGD at given batches, with a control for each step or block."""

import math

from optsched.control import lbfgs
from optsched.control.candidate import Candidate, Cause, best, unfinished_unless
from optsched.control.problem import Problem
from optsched.control.refinement import refine_blocks, refine_spectrum
from optsched.control.stability import backed_off, rate_curvature, safe_rise, stiffness
from optsched.control.starts import rate_guesses, regrid
from optsched.control.tolerances import (
    BLOCK_DESCENT_SHARE,
    DEFAULT_GAP,
    STEPWISE_DESCENT,
    STEPWISE_UP_TO,
)
from optsched.model.dynamics import Controls, Dynamics
from optsched.schedules.schedule import Floats

# Up to here, a solution in blocks is finished with one control a step if that converges soon.
_POLISH_UP_TO, _POLISH_ITERATIONS = 10**5, 80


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
    stepwise = controls.stepwise

    def objective(lr: Floats) -> lbfgs.Point:
        trial = controls._replace(lr=lr)
        slopes = dynamics.sgd_derivatives(trial)
        if stepwise or slopes.log_loss == math.inf:
            return lbfgs.Point(slopes.log_loss, slopes.by_lr, slopes.lr_curvature)
        stiff = stiffness(dynamics.modes, trial)
        curvature = rate_curvature(trial, slopes, stiff)
        return lbfgs.Point(slopes.log_loss, slopes.by_lr, curvature, safe_rise(trial, stiff))

    tolerance = STEPWISE_DESCENT if stepwise else problem.tolerance * BLOCK_DESCENT_SHARE
    start = backed_off(dynamics, controls).lr
    minimum = lbfgs.minimize(objective, start, 0.0, problem.cap, tolerance, max_iterations)
    return Candidate(
        controls._replace(lr=minimum.x),
        minimum.value,
        "one control a step" if stepwise else "blocks of steps",
        minimum.iterations,
        unfinished_unless(minimum.converged),
    )
