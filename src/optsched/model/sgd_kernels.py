"""The SGD recursion (the paper's Theorem 1), a step at a time, and its adjoint.

With u_k = λ_k c_k, x = η λ_k, i = 1/m and the total loss L = Σ u + σ²:

    u_k ← (1 − 2x + (1 + i) x²) u_k + i η² λ_k² L

`lam` is λ, `gain` is λ² (or a compressed mode's share of Σ λ²), and `floor` is σ².
`lr` and `inverse_batch` hold η and i for each step, and `start` is u before the first.
"""

import numpy as np

from optsched.files.jit import kernel
from optsched.model.precision import TRICKLE
from optsched.schedules.schedule import Floats

# The adjoint keeps this many states at once and recomputes the others from checkpoints. That
# costs less than the page faults of a larger array, which is fresh memory at every call.
_CHUNK = 256


@kernel
def advance(
    lam: Floats, gain: Floats, floor: float, lr: Floats, inverse_batch: Floats, u: Floats
) -> Floats:
    """Update `u` in place, and return the excess loss before each step and after the last."""
    excess = np.empty(len(lr) + 1)
    total = excess[0] = u.sum()
    for t in range(len(lr)):
        eta, i = lr[t], inverse_batch[t]
        noise = i * eta * eta * (total + floor)
        total = 0.0
        for k in range(len(u)):
            x = eta * lam[k]
            u[k] = (1 - x * (2 - (1 + i) * x)) * u[k] + (noise * gain[k] + TRICKLE)
            total += u[k]
        excess[t + 1] = total
    return excess


def adjoint(
    lam: Floats,
    gain: Floats,
    floor: float,
    lr: Floats,
    inverse_batch: Floats,
    start: Floats,
    emphasis: Floats | None = None,
) -> tuple[float, Floats, Floats, Floats]:
    """The final excess loss, then ∂/∂η, ∂²/∂η² and ∂/∂(1/m) for each step.

    With `emphasis`, it is the sum of the losses after each step, with those weights.
    """
    emphasis = final_only(len(lr)) if emphasis is None else emphasis
    return _adjoint(lam, gain, floor, lr, inverse_batch, start, emphasis)


def final_only(rows: int) -> Floats:
    """The emphasis that counts the loss after the last of these `rows`, and no other."""
    emphasis = np.zeros(rows)
    emphasis[-1] = 1.0
    return emphasis


@kernel
def _adjoint(
    lam: Floats,
    gain: Floats,
    floor: float,
    lr: Floats,
    inverse_batch: Floats,
    start: Floats,
    emphasis: Floats,
) -> tuple[float, Floats, Floats, Floats]:
    """p_k is the derivative of the objective by u_k after a step.

    It follows the same recursion, run backward: p_k ← (1 − 2x + (1 + i) x²) p_k + i η² Σ p λ².
    """
    steps, count = len(lr), len(lam)
    chunks = (steps - 1) // _CHUNK + 1
    checkpoints = np.empty((chunks, count))
    u = start.copy()
    for chunk in range(chunks):
        for k in range(count):
            checkpoints[chunk, k] = u[k]
        if chunk + 1 < chunks:
            span = slice(chunk * _CHUNK, (chunk + 1) * _CHUNK)
            advance(lam, gain, floor, lr[span], inverse_batch[span], u)

    states = np.empty((min(steps, _CHUNK), count))
    losses = np.empty(len(states))
    by_lr, curvature, by_inverse_batch = np.empty(steps), np.empty(steps), np.empty(steps)
    p = np.full(count, emphasis[-1])
    exposure, value = emphasis[-1] * gain.sum(), 0.0
    for chunk in range(chunks - 1, -1, -1):
        first = chunk * _CHUNK
        length = min(_CHUNK, steps - first)
        for k in range(count):
            u[k] = checkpoints[chunk, k]
        total = u.sum()
        for j in range(length):
            eta, i = lr[first + j], inverse_batch[first + j]
            losses[j] = total + floor
            noise = i * eta * eta * (total + floor)
            total = 0.0
            for k in range(count):
                x = eta * lam[k]
                states[j, k] = u[k]
                u[k] = (1 - x * (2 - (1 + i) * x)) * u[k] + (noise * gain[k] + TRICKLE)
                total += u[k]
            value += emphasis[first + j] * total
        for j in range(length - 1, -1, -1):
            eta, i = lr[first + j], inverse_batch[first + j]
            spread, feedback = exposure * losses[j], i * eta * eta * exposure + TRICKLE
            feedback += emphasis[first + j - 1]  # Before the first step, p is never read.
            descent = overshoot = exposure = 0.0
            for k in range(count):
                x = eta * lam[k]
                pull = p[k] * states[j, k] * lam[k]
                descent += pull
                overshoot += pull * lam[k]
                p[k] = (1 - x * (2 - (1 + i) * x)) * p[k] + feedback
                exposure += p[k] * gain[k]
            t = first + j
            curvature[t] = 2 * ((1 + i) * overshoot + i * spread)
            by_lr[t] = eta * curvature[t] - 2 * descent
            by_inverse_batch[t] = eta * eta * (overshoot + spread)
    return value, by_lr, curvature, by_inverse_batch
