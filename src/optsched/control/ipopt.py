"""The paper's method: single shooting in CasADi, solved by IPOPT with L-BFGS and MUMPS.

The recursion is written out again here, on every mode, so this also checks the native solver.
"""

import math
from dataclasses import replace
from typing import Any

import casadi
import numpy as np

from optsched.control.candidate import Candidate, Cause, Doubt, unfinished_unless
from optsched.control.knots import Knots
from optsched.control.lbfgs import MAX_ITERATIONS, Minimum
from optsched.control.momentum import SPACING
from optsched.control.problem import Problem
from optsched.control.rounding import make_whole
from optsched.control.stability import stable_rate
from optsched.errors import InputError
from optsched.model.dynamics import Controls, Dynamics
from optsched.model.model import Model
from optsched.model.modes import exact_modes
from optsched.model.precision import NEGLIGIBLE
from optsched.schedules.schedule import Floats

# Past these steps, or steps × features, a solve takes hours.
MAX_STEPS = 20_000
MAX_SIZE = 2 * 10**7

_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.hessian_approximation": "limited-memory",
    "ipopt.limited_memory_max_history": 30,
    "ipopt.linear_solver": "mumps",
    "ipopt.tol": 1e-8,
    "ipopt.acceptable_tol": 1e-5,
    "ipopt.max_iter": MAX_ITERATIONS,
}


def final_loss(
    model: Model,
    lr: Any,
    batch: Any,
    beta: Any = None,
    direct_lr: Any = None,
    average_weight: Any = None,
) -> Any:
    """The excess loss as a CasADi expression.

    Args:
        model: The learning problem.
        lr: A column with η for each step.
        batch: The same for m.
        beta: The same for β, or None for SGD.
        direct_lr: The same for the rate on the fresh gradient, or None.
        average_weight: The same for the weights of an average, in any unit, or None.
    """
    if average_weight is not None:
        average_weight = average_weight / casadi.sum1(average_weight)
    given = {"lr": lr, "batch": batch, "beta": beta}
    given |= {"direct_lr": direct_lr, "average_weight": average_weight}
    given = {name: column for name, column in given.items() if column is not None}
    step, start = one_step(model, list(given))
    end = step.fold(lr.shape[0])(start, casadi.horzcat(*given.values()).T)
    return casadi.sum1(end[:, 0 if average_weight is None else -1])


def one_step(model: Model, names: list[str]) -> tuple[Any, Floats]:
    """A step of `model` as a function of its moments and the controls with these `names`.

    Also returns the first moments. c, r and s are those of the error and the velocity. The next
    are the average's products with those two, and the last is its square.
    """
    modes, moving, averaged = (
        exact_modes(model.spectrum),
        "beta" in names,
        "average_weight" in names,
    )
    count = (3 if moving else 1) + averaged * (3 if moving else 2)
    state, control = casadi.MX.sym("state", len(modes.gain), count), casadi.MX.sym("u", len(names))
    u, moments = dict(zip(names, casadi.vertsplit(control), strict=True)), casadi.horzsplit(state)
    lam, eta, m, c = casadi.DM(modes.eigenvalue), u["lr"], u["batch"], moments[0]
    total = casadi.sum1(c) + model.noise_floor
    square = ((m + 1) * lam**2 * c + casadi.DM(modes.gain) * total) / m
    if moving:
        # The error moves by −coast·v − kick·g, in terms of the velocity before the step.
        (r, s), b = moments[1:3], u["beta"]
        coast, kick = eta * (1 - b), eta * b + u.get("direct_lr", 0)
        by_v = r - coast * s - kick * lam * r
        by_g = lam * (c - coast * r) - kick * square
        after = [
            c - coast * r - kick * lam * c - coast * by_v - kick * by_g,
            (1 - b) * by_v + b * by_g,
            (1 - b) ** 2 * s + 2 * b * (1 - b) * lam * r + b**2 * square,
        ]
    else:
        after = [c - 2 * eta * lam * c + eta**2 * square]
    if averaged:
        weight, p = u["average_weight"], moments[len(after)]
        crossed = [p - eta * lam * p]
        if moving:
            crossed = [p - coast * moments[4] - kick * lam * p, (1 - b) * moments[4] + b * lam * p]
        squared = moments[-1] + weight * (2 * crossed[0] + weight * after[0])
        after += [*(old + weight * new for old, new in zip(crossed, after, strict=False)), squared]
    start = np.outer(modes.start, np.arange(count) == 0)
    return casadi.Function("step", [state, control], [casadi.horzcat(*after)]), start


