"""Damped quasi-Newton for a few badly scaled variables in a box: knots, or a family's settings.

SciPy's bounded methods give up at a trial step whose loss is infinite, and here the optimum
often lies next to such steps.
"""

import math
from collections.abc import Callable

import numpy as np

from optsched.control.lbfgs import Minimum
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
) -> Minimum:
    """Each round measures the Hessian by differences, then follows it with BFGS updates.

    Args:
        objective: Gives the value, which may be inf, and the gradient.
        start: The first point.
        low: The least value of each variable.
        high: The greatest.
        tolerance: The search has converged when a whole round gains less than this.
        max_rounds: When to give up.
    """
    x = np.clip(start, low, high)
    value, gradient = objective(x)
    if not math.isfinite(value):
        return Minimum(x, math.inf, False, 0)
    iterations = 0
    for _ in range(max_rounds):
        hessian = _measure_hessian(objective, x, gradient, low, high)
        before, damping, idle = value, _FIRST_DAMPING, 0
        for _ in range(_MOVES + _MOVES_PER_VARIABLE * len(x)):
            move = _boxed_step(hessian, damping, gradient, low - x, high - x)
            promise = -(gradient @ move + move @ hessian @ move / 2)
            if not promise > _SPENT_SHARE * tolerance:
                break
            iterations += 1
            trial = np.clip(x + move, low, high)
            trial_value, trial_gradient = objective(trial)
            gain = value - trial_value
            if gain > -_WILD_LOSS:
                _update(hessian, move, trial_gradient - gradient)
            damping *= _EASE if gain > promise / 2 else 1.0 if gain > 0 else _STIFFEN
            if gain > 0:
                x, value, gradient = trial, trial_value, trial_gradient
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


def _boxed_step(
    hessian: Floats, damping: float, gradient: Floats, down: Floats, up: Floats
) -> Floats:
    """Walk toward the model's minimum, pinning each variable that meets its bound on the way."""
    model = hessian + np.diag(damping * (_DAMPED_CURVATURE + np.abs(hessian.diagonal())))
    free, move = ~_held(gradient, down, up), np.zeros_like(gradient)
    down, up = np.maximum(down, -_LONGEST_MOVE), np.minimum(up, _LONGEST_MOVE)
    while free.any():
        step = np.linalg.solve(model[free][:, free], -(gradient + model @ move)[free])
        room = np.where(step > 0, up[free], down[free]) - move[free]
        share = np.abs(room) / (np.abs(step) + TRICKLE)
        reached = min(share.min(), 1.0)
        move[free] += reached * step
        if reached == 1:
            break
        free[np.flatnonzero(free)[share <= reached]] = False
    return move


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
