"""Projected L-BFGS for many variables in a box, given the Hessian's diagonal.

SciPy's L-BFGS-B cannot take a preconditioner that changes at every iteration, and its overhead
is several times the cost of our gradient.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optsched.files.jit import kernel
from optsched.model.precision import TRICKLE
from optsched.schedules.schedule import Floats

MAX_ITERATIONS = 5000
# The moves that are remembered. More of them cost more than the iterations that they save.
_MEMORY = 8
# A valley counts as flat when this many iterations gain less than the tolerance each.
_FLAT_FOR = 25
# A move is accepted if it gains this share of what its slope promised (Armijo's rule). If not,
# it shrinks by this factor.
_SUFFICIENT_GAIN, _SHRINK = 1e-4, 0.3
# The tries before the memory is dropped, and, without one, before the move is lost in rounding.
_TRIES_WITH_MEMORY, _TRIES_WITHOUT = 12, 60
# A search that rounding has stopped still counts if it promised at most this many tolerances.
_STALLED_SLACK = 1e3
# Stands in for a curvature of 0.
_LEAST_CURVATURE = 1e-200


class Point(NamedTuple):
    """What an objective knows at one point.

    Attributes:
        value: Its value, or inf where it cannot be used.
        gradient: Its gradient.
        curvature: The diagonal of its Hessian, or an estimate of that.
        room: Each variable's longest safe move in its one risky direction, if there are any.
    """

    value: float
    gradient: Floats
    curvature: Floats
    room: Floats | None = None


class Minimum(NamedTuple):
    """Where a search ended.

    Attributes:
        x: The variables.
        value: The objective there.
        converged: Whether the search came to rest.
        iterations: The moves that it made.
    """

    x: Floats
    value: float
    converged: bool
    iterations: int


def minimize(
    objective: Callable[[Floats], Point],
    start: Floats,
    lower: Floats | float,
    upper: Floats | float,
    tolerance: float,
    max_iterations: int = MAX_ITERATIONS,
) -> Minimum:
    """Descend from a start to a local minimum.

    Args:
        objective: What to minimise.
        start: The first point.
        lower: The least value of each variable.
        upper: The greatest.
        tolerance: The search has converged when both the diagonal and the quasi-Newton model
            promise less than this, or when a flat valley has long yielded less an iteration.
        max_iterations: When to give up.
    """
    low, high = np.zeros_like(start) + lower, np.zeros_like(start) + upper
    x = np.clip(start, low, high)
    here = objective(x)
    if not math.isfinite(here.value):
        return Minimum(x, math.inf, False, 0)
    # The last moves, the changes in the gradient that they made, and the products of the two.
    moves, changes = np.empty((2, _MEMORY, len(x)))
    memory = moves, changes, np.empty(_MEMORY)
    stored, values = 0, [here.value]
    for iteration in range(max_iterations):
        direction, promise = _direction(
            x, here.gradient, here.curvature, low, high, *memory, stored
        )
        flat = len(values) > _FLAT_FOR and values[-_FLAT_FOR] - here.value < _FLAT_FOR * tolerance
        if promise < tolerance or flat:
            return Minimum(x, here.value, True, iteration)
        if here.room is not None:
            direction = np.where(direction / here.room > 1, here.room, direction)
        for attempt in range(_TRIES_WITH_MEMORY if stored else _TRIES_WITHOUT):
            trial, slope = _project(x, direction, _SHRINK**attempt, low, high, here.gradient)
            if slope < 0:
                there = objective(trial)
                if there.value <= here.value + _SUFFICIENT_GAIN * slope:
                    break
        else:
            if not stored:  # Not even the gradient leads down: rounding has the last word.
                return Minimum(x, here.value, promise < _STALLED_SLACK * tolerance, iteration)
            stored = 0
            continue
        stored = _remember(x, trial, here.gradient, there.gradient, *memory, stored)
        x, here = trial, there
        values.append(here.value)
    return Minimum(x, here.value, False, max_iterations)


@kernel
def _project(
    x: Floats, direction: Floats, length: float, low: Floats, high: Floats, gradient: Floats
) -> tuple[Floats, float]:
    """The point after a move, held in the box, and the change that the gradient predicts."""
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
    """Store a move, and return the new count. Negative curvature clears the memory."""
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
        inverse[i] = 0.0 if held else 1 / max(curvature[i], _LEAST_CURVATURE)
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
            weight = TRICKLE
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
