"""The three-moment recursion of SGD with momentum, a step at a time, and its adjoint.

With Δ = w* − w, a mode's state before step t is c = λ⟨Δ_t²⟩, r = λ⟨Δ_t v_{t−1}⟩ and
s = λ⟨v_{t−1}²⟩. With α = 1 − β, i = 1/m and the total loss L = Σ c + σ²:

    r₁ = α r + β λ c
    s₁ = α² s + 2αβ λ r + β² ((1 + i) λ² c + i λ² L)
    c, r, s ← c − 2η r₁ + η² s₁,  r₁ − η s₁,  s₁

`betas` holds β for each step. The other names are those of `sgd_kernels`.
"""

import numpy as np

from optsched.files.jit import kernel
from optsched.model.precision import TRICKLE
from optsched.schedules.schedule import Floats


@kernel
def _moments(
    lam: float, noise: float, beta: float, i: float, c: float, r: float, s: float
) -> tuple[float, float]:
    """r₁ and s₁. `noise` is the last term of s₁."""
    alpha, push = 1 - beta, beta * lam
    r1 = alpha * r + push * c
    return r1, alpha * (alpha * s + 2 * push * r) + (1 + i) * push * push * c + noise + TRICKLE


@kernel
def advance(
    lam: Floats,
    gain: Floats,
    floor: float,
    lr: Floats,
    inverse_batch: Floats,
    betas: Floats,
    start: Floats,
    history: Floats,
) -> Floats:
    """The excess loss before each step and after the last. States fill `history`."""
    count = len(lam)
    c, r, s = start.copy(), np.zeros(count), np.zeros(count)
    excess = np.empty(len(lr) + 1)
    total = excess[0] = c.sum()
    for t in range(len(lr)):
        if t < len(history):
            for k in range(count):
                history[t, 0, k], history[t, 1, k], history[t, 2, k] = c[k], r[k], s[k]
        eta, beta, i = lr[t], betas[t], inverse_batch[t]
        noise = i * beta * beta * (total + floor)
        total = 0.0
        for k in range(count):
            r1, s1 = _moments(lam[k], noise * gain[k], beta, i, c[k], r[k], s[k])
            c[k] += eta * (eta * s1 - 2 * r1)
            r[k], s[k] = r1 - eta * s1, s1
            total += c[k]
        excess[t + 1] = total
    return excess


@kernel
def adjoint(
    lam: Floats,
    gain: Floats,
    floor: float,
    lr: Floats,
    inverse_batch: Floats,
    betas: Floats,
    start: Floats,
) -> tuple[float, Floats, Floats]:
    """The final excess loss, then ∂/∂η and ∂/∂β for each step.

    pc, pr and ps are the derivatives of the final loss by c, r and s after a step.
    """
    steps, count = len(lr), len(lam)
    history = np.empty((steps, 3, count))
    excess = advance(lam, gain, floor, lr, inverse_batch, betas, start, history)
    by_lr, by_beta = np.empty(steps), np.empty(steps)
    pc, pr, ps = np.ones(count), np.zeros(count), np.zeros(count)
    feedback = 0.0
    for t in range(steps - 1, -1, -1):
        eta, beta, i = lr[t], betas[t], inverse_batch[t]
        alpha, loss = 1 - beta, excess[t] + floor
        lr_slope = beta_slope = exposure = 0.0
        for k in range(count):
            c, r, s, x = history[t, 0, k], history[t, 1, k], history[t, 2, k], lam[k]
            r1, s1 = _moments(x, i * beta * beta * loss * gain[k], beta, i, c, r, s)
            p = pc[k] + feedback
            pr1, ps1 = pr[k] - 2 * eta * p, ps[k] + eta * (eta * p - pr[k])
            lr_slope += 2 * p * (eta * s1 - r1) - pr[k] * s1
            beta_slope += pr1 * (x * c - r) + 2 * ps1 * (
                (alpha - beta) * x * r - alpha * s + beta * (1 + i) * x * x * c
            )
            exposure += ps1 * gain[k]
            pc[k] = p + beta * x * (pr1 + ps1 * beta * x * (1 + i))
            pr[k] = alpha * (pr1 + 2 * beta * x * ps1)
            ps[k] = alpha * alpha * ps1
        feedback = i * beta * beta * exposure
        by_lr[t] = lr_slope
        by_beta[t] = beta_slope + 2 * i * beta * loss * exposure
    return excess[-1], by_lr, by_beta
