"""The best rates for SGD at given batches, with a control for each step or block."""

import math
from collections.abc import Callable

from optsched.control import lbfgs
from optsched.control.problem import Problem
from optsched.control.solution import Candidate, best
from optsched.control.stability import backed_off, rate_terms, stiffness
from optsched.control.starts import rate_guesses, regrid
from optsched.model.dynamics import NEGLIGIBLE, Controls, Dynamics
from optsched.schedules.schedule import Floats

STEPWISE_UP_TO = 10**4
# Up to here, a solution in blocks is finished with one control a step if that converges soon.
_POLISH_UP_TO, _POLISH_ITERATIONS = 10**5, 80
BLOCK_RATIOS = (0.08, 0.04, 0.02, 0.01, 0.005)
# An error ε in the loss displaces the optimum by about ε, which costs only ε².
_SPECTRUM_TOLERANCE = 2e-4
_FINEST_LEVEL = 5
# Iterations × blocks. After a round this costly the gap is reported instead of being chased.
_REFINEMENT_WORK = 150_000

Improve = Callable[[Problem, Dynamics, Controls], Candidate]


def solve_rates(problem: Problem, stepwise_up_to: int = STEPWISE_UP_TO) -> Candidate:
    dynamics = problem.dynamics(0)
    guesses = rate_guesses(problem, dynamics, problem.grid(BLOCK_RATIOS[0], stepwise_up_to))
    found = best(*(improve_rates(problem, dynamics, guess) for guess in guesses))
    found, dynamics = refine_spectrum(problem, dynamics, found, improve_rates)
    found = refine_blocks(problem, dynamics, found, improve_rates)
    if stepwise_up_to < problem.steps <= _POLISH_UP_TO and problem.tolerance <= 1e-4:
        start = regrid(found.controls, problem.grid(0, _POLISH_UP_TO))
        polished = improve_rates(problem, dynamics, start, _POLISH_ITERATIONS)
        if polished.converged:
            return best(polished, found)
        return found._replace(gap=max(found.gap or 0.0, 2 * (found.value - polished.value)))
    return found


def improve_rates(
    problem: Problem, dynamics: Dynamics, controls: Controls, max_iterations: int = 5000
) -> Candidate:
    def objective(lr: Floats) -> tuple[float, Floats, Floats, Floats | None]:
        trial = controls._replace(lr=lr)
        value, rows = dynamics.log_derivatives(trial)
        if stepwise or value == math.inf:
            return value, rows[0], rows[1], None
        return value, rows[0], *rate_terms(trial, rows, stiffness(dynamics.modes, trial))

    stepwise = controls.stepwise
    tolerance = 1e-9 if stepwise else problem.tolerance * 1e-4
    lr, value, converged, iterations = lbfgs.minimize(
        objective, backed_off(dynamics, controls).lr, 0.0, problem.cap, tolerance, max_iterations
    )
    method = "one control a step" if stepwise else "blocks of steps"
    return Candidate(controls._replace(lr=lr), value, converged, iterations, method, 0.0)


def refine_spectrum(
    problem: Problem, dynamics: Dynamics, found: Candidate, improve: Improve
) -> tuple[Candidate, Dynamics]:
    """Solve again on more modes for as long as they change the answer's loss."""
    for level in range(1, _FINEST_LEVEL + 1):
        finer = problem.dynamics(level)
        if (
            abs(math.log(finer.loss(found.controls) + NEGLIGIBLE) - found.value)
            < _SPECTRUM_TOLERANCE
        ):
            break
        again = improve(problem, finer, found.controls)
        found, dynamics = again._replace(iterations=found.iterations + again.iterations), finer
    return found, dynamics


def refine_blocks(
    problem: Problem, dynamics: Dynamics, found: Candidate, improve: Improve
) -> Candidate:
    """Halve the blocks until little is left to gain.

    A staircase's excess falls fourfold with each halving, so what remains after one is a third
    of what it gained. The reported gap is half of it, to be safe.
    """
    for ratio in () if found.controls.stepwise else BLOCK_RATIOS[1:]:
        start = regrid(found.controls, problem.grid(ratio, 0))
        finer = improve(problem, dynamics, start)
        gap = abs(found.value - finer.value) / 2
        found = finer._replace(iterations=found.iterations + finer.iterations, gap=gap)
        if gap <= problem.tolerance or finer.iterations * len(start.lr) > _REFINEMENT_WORK:
            break
    return found
