"""Projected L-BFGS for many variables in a box, given the Hessian's diagonal.

SciPy's L-BFGS-B cannot take a preconditioner that changes at every iteration, and its overhead
is several times the cost of our gradient.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optsched.files.jit import kernel
from optsched.schedules.schedule import Floats

Objective = Callable[[Floats], tuple[float, Floats, Floats, Floats | None]]

_MEMORY = 8
_WINDOW = 25


class Minimum(NamedTuple):
    x: Floats
    value: float
    converged: bool
    iterations: int


def minimize(
    objective: Objective,
    start: Floats,
    lower: Floats | float,
    upper: Floats | float,
    tolerance: float,
    max_iterations: int = 5000,
) -> Minimum:
    """`objective` returns the value (inf if unusable), the gradient and the Hessian's diagonal.

    It also returns, or None, each variable's longest safe move in its one risky direction.
    The search has converged when both the diagonal and the quasi-Newton model promise less than
    `tolerance`, or when a flat valley yields less than that an iteration for a good while.
    """
    low, high = np.zeros_like(start) + lower, np.zeros_like(start) + upper
    x = np.clip(start, low, high)
    value, gradient, curvature, room = objective(x)
    if not math.isfinite(value):
        return Minimum(x, math.inf, False, 0)
    moves, changes = np.empty((2, _MEMORY, len(x)))
    products = np.empty(_MEMORY)
    stored, values = 0, [value]
    for iteration in range(max_iterations):
        direction, promise = _direction(
            x, gradient, curvature, low, high, moves, changes, products, stored
        )
        flat = len(values) > _WINDOW and values[-_WINDOW] - value < _WINDOW * tolerance
        if promise < tolerance or flat:
            return Minimum(x, value, True, iteration)
        if room is not None:
            direction = np.where(direction / room > 1, room, direction)
        length = 1.0
        for _ in range(12 if stored else 60):
            trial, slope = _project(x, direction, length, low, high, gradient)
            if slope < 0:
                trial_value, trial_gradient, trial_curvature, trial_room = objective(trial)
                if trial_value <= value + 1e-4 * slope:
                    break
            length *= 0.3
        else:
            if not stored:  # Not even the gradient leads down: rounding has the last word.
                return Minimum(x, value, promise < 1e3 * tolerance, iteration)
            stored = 0
            continue
        stored = _remember(x, trial, gradient, trial_gradient, moves, changes, products, stored)
        x, value, gradient, curvature = trial, trial_value, trial_gradient, trial_curvature
        room = trial_room
        values.append(value)
    return Minimum(x, value, False, max_iterations)


@kernel
def _project(
    x: Floats, direction: Floats, length: float, low: Floats, high: Floats, gradient: Floats
) -> tuple[Floats, float]:
    trial, slope = np.empty(len(x)), 0.0
    for i in range(len(x)):
        trial[i] = min(max(x[i] + length * direction[i], low[i]), high[i])
        slope += gradient[i] * (trial[i] - x[i])
    return trial, slope


@kernel
def _remember(
    x: Floats,
    new_x: Floats,
    gradient: Floats,
    new_gradient: Floats,
    moves: Floats,
    changes: Floats,
    products: Floats,
    stored: int,
) -> int:
    product = 0.0
    for i in range(len(x)):
        product += (new_x[i] - x[i]) * (new_gradient[i] - gradient[i])
    if not product > 0:
        return 0
    slot = stored % _MEMORY
    for i in range(len(x)):
        moves[slot, i], changes[slot, i] = new_x[i] - x[i], new_gradient[i] - gradient[i]
    products[slot] = product
    return stored + 1


@kernel
def _direction(
    x: Floats,
    gradient: Floats,
    curvature: Floats,
    low: Floats,
    high: Floats,
    moves: Floats,
    changes: Floats,
    products: Floats,
    stored: int,
) -> tuple[Floats, float]:
    """The two-loop recursion on the variables that no bound holds, and the decrease to expect."""
    size = len(x)
    q, inverse, alphas = np.empty(size), np.empty(size), np.empty(_MEMORY)
    diagonal_promise = 0.0
    for i in range(size):
        held = ((x[i] <= low[i]) & (gradient[i] >= 0)) | ((x[i] >= high[i]) & (gradient[i] <= 0))
        inverse[i] = 0.0 if held else 1 / max(curvature[i], 1e-200)
        q[i] = -gradient[i]
        diagonal_promise += min(q[i] * q[i] * inverse[i], abs(q[i]) * (high[i] - low[i]))
    used, scale = min(stored, _MEMORY), 1.0
    for age in range(used):
        slot = (stored - 1 - age) % _MEMORY
        alpha = 0.0
        for i in range(size):
            alpha += moves[slot, i] * q[i] * (inverse[i] > 0)
        alpha = alphas[slot] = alpha / products[slot]
        for i in range(size):
            q[i] -= alpha * changes[slot, i]
        if age == 0:
            weight = 1e-300
            for i in range(size):
                weight += changes[slot, i] * changes[slot, i] * inverse[i]
            scale = products[slot] / weight
    for i in range(size):
        q[i] *= scale * inverse[i]
    for age in range(used - 1, -1, -1):
        slot = (stored - 1 - age) % _MEMORY
        beta = 0.0
        for i in range(size):
            beta += changes[slot, i] * q[i]
        step = alphas[slot] - beta / products[slot]
        for i in range(size):
            q[i] += step * moves[slot, i] * (inverse[i] > 0)
    promise = 0.0
    for i in range(size):
        promise -= gradient[i] * q[i]
    return q, max(promise, diagonal_promise) / 2 if diagonal_promise > 0 else 0.0
