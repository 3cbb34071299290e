"""The second moments under any linear update, a step at a time, and their adjoint.

A mode's states x start with its error Δ, and its gradient is g = λΔ + ξ. An update of `updates`
changes them by E x + n g. So with X = λ⟨x xᵀ⟩, i = 1/m and the total loss L = Σ X₀₀ + σ²:

    M = 1 + E + λ n e₀ᵀ        q = i (λ² X₀₀ + λ² L)        X ← M X Mᵀ + q n nᵀ

One state is the paper's Theorem 1, and Δ with v is its recursion for momentum. `updates` holds
(E | n) for each step, and `moments` the lower triangle of X, row by row, for each mode. The other
names are those of `sgd_kernels`.

The loops are written for any number of states, and compiled once for each number. The compiler
then unrolls them, keeps the matrices in registers, and works on several modes at once.
"""

import math
from typing import Any

import numpy as np

from optsched.files.jit import kernel
from optsched.model.precision import TRICKLE
from optsched.model.registers import inlined, small_matrix
from optsched.schedules.schedule import Floats

# The adjoint keeps about this many numbers of history, and recomputes the rest from checkpoints.
_KEPT = 2**22
_NO_HISTORY = np.empty((0, 0, 0))


@inlined
def _packed(i: int, j: int) -> int:
    return max(i, j) * (max(i, j) + 1) // 2 + min(i, j)


@inlined
def _advance(states: int, given: Any) -> Floats:
    """Update `moments` in place, and keep them in `history` for as many steps as that holds.

    Returns the excess loss of the first state and of the last, before each step and after the last.
    """
    lam, gain, floor, updates, inverse_batch, moments, history = given
    u, m, x, mx = small_matrix(), small_matrix(), small_matrix(), small_matrix()
    losses = np.empty((2, len(updates) + 1))
    first, last = moments[0].sum(), moments[-1].sum()
    for t in range(len(updates)):
        if t < len(history):
            for i in range(len(moments)):
                for k in range(len(lam)):
                    history[t, i, k] = moments[i, k]
        for i in range(states):
            for j in range(states + 1):
                u[i, j] = updates[t, i, j] + (i == j)
        losses[0, t], losses[1, t] = first, last
        inverse, total, first, last = inverse_batch[t], first + floor, 0.0, 0.0
        for k in range(len(lam)):
            for i in range(states):
                for j in range(states):
                    x[i, j], m[i, j] = moments[_packed(i, j), k], u[i, j]
                m[i, 0] += lam[k] * u[i, states]
            q = inverse * (lam[k] * lam[k] * x[0, 0] + gain[k] * total)
            for i in range(states):
                for j in range(states):
                    mx[i, j] = 0.0
                    for n in range(states):
                        mx[i, j] += m[i, n] * x[n, j]
            for i in range(states):
                for j in range(states):
                    x[i, j] = q * (u[i, states] * u[j, states]) + TRICKLE * (i == j)
                    for n in range(states):
                        x[i, j] += mx[i, n] * m[j, n]
                    if j <= i:
                        moments[_packed(i, j), k] = x[i, j]
            first, last = first + x[0, 0], last + x[states - 1, states - 1]
    losses[0, -1], losses[1, -1] = first, last
    return losses


@inlined
def _retreat(states: int, given: Any) -> tuple[Floats, Floats]:
    """Carry `weights` back over the steps of a `history`. Returns ∂/∂(E | n) and ∂/∂(1/m).

    `weights` is P, the objective's derivative by X after a step, packed as X is. `totals` is L
    before each step, and `emphasis` the objective's weight on the first state's loss after it.
    """
    lam, gain, totals, updates, inverse_batch, weights, history, emphasis = given
    u, m, p, pm = small_matrix(), small_matrix(), small_matrix(), small_matrix()
    slope = small_matrix()
    by_updates, by_inverse_batch = np.empty_like(updates), np.empty(len(updates))
    feedback = 0.0
    for t in range(len(updates) - 1, -1, -1):
        for i in range(states):
            for j in range(states + 1):
                u[i, j], slope[i, j] = updates[t, i, j] + (i == j), 0.0
        inverse, total, added = inverse_batch[t], totals[t], feedback + emphasis[t]
        exposure = spread = 0.0
        # This is t. The compiler takes an index that it sees falling for a possible overlap.
        at = t % len(history)
        for k in range(len(lam)):
            for i in range(states):
                for j in range(states):
                    p[i, j], m[i, j] = weights[_packed(i, j), k], u[i, j]
                m[i, 0] += lam[k] * u[i, states]
            p[0, 0] += added
            noise, by_q = lam[k] * lam[k] * history[at, 0, k] + gain[k] * total, 0.0
            for i in range(states):
                pn = 0.0
                for j in range(states):
                    pn += p[i, j] * u[j, states]
                    pm[i, j] = 0.0
                    for n in range(states):
                        pm[i, j] += p[i, n] * m[n, j]
                by_q += pn * u[i, states]
                by_noise = inverse * noise * pn
                for j in range(states):
                    pmx = 0.0
                    for n in range(states):
                        pmx += pm[i, n] * history[at, _packed(n, j), k]
                    slope[i, j] += pmx
                    by_noise += lam[k] * pmx if j == 0 else 0.0
                slope[i, states] += by_noise
            for i in range(states):
                for j in range(states):
                    p[i, j] = inverse * lam[k] * lam[k] * by_q if i + j == 0 else 0.0
                    for n in range(states):
                        p[i, j] += m[n, i] * pm[n, j]
                    if j <= i:
                        weights[_packed(i, j), k] = p[i, j] + TRICKLE * (i == j)
            exposure, spread = exposure + by_q * gain[k], spread + by_q * noise
        feedback, by_inverse_batch[t] = inverse * exposure, spread
        for i in range(states):
            for j in range(states + 1):
                by_updates[t, i, j] = 2 * slope[i, j]
    for k in range(len(lam)):
        weights[0, k] += feedback
    return by_updates, by_inverse_batch


