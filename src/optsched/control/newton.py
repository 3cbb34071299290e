"""Damped quasi-Newton for a few badly scaled variables in a box: knots, or a family's settings.

SciPy's bounded methods give up at a trial step whose loss is infinite, and here the optimum
often lies next to such steps.
"""

import math
from collections.abc import Callable

import numpy as np

from optsched.control.lbfgs import Minimum
from optsched.schedules.schedule import Floats

Objective = Callable[[Floats], tuple[float, Floats]]

_NUDGE = 1e-6
# Variables are logarithms, so this bounds every change to a factor of e.
_LONGEST_MOVE = 1.0
_LEAST_CURVATURE = 1e-9


def minimize(
    objective: Objective,
    start: Floats,
    low: Floats,
    high: Floats,
    tolerance: float,
    max_rounds: int = 60,
) -> Minimum:
    """Each round measures the Hessian by differences, then follows it with BFGS updates.

    It has converged when a whole round, with its fresh Hessian, gains less than `tolerance`.
    """
    x = np.clip(start, low, high)
    value, gradient = objective(x)
    if not math.isfinite(value):
        return Minimum(x, math.inf, False, 0)
    iterations = 0
    for _ in range(max_rounds):
        hessian = _measure_hessian(objective, x, gradient, low, high)
        before, damping, idle = value, 1e-6, 0
        for _ in range(20 + 3 * len(x)):
            move = _boxed_step(hessian, damping, gradient, low - x, high - x)
            promise = -(gradient @ move + move @ hessian @ move / 2)
            if not promise > tolerance * 1e-3:
                break
            iterations += 1
            trial = np.clip(x + move, low, high)
            trial_value, trial_gradient = objective(trial)
            gain = value - trial_value
            if gain > -1:
                _update(hessian, move, trial_gradient - gradient)
            damping *= 0.3 if gain > 0.5 * promise else 1.0 if gain > 0 else 10.0
            if gain > 0:
                x, value, gradient = trial, trial_value, trial_gradient
                idle = idle + 1 if gain < tolerance / 50 else 0
                if idle > 10:
                    break
        if before - value < tolerance:
            return Minimum(x, value, True, iterations)
    return Minimum(x, value, False, iterations)


def _held(gradient: Floats, down: Floats, up: Floats) -> np.ndarray:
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
    model = hessian + np.diag(damping * (1e-4 + np.abs(hessian.diagonal())))
    free, move = ~_held(gradient, down, up), np.zeros_like(gradient)
    down, up = np.maximum(down, -_LONGEST_MOVE), np.minimum(up, _LONGEST_MOVE)
    while free.any():
        step = np.linalg.solve(model[free][:, free], -(gradient + model @ move)[free])
        room = np.where(step > 0, up[free], down[free]) - move[free]
        share = np.abs(room) / (np.abs(step) + 1e-300)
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
    if seen < 0.2 * expected:
        share = 0.8 * expected / (expected - seen)
        change, seen = share * change + (1 - share) * image, 0.2 * expected
    hessian += np.outer(change, change / seen) - np.outer(image, image / expected)
