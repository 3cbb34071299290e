"""The default solver: choose the method that suits the problem."""

from dataclasses import replace

from optsched.control.averaging import last_iterate, solve_average
from optsched.control.batches import improve_batches, solve_batches
from optsched.control.candidate import Candidate, Cause, Doubt, best
from optsched.control.knots import KNOT_DESCENT, Knots, improve_knots
from optsched.control.momentum import improve_momentum, solve_momentum
from optsched.control.problem import Problem
from optsched.control.rates import improve_rates, solve_rates
from optsched.control.refinement import refine_spectrum
from optsched.control.starts import given_start, regrid
from optsched.control.two_rates import solve_two_rates
from optsched.model.dynamics import Controls, Dynamics

# Rates alone bend less than they do with momentum, so their knots are a little further apart.
_KNOT_SPACING = 1.0

_SOLVERS = {
    "lr": solve_rates,
    "lr,batch": solve_batches,
    "lr,average": solve_average,
    "lr,momentum": solve_momentum,
    "lr,momentum,direct": solve_two_rates,
}


def solve_native(problem: Problem) -> Candidate:
    """The best schedule for `problem`."""
    solver = _solve_constrained if problem.constraints else _SOLVERS[problem.optimize]
    if "beta" in problem.free or problem.cap <= problem.unit:
        return solver(problem)
    # Above 1/λ₁ the free optimum zigzags between long and short steps. So solve below it first,
    # and then raise only the rates.
    capped = solver(replace(problem, cap=problem.unit))
    if capped.controls.lr.max() < problem.unit:
        return capped
    dynamics = problem.dynamics(0)
    improve = _improve_smoothly if problem.smooth else improve_rates
    raised = improve(problem, dynamics, capped.controls)
    raised, dynamics = refine_spectrum(problem, dynamics, raised, improve)
    capped = replace(capped, log_loss=dynamics.log_loss(capped.controls))
    if problem.optimize == "lr,average" and not problem.constraints:
        raised = best(raised, last_iterate(solve_native(replace(problem, optimize="lr"))))
    return best(capped, raised).doubting(Doubt(Cause.RESTRICTED))


def _solve_constrained(problem: Problem) -> Candidate:
    """Search on every step, from the user's start or else from the optimum without constraints."""
    start = given_start(problem)
    if start is None:
        free = _SOLVERS[problem.optimize](replace(problem, constraints=None))
        start = regrid(free.controls, problem.single_steps())
    if "beta" in problem.free:
        return improve_momentum(problem, start)
    if "batch" in problem.free:
        return improve_batches(problem, start)
    dynamics = problem.dynamics(0)
    found = improve_rates(problem, dynamics, start)
    return refine_spectrum(problem, dynamics, found, improve_rates)[0]


def _improve_smoothly(problem: Problem, dynamics: Dynamics, start: Controls) -> Candidate:
    knots = Knots.spaced(problem.steps, _KNOT_SPACING)
    return improve_knots(problem, dynamics, knots, start, KNOT_DESCENT)