def solve_ipopt(problem: Problem) -> Candidate:
    """The best schedule for `problem`."""
    model, steps = problem.model, problem.steps
    if steps > MAX_STEPS or steps * model.spectrum.features > MAX_SIZE:
        raise InputError(
            f"The ipopt solver takes at most {MAX_STEPS:,} `steps`, and `steps` × `features` "
            f"up to {MAX_SIZE:,}; use the native solver."
        )
    dynamics = Dynamics(exact_modes(model.spectrum), model.noise_floor)
    safe = min(problem.cap, stable_rate(dynamics.modes, steps / problem.samples)) / 2
    start = problem.controls(safe * (1 - np.arange(steps) / steps), problem.single_steps())
    if problem.constraints:
        raise InputError(
            "The ipopt solver takes no `warmup`, `prefix`, `start`, `objective` or cap for each "
            "step; use the native solver."
        )
    if "average_weight" in problem.free:
        start = start._replace(average_weight=np.full(steps, 1 / steps))
    if "direct_lr" in problem.free:
        start = start._replace(lr=start.lr / 2, direct_lr=start.lr / 2)
    if "beta" in problem.free:
        return _on_knots(problem, dynamics, start._replace(beta=np.full(steps, steps**-0.5)))
    if not (problem.smooth and problem.cap > problem.unit):
        return _on_steps(problem, dynamics, start)
    capped = _on_steps(replace(problem, cap=problem.unit), dynamics, start)
    raised = _on_knots(problem, dynamics, capped.controls)
    if raised.has(Cause.UNFINISHED) or raised.log_loss >= capped.log_loss:
        return capped.doubting(Doubt(Cause.RESTRICTED))
    return raised


def _on_steps(problem: Problem, dynamics: Dynamics, start: Controls) -> Candidate:
    steps, mean = problem.steps, problem.samples / problem.steps
    # Each control's unit, as IPOPT's tolerances are absolute, then its start and its bounds.
    free = {"lr": (problem.cap, start.lr, 0.0, problem.cap)}
    if 1 < mean < problem.batch_max:
        free["batch"] = mean, np.full(steps, mean), 1.0, problem.batch_max
    if start.average_weight is not None:
        free["average_weight"] = 1 / steps, start.average_weight, 0.0, 1.0
    units, first, low, high = (
        np.concatenate([np.zeros(steps) + value for value in column])
        for column in zip(*free.values(), strict=True)
    )
    x = casadi.MX.sym("x", len(units))
    columns = dict(zip(free, casadi.vertsplit(units * x, steps), strict=True))
    totals = {"batch": problem.samples, "average_weight": 1}
    misses = [casadi.sum1(columns[name]) / totals[name] - 1 for name in free if name in totals]
    loss = final_loss(problem.model, **{"batch": mean * casadi.DM.ones(steps), **columns})
    cost, miss = casadi.log(loss + NEGLIGIBLE), casadi.vertcat(casadi.MX(0, 1), *misses)
    minimum = _minimize(x, cost, miss, first / units, low / units, high / units)
    solved = dict(zip(free, (units * minimum.x).reshape(-1, steps), strict=True))
    if "batch" in free:
        solved["inverse_batch"] = 1 / solved.pop("batch")
    found = _candidate(start.replacing(solved), minimum, "one control a step", dynamics)
    if "batch" not in free:
        return found
    # IPOPT has no whole numbers, so its batches are rounded as the native solver's are.
    return replace(make_whole(problem, dynamics, found), method=found.method)


def _on_knots(problem: Problem, dynamics: Dynamics, start: Controls) -> Candidate:
    knots, names = Knots.spaced(problem.steps, SPACING), list(start.columns)
    basis, first = knots.basis(start.lengths), knots.sample(start)
    x = casadi.MX.sym("x", len(first))
    logs = dict(zip(names, casadi.vertsplit(x, knots.count), strict=True))
    columns = {name: casadi.exp(casadi.sparsify(basis.T) @ each) for name, each in logs.items()}
    loss = final_loss(problem.model, batch=casadi.DM(1 / start.inverse_batch), **columns)
    cost = casadi.log(loss + NEGLIGIBLE) + sum(
        casadi.bilin(knots.bending(problem), v, v) for v in logs.values()
    )
    minimum = _minimize(x, cost, casadi.MX(0, 1), first, *knots.bounds(problem, names))
    controls = start.replacing(knots.columns(problem, minimum.x, names, basis))
    found = _candidate(controls, minimum, f"{knots.count} knots", dynamics)
    return found.doubting(Doubt(Cause.RESTRICTED))


def _candidate(controls: Controls, minimum: Minimum, method: str, dynamics: Dynamics) -> Candidate:
    log_loss, doubts = dynamics.log_loss(controls), unfinished_unless(minimum.converged)
    return Candidate(controls, log_loss, f"ipopt, {method}", minimum.iterations, doubts)


def _minimize(x: Any, cost: Any, zero: Any, first: Floats, low: Floats, high: Floats) -> Minimum:
    """Minimise `cost` over `x`, from `first`, within the bounds and with `zero` held at 0."""
    solver = casadi.nlpsol("solver", "ipopt", {"x": x, "f": cost, "g": zero}, _OPTIONS)
    result = solver(x0=first, lbx=low, ubx=high, lbg=0, ubg=0)
    report, value = solver.stats(), float(result["f"])
    solved = np.clip(result["x"].full().ravel(), low, high)
    return Minimum(solved, value, report["success"] and math.isfinite(value), report["iter_count"])
