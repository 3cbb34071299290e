"""Damped quasi-Newton for a few badly scaled variables in a box: knots, or a family's settings.

SciPy's bounded methods give up at a trial step whose loss is infinite, and here the optimum
often lies next to such steps.
"""

import math
from collections.abc import Callable

import numpy as np

from optsched.control.lbfgs import Minimum
from optsched.files.jit import kernel
from optsched.model.precision import TRICKLE
from optsched.schedules.schedule import Floats

Objective = Callable[[Floats], tuple[float, Floats]]

_MAX_ROUNDS = 60
# The move by which the Hessian is measured: well above rounding, and well below any bend.
_NUDGE = 1e-6
# Variables are logarithms, so this bounds every change to a factor of e.
_LONGEST_MOVE = 1.0
# Added to every curvature, so that the model always has a minimum.
_LEAST_CURVATURE = 1e-9
# Levenberg–Marquardt damping: its first value, its factors after a move that kept half of its
# promise and after one that lost, and the curvature that it assumes where there is none.
_FIRST_DAMPING, _EASE, _STIFFEN, _DAMPED_CURVATURE = 1e-6, 0.3, 10.0, 1e-4
# A round ends when its Hessian is stale: after these many moves and more for each variable,
_MOVES, _MOVES_PER_VARIABLE = 20, 3
# or when the model promises less than this share of the tolerance,
_SPENT_SHARE = 1e-3
# or when this many moves in a row each gain less than this share of it.
_IDLE_MOVES, _IDLE_SHARE = 10, 0.02
# A move that loses more than this has left the region that the Hessian describes.
_WILD_LOSS = 1.0
# Powell's damping keeps at least this share of the curvature along a move.
_KEPT_CURVATURE = 0.2


