"""One function in front of both solvers."""

import time
from dataclasses import replace
from functools import cache

from optsched.control.native import solve_native
from optsched.control.problem import pose
from optsched.control.solution import Solution, conclude, schedule_of
from optsched.errors import InputError, require_extra
from optsched.model.model import Model
from optsched.model.spectrum import PowerLaw


def solve(
    model: Model,
    steps: int,
    *,
    lr_max: float | None = None,
    optimize: str = "lr",
    samples: int | None = None,
    batch_max: int | None = None,
    solver: str = "native",
    smooth: bool = True,
    tolerance: float = 1e-4,
    strict: bool = True,
) -> Solution:
    """The schedule with the lowest expected loss after `steps` updates.

    Args:
        lr_max: The cap on the rate. The default is 1/λ₁.
        optimize: "lr", "lr,batch" or "lr,momentum".
        samples: With "lr,batch", what the whole batches sum to. The default is batch × steps.
        batch_max: With "lr,batch", the largest batch.
        solver: "native", or "ipopt" for the paper's method.
        smooth: Above a cap of 1/λ₁ the true optimum is a zigzag. False asks for that.
        tolerance: The optimality gap to aim for when a long run is solved in blocks.
        strict: False returns an unconverged solution, so marked, instead of raising
            `ConvergenceError`.

    >>> from optsched import Model, PowerLaw
    >>> model = Model(PowerLaw(a=3.5, b=2, features=1000), noise=0.5, batch=5)
    >>> f"{solve(model, 100).excess_loss:.5f}"
    '0.00724'
    """
    problem = pose(model, steps, lr_max, optimize, samples, batch_max, smooth, tolerance)
    if solver == "native":
        method = solve_native
    elif solver == "ipopt":
        require_extra("casadi", "ipopt", "The ipopt solver")
        from optsched.control.ipopt import solve_ipopt as method
    else:
        raise InputError(f"`solver` must be native or ipopt, not {solver!r}.")
    _load_kernels()
    began = time.perf_counter()
    found = method(problem)
    schedule = schedule_of(found.controls, with_batch=optimize == "lr,batch")
    solution = conclude(found, schedule, model, strict=strict)
    return replace(solution, seconds=time.perf_counter() - began)


@cache
def _load_kernels() -> None:
    """Loading machine code is an import in all but name, so it stays out of `seconds`."""
    solve_native(pose(Model(PowerLaw(2, 2, features=100), noise=1, batch=4), steps=10))