# A kernel on disk takes one set of types, so each number of states has a pair of its own.
@kernel
def _advance_two(given: Any) -> Floats:
    return _advance(2, given)


@kernel
def _advance_three(given: Any) -> Floats:
    return _advance(3, given)


@kernel
def _retreat_two(given: Any) -> tuple[Floats, Floats]:
    return _retreat(2, given)


@kernel
def _retreat_three(given: Any) -> tuple[Floats, Floats]:
    return _retreat(3, given)


_KERNELS = {2: (_advance_two, _retreat_two), 3: (_advance_three, _retreat_three)}


def advance(
    lam: Floats,
    gain: Floats,
    floor: float,
    updates: Floats,
    inverse_batch: Floats,
    start: Floats,
    history: Floats = _NO_HISTORY,
) -> Floats:
    """The excess loss of the first state and of the last, before each step and after the last.

    `start` may also be all the moments, from `at_rest`. Those are updated in place.
    """
    moments = at_rest(start, updates.shape[1]) if start.ndim == 1 else start
    forward, _ = _KERNELS[updates.shape[1]]
    return forward((lam, gain, floor, updates, inverse_batch, moments, history))


def adjoint(
    lam: Floats,
    gain: Floats,
    floor: float,
    updates: Floats,
    inverse_batch: Floats,
    start: Floats,
    emphasis: Floats,
    last_emphasis: float,
) -> tuple[float, Floats, Floats]:
    """An objective, then its ∂/∂(E | n) and ∂/∂(1/m) for each step.

    The objective has the weights `emphasis` on the first state's loss after each step, and
    `last_emphasis` on the last state's at the end.
    """
    (forward, backward), steps = _KERNELS[updates.shape[1]], len(updates)
    moments = at_rest(start, updates.shape[1])
    chunk = min(max(_KEPT // moments.size, math.isqrt(steps)), steps)
    spans = [slice(first, first + chunk) for first in range(0, steps, chunk)]
    checkpoints = [moments]
    for span in spans[:-1]:
        checkpoints.append(moments := moments.copy())
        forward((lam, gain, floor, updates[span], inverse_batch[span], moments, _NO_HISTORY))

    history, weights = np.empty((chunk, *moments.shape)), np.zeros(moments.shape)
    weights[-1], value = last_emphasis, 0.0
    by_updates, by_inverse_batch = np.empty(updates.shape), np.empty(steps)
    for span in reversed(spans):
        part = updates[span], inverse_batch[span]
        losses = forward((lam, gain, floor, *part, checkpoints.pop(), history))
        value += _weighed(losses, emphasis[span], last_emphasis * (span is spans[-1]))
        by_updates[span], by_inverse_batch[span] = backward(
            (lam, gain, losses[0] + floor, *part, weights, history, emphasis[span])
        )
    return value, by_updates, by_inverse_batch


@kernel
def _weighed(losses: Floats, emphasis: Floats, last_emphasis: float) -> float:
    """In a kernel, an overflow passes without a warning."""
    return (losses[0, 1:] * emphasis).sum() + last_emphasis * losses[1, -1]


def at_rest(start: Floats, states: int) -> Floats:
    """The moments of these many `states`, if only the errors have the losses `start`."""
    moments = np.zeros((states * (states + 1) // 2, len(start)))
    moments[0] = start
    return moments
