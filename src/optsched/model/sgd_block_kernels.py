"""The SGD recursion over a block of n equal steps at once, and its adjoint.

One step of `sgd_kernels` is u ← u + e u + f L, with

    e = −2ηλ + (1 + i) η²λ²        f = i η² λ²

Modes meet only through the total loss L. Hold L at its own mean over the block, and each mode
is a geometric series. With P(n) = Σ_{j<n} (1 + e)^j and Q(n) = Σ_{j<n} P(j):

    u after the block = u + P (e u + f L)
    Σ u over the block = P u + Q f L
    n L = n σ² + Σ_k (P u + Q f L),  which is solved for L.

The only error is from the change of L within a block. It is of second order, and zero for a
single step. `lengths` holds n for each block. The other names are those of `sgd_kernels`.
"""

import numpy as np

from optsched.files.jit import kernel
from optsched.model.sgd_kernels import final_only
from optsched.schedules.schedule import Counts, Floats


@kernel
def _series(lam: Floats, eta: float, i: float, n: int, e: Floats, p: Floats, q: Floats) -> None:
    """Fill in e, P(n) and Q(n), by doubling along the binary digits of n.

    Working with e, and never 1 + e, keeps ηλ = 1e-18 from being rounded away.
    """
    for k in range(len(lam)):
        x = eta * lam[k]
        e[k], p[k], q[k] = x * ((1 + i) * x - 2), 1.0, 0.0
    for digit in range(_top_digit(n) - 1, -1, -1):
        odd = float(n >> digit & 1)
        for k in range(len(lam)):
            p2, q2 = p[k] * (2 + e[k] * p[k]), 2 * q[k] + p[k] * p[k]
            p[k], q[k] = p2 + odd * (1 + e[k] * p2), q2 + odd * p2


@kernel
def _slopes(e: Floats, n: int, p: Floats, dp: Floats, dq: Floats) -> None:
    """Fill in dP/de and dQ/de, by differentiating `_series`. `p` is scratch space."""
    for k in range(len(e)):
        p[k], dp[k], dq[k] = 1.0, 0.0, 0.0
    for digit in range(_top_digit(n) - 1, -1, -1):
        odd = float(n >> digit & 1)
        for k in range(len(e)):
            p2 = p[k] * (2 + e[k] * p[k])
            dp2, dq2 = 2 * dp[k] * (1 + e[k] * p[k]) + p[k] * p[k], 2 * (dq[k] + p[k] * dp[k])
            p[k] = p2 + odd * (1 + e[k] * p2)
            dp[k], dq[k] = dp2 + odd * (p2 + e[k] * dp2), dq2 + odd * dp2


@kernel
def _top_digit(n: int) -> int:
    digit = 0
    while n >> digit > 1:
        digit += 1
    return digit


@kernel
def _block(
    gain: Floats, floor: float, noise: float, n: int, series: Floats, u: Floats, after: Floats
) -> tuple[float, float]:
    """Write u `after` the block. Returns the mean L, or inf if it has none, and n − Σ Q f.

    `noise` is i η², and `series` holds e, P and Q.
    """
    carried = fed_back = 0.0
    for k in range(len(u)):
        carried += series[1, k] * u[k]
        fed_back += series[2, k] * gain[k]
    margin = n - noise * fed_back
    if not (margin > 0 and carried >= 0):
        return np.inf, margin
    mean = (n * floor + carried) / margin
    for k in range(len(u)):
        after[k] = u[k] + series[1, k] * (series[0, k] * u[k] + noise * mean * gain[k])
    return mean, margin


def adjoint(
    lam: Floats,
    gain: Floats,
    floor: float,
    lr: Floats,
    inverse_batch: Floats,
    start: Floats,
    lengths: Counts,
    backward: bool,
    emphasis: Floats | None = None,
) -> tuple[float, Floats, Floats, Floats]:
    """The final excess loss, then for each block ∂/∂η, ∂²/∂η² within its steps, and ∂/∂(1/m).

    Without `backward`, only the loss is computed. `emphasis` is that of `sgd_kernels.adjoint`.
    """
    emphasis = final_only(len(lr)) if emphasis is None else emphasis
    return _adjoint(lam, gain, floor, lr, inverse_batch, start, lengths, backward, emphasis)


