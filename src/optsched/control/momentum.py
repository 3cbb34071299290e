"""Rates and momentum together, as smooth schedules."""

import math
from dataclasses import replace

import numpy as np

from optsched.control.knots import Knots, improve_knots
from optsched.control.problem import Problem
from optsched.control.rates import solve_rates
from optsched.control.solution import Candidate, best
from optsched.control.starts import regrid
from optsched.model.dynamics import NEGLIGIBLE, Controls, Dynamics
from optsched.schedules.grid import midpoints
from optsched.schedules.schedule import MAX_ROWS

SPACING = 0.8
_COARSE_SPACING = 2.5
_STEPWISE_UP_TO = 5000
_SPECTRUM_TOLERANCE = 1e-4
_FINEST_LEVEL = 4


def solve_momentum(
    problem: Problem,
    spacing: float = SPACING,
    *,
    start: Controls | None = None,
    warm: Controls | None = None,
) -> Candidate:
    """Try several starts on a few knots, and finish the best on knots `spacing` apart.

    For checks on this search, `start` replaces the starts, and `warm` skips the first stage.
    """
    plain = solve_rates(replace(problem, cap=min(problem.cap, problem.unit)))
    plain = plain._replace(controls=plain.controls._replace(beta=np.ones_like(plain.controls.lr)))
    iterations = plain.iterations
    if warm is None:
        lengths = problem.grid(0.1, _STEPWISE_UP_TO // 4)
        starts = [start] if start else _guesses(problem, regrid(plain.controls, lengths))
        # Momentum may take the rates far above SGD's, though not without bound.
        dynamics = problem.dynamics(0, min(problem.cap, 1e3 * problem.unit) * problem.steps)
        coarse = Knots.spaced(problem.steps, _COARSE_SPACING)
        found = best(
            *(improve_knots(problem, dynamics, coarse, regrid(s, lengths), 1e-4) for s in starts)
        )
        warm, iterations = found.controls, iterations + found.iterations

    knots = Knots.spaced(problem.steps, spacing)
    lengths = problem.grid(0.05, _STEPWISE_UP_TO)
    controls = regrid(warm, lengths)
    tolerance = 1e-6 if controls.stepwise else problem.tolerance / 5
    # Underdamped modes make the loss oscillate in λ. A finer spectrum exposes a schedule that
    # has only learnt to hide its noise between the nodes.
    for level in range(1, _FINEST_LEVEL + 1):
        reach = 2 * float(controls.lr @ lengths)
        found = improve_knots(problem, problem.dynamics(level, reach), knots, controls, tolerance)
        controls, iterations = found.controls, iterations + found.iterations
        dynamics = problem.dynamics(level + 1, float(controls.lr @ lengths))
        value = _value(dynamics, controls)
        if resolved := abs(value - found.value) < _SPECTRUM_TOLERANCE:
            break
    found = found._replace(value=value, converged=found.converged and resolved)

    if not controls.stepwise:
        smooth = regrid(controls, problem.grid(0.005, MAX_ROWS))
        if _value(dynamics, smooth) < value + 1e-3:
            found = found._replace(controls=smooth)
    if plain.value < found.value - 1e-7:
        found = plain._replace(gap=None)
    return found._replace(iterations=iterations)


def _guesses(problem: Problem, plain: Controls) -> list[Controls]:
    """SGD's rates with short, long and ever shorter memories."""
    remaining = problem.steps - midpoints(plain.lengths)
    betas = [np.full_like(remaining, problem.steps**-0.5), np.minimum(1, 5 / remaining)]
    betas.append(np.full_like(remaining, min(1, 8 / problem.steps)))
    return [plain._replace(beta=beta) for beta in betas]


def _value(dynamics: Dynamics, controls: Controls) -> float:
    return math.log(dynamics.loss(controls) + NEGLIGIBLE)
