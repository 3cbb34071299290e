"""The default solver: choose the method that suits the problem."""

from dataclasses import replace

from optsched.control.batches import solve_batches
from optsched.control.knots import Knots, improve_knots
from optsched.control.momentum import solve_momentum
from optsched.control.problem import Problem
from optsched.control.rates import improve_rates, refine_spectrum, solve_rates
from optsched.control.solution import Candidate, best
from optsched.model.dynamics import Controls, Dynamics


def solve_native(problem: Problem) -> Candidate:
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
    capped = capped._replace(value=dynamics.log_derivatives(capped.controls)[0])
    return best(capped, raised)._replace(gap=None)


def _improve_smoothly(problem: Problem, dynamics: Dynamics, start: Controls) -> Candidate:
    return improve_knots(problem, dynamics, Knots.spaced(problem.steps, 1.0), start, 1e-6)