def minimize(
    objective: Objective,
    start: Floats,
    low: Floats,
    high: Floats,
    tolerance: float,
    max_rounds: int = _MAX_ROUNDS,
    *,
    hasty: bool = False,
) -> Minimum:
    """Each round measures the Hessian by differences, then follows it with BFGS updates.

    Args:
        objective: Gives the value, which may be inf, and the gradient.
        start: The first point.
        low: The least value of each variable.
        high: The greatest.
        tolerance: The search has converged when a whole round gains less than this.
        max_rounds: When to give up.
        hasty: Whether to stop as soon as the last few moves, and the model, all promise far less
            than the tolerance. That saves the round that confirms it.
    """
    x = np.clip(start, low, high)
    value, gradient = objective(x)
    if not math.isfinite(value):
        return Minimum(x, math.inf, False, 0)
    iterations = 0
    for _ in range(max_rounds):
        hessian = _measure_hessian(objective, x, gradient, low, high)
        before, damping, idle, values = value, _FIRST_DAMPING, 0, [value]
        for _ in range(_MOVES + _MOVES_PER_VARIABLE * len(x)):
            move = _boxed_step(hessian, damping, gradient, low - x, high - x)
            promise = -(gradient @ move + move @ hessian @ move / 2)
            if not promise > _SPENT_SHARE * tolerance:
                break
            lately = values[-_IDLE_MOVES // 2 :][0] - value + promise
            if hasty and len(values) > _IDLE_MOVES // 2 and lately < tolerance / 2:
                return Minimum(x, value, True, iterations)
            iterations += 1
            trial = np.clip(x + move, low, high)
            trial_value, trial_gradient = objective(trial)
            gain = value - trial_value
            if gain > -_WILD_LOSS:
                _update(hessian, move, trial_gradient - gradient)
            damping *= _EASE if gain > promise / 2 else 1.0 if gain > 0 else _STIFFEN
            if gain > 0:
                x, value, gradient = trial, trial_value, trial_gradient
                values.append(value)
                idle = idle + 1 if gain < _IDLE_SHARE * tolerance else 0
                if idle > _IDLE_MOVES:
                    break
        if before - value < tolerance:
            return Minimum(x, value, True, iterations)
    return Minimum(x, value, False, iterations)


def _held(gradient: Floats, down: Floats, up: Floats) -> np.ndarray:
    """The variables that their gradient presses against a bound."""
    return ((down >= 0) & (gradient >= 0)) | ((up <= 0) & (gradient <= 0))


def _measure_hessian(
    objective: Objective, x: Floats, gradient: Floats, low: Floats, high: Floats
) -> Floats:
    """With negative curvature turned positive, so that a saddle repels."""
    free = np.flatnonzero(~_held(gradient, low - x, high - x))
    block = np.zeros((len(free), len(free)))
    for row, index in enumerate(free):
        nudged = x.copy()
        nudged[index] += _NUDGE if x[index] + _NUDGE <= high[index] else -_NUDGE
        value, other = objective(nudged)
        if math.isfinite(value):
            block[row] = (other - gradient)[free] / (nudged[index] - x[index])
    values, vectors = np.linalg.eigh((block + block.T) / 2)
    hessian = np.diag(np.abs(gradient) + _LEAST_CURVATURE)
    hessian[np.ix_(free, free)] = vectors * (np.abs(values) + _LEAST_CURVATURE) @ vectors.T
    return hessian


@kernel
def _boxed_step(
    hessian: Floats, damping: float, gradient: Floats, down: Floats, up: Floats
) -> Floats:
    """Walk toward the model's minimum, pinning each variable that meets its bound on the way."""
    size, count = len(gradient), 0
    free, move = np.empty(size, np.int64), np.zeros(size)
    model, step, share = np.empty((size, size)), np.empty(size), np.empty(size)
    for i in range(size):
        if not ((down[i] >= 0 and gradient[i] >= 0) or (up[i] <= 0 and gradient[i] <= 0)):
            free[count], count = i, count + 1
    while count:
        for row in range(count):
            i = free[row]
            added = damping * (_DAMPED_CURVATURE + abs(hessian[i, i]))
            slope = gradient[i] + added * move[i]
            for j in range(size):
                slope += hessian[i, j] * move[j]
            for column in range(row + 1):
                model[row, column] = hessian[i, free[column]]
            model[row, row], step[row] = model[row, row] + added, -slope
        _solve_in_place(model, step, count)
        reached = 1.0
        for row in range(count):
            i = free[row]
            end = min(up[i], _LONGEST_MOVE) if step[row] > 0 else max(down[i], -_LONGEST_MOVE)
            share[row] = abs(end - move[i]) / (abs(step[row]) + TRICKLE)
            reached = min(reached, share[row])
        kept = 0
        for row in range(count):
            move[free[row]] += reached * step[row]
            if share[row] > reached:
                free[kept], kept = free[row], kept + 1
        count = 0 if reached == 1 else kept
    return move


@kernel
def _solve_in_place(lower: Floats, vector: Floats, size: int) -> None:
    """Divide `vector` by a positive matrix, as L D Lᵀ. LAPACK's overhead is ten times this work."""
    scaled = np.empty(size)
    for i in range(size):
        for j in range(i + 1):
            entry = lower[i, j]
            for k in range(j):
                entry -= scaled[k] * lower[j, k]
            scaled[j], lower[i, j] = entry, entry / lower[j, j] if j < i else entry
        for k in range(i):
            vector[i] -= lower[i, k] * vector[k]
    for i in range(size - 1, -1, -1):
        vector[i] /= lower[i, i]
        for k in range(i + 1, size):
            vector[i] -= lower[k, i] * vector[k]


def _update(hessian: Floats, move: Floats, change: Floats) -> None:
    """BFGS with Powell's damping, which keeps the matrix positive."""
    image = hessian @ move
    expected, seen = move @ image, move @ change
    if not expected > 0:
        return
    if seen < _KEPT_CURVATURE * expected:
        share = (1 - _KEPT_CURVATURE) * expected / (expected - seen)
        change, seen = share * change + (1 - share) * image, _KEPT_CURVATURE * expected
    hessian += np.outer(change, change / seen) - np.outer(image, image / expected)