@kernel
def _adjoint(
    lam: Floats,
    gain: Floats,
    floor: float,
    lr: Floats,
    inverse_batch: Floats,
    start: Floats,
    lengths: Counts,
    backward: bool,
    emphasis: Floats,
) -> tuple[float, Floats, Floats, Floats]:
    blocks, count = len(lr), len(lam)
    by_lr, curvature, by_inverse_batch = np.zeros(blocks), np.zeros(blocks), np.zeros(blocks)
    states, series = np.empty((blocks + 1, count)), np.empty((blocks, 3, count))
    means, margins, value = np.empty(blocks), np.empty(blocks), 0.0
    for k in range(count):
        states[0, k] = start[k]
    for t in range(blocks):
        eta, i, n = lr[t], inverse_batch[t], lengths[t]
        _series(lam, eta, i, n, series[t, 0], series[t, 1], series[t, 2])
        means[t], margins[t] = _block(
            gain, floor, i * eta * eta, n, series[t], states[t], states[t + 1]
        )
        if not means[t] < np.inf:
            return np.inf, by_lr, curvature, by_inverse_batch
        if emphasis[t]:
            value += emphasis[t] * states[t + 1].sum()

    # `weight` is the derivative of the objective by each mode's u after the block.
    weight, scratch, dp, dq = np.zeros(count), np.empty(count), np.empty(count), np.empty(count)
    for t in range(blocks - 1 if backward else -1, -1, -1):
        eta, i, u = lr[t], inverse_batch[t], states[t]
        e, p, q = series[t, 0], series[t, 1], series[t, 2]
        _slopes(e, lengths[t], scratch, dp, dq)
        exposure = 0.0
        for k in range(count):
            weight[k] += emphasis[t]
            exposure += weight[k] * p[k] * gain[k]
        by_sum = i * eta * eta * exposure / margins[t]
        descent = overshoot = 0.0
        for k in range(count):
            fed = i * eta * eta * gain[k] * means[t]
            by_e = weight[k] * (p[k] * u[k] + dp[k] * (e[k] * u[k] + fed))
            by_e += by_sum * (dp[k] * u[k] + dq[k] * fed)
            descent += by_e * lam[k]
            overshoot += by_e * lam[k] * lam[k]
            exposure += by_sum * q[k] * gain[k]
        for k in range(count):
            weight[k] += p[k] * (e[k] * weight[k] + by_sum)
        spread = exposure * means[t]
        curvature[t] = 2 * ((1 + i) * overshoot + i * spread)
        by_lr[t] = eta * curvature[t] - 2 * descent
        by_inverse_batch[t] = eta * eta * (overshoot + spread)
    return value, by_lr, curvature, by_inverse_batch


@kernel
def advance(
    lam: Floats,
    gain: Floats,
    floor: float,
    lr: Floats,
    inverse_batch: Floats,
    start: Floats,
    lengths: Counts,
    longest: Counts,
    ratio: float,
    ceiling: float,
) -> tuple[Floats, int]:
    """The excess loss at the edges of rows, and the step at which it passes `ceiling`, or −1.

    A row is cut into blocks of at most its `longest`. A block is halved until it spans at most
    `ratio` of the remaining steps, and the total loss changes by at most `ratio` within it.
    """
    u, after, series = start.copy(), start.copy(), np.empty((3, len(lam)))
    excess = np.zeros(len(lr) + 1)
    now = excess[0] = start.sum()
    steps, done, trial = lengths.sum(), 0, 1
    for row in range(len(lr)):
        eta, i, end, known = lr[row], inverse_batch[row], done + lengths[row], 0
        while done < end:
            n = max(min(trial, end - done, longest[row], int(ratio * (steps - done))), 1)
            if n != known:
                _series(lam, eta, i, n, series[0], series[1], series[2])
                known = n
            mean = _block(gain, floor, i * eta * eta, n, series, u, after)[0]
            then = after.sum() if mean < np.inf else np.inf
            if n > 1 and not max(abs(then - now), abs(mean - floor - now)) <= ratio * (now + floor):
                trial = n // 2
            elif then <= ceiling:
                u, after, now, done, trial = after, u, then, done + n, max(trial, 2 * n)
            else:
                return excess, done
        excess[row + 1] = now
    return excess, -1
