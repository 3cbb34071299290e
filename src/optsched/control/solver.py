"""One function in front of both solvers."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Literal, get_args

from optsched.control.candidate import Candidate
from optsched.control.constraints import ObjectiveLike
from optsched.control.native import solve_native
from optsched.control.problem import Optimize, Problem, pose
from optsched.control.solution import Solution, announce, conclude, schedule_of
from optsched.control.tolerances import DEFAULT_GAP
from optsched.errors import DivergenceError, InputError, check_choice, require_extra
from optsched.files.jit import interruptible
from optsched.model.evaluation import evaluate
from optsched.model.exhaustion import exhaustion_warnings
from optsched.model.model import Model
from optsched.model.spectrum import PowerLaw
from optsched.schedules.file import ScheduleLike
from optsched.schedules.schedule import Schedule

Solver = Literal["native", "ipopt"]


def solve(
    model: Model,
    steps: int,
    *,
    lr_max: float | ScheduleLike | None = None,
    optimize: Optimize = "lr",
    samples: int | None = None,
    batch_max: int | None = None,
    solver: Solver = "native",
    smooth: bool = True,
    tolerance: float = DEFAULT_GAP,
    strict: bool = True,
    warmup: int = 0,
    prefix: ScheduleLike | None = None,
    start: ScheduleLike | None = None,
    objective: ObjectiveLike | None = None,
) -> Solution:
    """The schedule with the lowest expected loss after `steps` updates.

    Args:
        model: The learning problem.
        steps: T, the number of updates.
        lr_max: The cap on the rate, or one for each step. The default is 1/λ₁. With two rates it
            caps `direct_lr`.
        optimize: What is free: the rates alone, or with the batches, the weights of an average,
            the momentum, or the momentum and a second rate on the fresh gradient.
        samples: With "lr,batch", what the whole batches sum to. The default is batch × steps.
        batch_max: With "lr,batch", the largest batch.
        solver: "native", or "ipopt" for the paper's method.
        smooth: Above a cap of 1/λ₁ the true optimum is a zigzag. False asks for that.
        tolerance: The optimality gap to aim for when a long run is solved in blocks.
        strict: False returns an unconverged solution, so marked, instead of raising an error.
        warmup: W. Update t < W has (t + 1)/W of the rate of update W − 1, which is free.
        prefix: Steps that have been taken. They begin the result, and count toward `steps`.
        start: A schedule of all the steps to search from, in place of the solver's own guesses.
        objective: Minimise a weighted sum of excess losses instead. It maps a number of updates,
            from 1 to T, to the weight of the loss after them, or lists all T weights.

    Raises:
        InputError: An argument cannot be used.
        ConvergenceError: The search did not come to rest.

    Warns:
        SolverWarning: A gap above 0.1% may remain, or the run exhausts a power law's features.

    Examples:
        >>> from optsched import Model, PowerLaw
        >>> model = Model(PowerLaw(a=3.5, b=2, features=1000), noise=0.5, batch=5)
        >>> best = solve(model, 100)
        >>> best.status, f"{best.excess_loss:.5f}"
        ('optimal', '0.00724')
    """
    asked = {"warmup": warmup, "prefix": prefix, "start": start, "objective": objective}
    problem = pose(model, steps, lr_max, optimize, samples, batch_max, smooth, tolerance, **asked)
    return announce(noting_exhaustion(solve_problem(problem, solver, strict=strict), model))


def solve_problem(problem: Problem, solver: Solver = "native", *, strict: bool = True) -> Solution:
    """Solve a checked `problem` in silence. `solver` and `strict` are those of `solve`."""
    method: Callable[[Problem], Candidate] = solve_native
    if check_choice("solver", solver, get_args(Solver)) == "ipopt":
        require_extra("casadi", "ipopt", "The ipopt solver")
        from optsched.control.ipopt import solve_ipopt

        method = solve_ipopt
    with interruptible():
        _load_kernels()
        began = time.perf_counter()
        _refuse_divergence(problem)
        found = method(problem)
        schedule = schedule_of(found.controls, with_batch=problem.optimize == "lr,batch")
        objective = problem.constraints.objective if problem.constraints else None
        return conclude(
            found, schedule, problem.model, began=began, strict=strict, objective=objective
        )


def _refuse_divergence(problem: Problem) -> None:
    """No search finds its way out of a blow-up that the user's own steps begin with."""
    for name in ("prefix", "start"):
        if columns := getattr(problem.constraints, name, None):
            try:
                evaluate(Schedule(**columns), problem.model)
            except DivergenceError as error:
                raise InputError(f"`{name}` diverges at step {error.step}.") from None


def noting_exhaustion(solution: Solution, model: Model) -> Solution:
    """`solution`, with a further warning if its run learns every feature of `model`."""
    notes = exhaustion_warnings(solution.schedule, model)
    return replace(solution, warnings=(*solution.warnings, *notes))


@cache
def _load_kernels() -> None:
    """Loading machine code is an import in all but name, so it stays out of `seconds`."""
    solve_native(pose(Model(PowerLaw(2, 2, features=100), noise=1, batch=4), steps=100))
