"""The default solver: choose the method that suits the problem."""

from dataclasses import replace

from optsched.control.batches import solve_batches
from optsched.control.candidate import Candidate, Cause, Doubt, best
from optsched.control.knots import KNOT_DESCENT, Knots, improve_knots
from optsched.control.momentum import solve_momentum
from optsched.control.problem import Problem
from optsched.control.rates import improve_rates, solve_rates
from optsched.control.refinement import refine_spectrum
from optsched.model.dynamics import Controls, Dynamics

# Rates alone bend less than they do with momentum, so their knots are a little further apart.
_KNOT_SPACING = 1.0


def solve_native(problem: Problem) -> Candidate:
    """The best schedule for `problem`."""
    if problem.optimize == "lr,momentum":
        return solve_momentum(problem)
    solver = solve_batches if problem.optimize == "lr,batch" else solve_rates
    if problem.cap <= problem.unit:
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
    return best(capped, raised).doubting(Doubt(Cause.RESTRICTED))


def _improve_smoothly(problem: Problem, dynamics: Dynamics, start: Controls) -> Candidate:
    knots = Knots.spaced(problem.steps, _KNOT_SPACING)
    return improve_knots(problem, dynamics, knots, start, KNOT_DESCENT)
