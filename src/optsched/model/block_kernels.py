"""Advance the discrete recursions by 2^n equal steps at once, and the adjoint of that.

Modes meet only through the total loss L that drives their noise. Holding L at its own mean over
the block, each mode follows a small linear map: on d moments (1 for SGD, 3 with momentum), with
L as an extra column and the running sum of the mode's loss as an extra row. Squaring that map n
times is exact, and the mean of L then solves one linear equation. So the only error is from the
change of L within a block: it is of second order, and zero for a single step.

`maps[n]` holds the map for 2^n steps less the identity, which keeps η λ = 1e-18 from being
rounded away. The other names are those of `sgd_kernels` and `momentum_kernels`.
"""

import numpy as np

from optsched.files.jit import kernel
from optsched.schedules.schedule import Counts, Floats

# Constants are passed as np.int64, or numba would compile a copy of the callee for each.
Index = int | np.int64

_LEVELS = 31


@kernel
def _one_step(maps: Floats, lam: Floats, gain: Floats, eta: float, i: float, beta: float) -> None:
    if maps.shape[1] == 2:
        for k in range(len(lam)):
            x = eta * lam[k]
            maps[0, 0, 0, k] = x * ((1 + i) * x - 2)
            maps[0, 0, 1, k] = i * eta * eta * gain[k]
        return
    alpha = 1 - beta
    for k in range(len(lam)):
        push = beta * lam[k]
        s0, s1, s2 = (1 + i) * push * push, 2 * alpha * push, alpha * alpha
        s3 = i * beta * beta * gain[k]
        maps[0, 0, 0, k] = eta * (eta * s0 - 2 * push)
        maps[0, 0, 1, k] = eta * (eta * s1 - 2 * alpha)
        maps[0, 0, 2, k] = eta * eta * s2
        maps[0, 0, 3, k] = eta * eta * s3
        maps[0, 1, 0, k] = push - eta * s0
        maps[0, 1, 1, k] = -beta - eta * s1
        maps[0, 1, 2, k] = -eta * s2
        maps[0, 1, 3, k] = -eta * s3
        maps[0, 2, 0, k] = s0
        maps[0, 2, 1, k] = s1
        maps[0, 2, 2, k] = -beta * (1 + alpha)
        maps[0, 2, 3, k] = s3


@kernel
def _one_step_adjoint(
    bar: Floats, lam: Floats, gain: Floats, eta: float, i: float, beta: float
) -> tuple[float, float, float]:
    """SGD: ∂/∂η, the part of ∂²/∂η² within a step, and ∂/∂(1/m). Momentum: ∂/∂η, ∂/∂β and 0."""
    if bar.shape[1] == 2:
        descent = overshoot = spread = 0.0
        for k in range(len(lam)):
            descent += bar[0, 0, 0, k] * lam[k]
            overshoot += bar[0, 0, 0, k] * lam[k] * lam[k]
            spread += bar[0, 0, 1, k] * gain[k]
        curvature = 2 * ((1 + i) * overshoot + i * spread)
        return eta * curvature - 2 * descent, curvature, eta * eta * (overshoot + spread)
    alpha = 1 - beta
    by_lr = by_beta = 0.0
    for j in range(4):
        for k in range(len(lam)):
            x = lam[k]
            # Column j's coefficients in r₁ and s₁, and their derivatives by β.
            if j == 0:
                r, dr, ds = beta * x, x, 2 * beta * (1 + i) * x * x
                s = beta * ds / 2
            elif j == 1:
                r, dr, s, ds = alpha, -1.0, 2 * alpha * beta * x, 2 * (alpha - beta) * x
            elif j == 2:
                r, dr, s, ds = 0.0, 0.0, alpha * alpha, -2 * alpha
            else:
                r, dr, s, ds = 0.0, 0.0, i * beta * beta * gain[k], 2 * i * beta * gain[k]
            pc, pr, ps = bar[0, 0, j, k], bar[0, 1, j, k], bar[0, 2, j, k]
            by_lr += 2 * pc * (eta * s - r) - pr * s
            by_beta += (pr - 2 * eta * pc) * dr + (ps + eta * (eta * pc - pr)) * ds
    return by_lr, by_beta, 0.0


@kernel
def _square(maps: Floats, known: Index, wanted: int) -> None:
    size, count = maps.shape[1], maps.shape[3]
    for n in range(known, wanted):
        for i in range(size):
            for j in range(size):
                if size == 2:
                    for k in range(count):
                        maps[n + 1, i, j, k] = (
                            2 * maps[n, i, j, k] + maps[n, i, 0, k] * maps[n, 0, j, k]
                        )
                else:
                    for k in range(count):
                        maps[n + 1, i, j, k] = (
                            2 * maps[n, i, j, k]
                            + maps[n, i, 0, k] * maps[n, 0, j, k]
                            + maps[n, i, 1, k] * maps[n, 1, j, k]
                            + maps[n, i, 2, k] * maps[n, 2, j, k]
                        )


@kernel
def _square_adjoint(maps: Floats, bar: Floats, level: int) -> None:
    size, count = maps.shape[1], maps.shape[3]
    for n in range(level - 1, -1, -1):
        if size == 2:  # Only the first row of the one-step map depends on the controls.
            for k in range(count):
                bar[n, 0, 0, k] = (
                    2 * bar[n + 1, 0, 0, k] * (1 + maps[n, 0, 0, k])
                    + bar[n + 1, 0, 1, k] * maps[n, 0, 1, k]
                    + bar[n + 1, 1, 0, k] * maps[n, 1, 0, k]
                )
            for i in range(2):
                for k in range(count):
                    bar[n, i, 1 - i, k] = (
                        bar[n + 1, i, 1 - i, k] * (2 + maps[n, 0, 0, k])
                        + bar[n + 1, 1, 1, k] * maps[n, 1 - i, i, k]
                    )
            for k in range(count):
                bar[n, 1, 1, k] = 2 * bar[n + 1, 1, 1, k]
            continue
        for i in range(4):
            for j in range(4):
                left, right = 1.0 * (j < 3), 1.0 * (i < 3)
                for k in range(count):
                    total = 2 * bar[n + 1, i, j, k]
                    for inner in range(4):
                        total += left * bar[n + 1, i, inner, k] * maps[n, j, inner, k]
                        total += right * bar[n + 1, inner, j, k] * maps[n, inner, i, k]
                    bar[n, i, j, k] = total


@kernel
def _apply(maps: Floats, level: int, floor: float, states: Floats, old: Index, new: Index) -> float:
    """Write `states[new]`, and return the block's mean total loss: inf if there is none."""
    moments, count = states.shape[1], states.shape[2]
    carried = fed_back = 0.0
    for j in range(moments):
        for k in range(count):
            carried += maps[level, moments, j, k] * states[old, j, k]
    for k in range(count):
        fed_back += maps[level, moments, moments, k]
    length = float(1 << level)
    if not (fed_back < length and carried >= 0):
        return np.inf
    mean = (length * floor + carried) / (length - fed_back)
    for i in range(moments):
        for k in range(count):
            states[new, i, k] = states[old, i, k] + maps[level, i, moments, k] * mean
        for j in range(moments):
            for k in range(count):
                states[new, i, k] += maps[level, i, j, k] * states[old, j, k]
    return mean


@kernel
def _prepare(start: Floats, moments: int, slots: Index) -> tuple[Floats, Floats]:
    maps = np.zeros((_LEVELS, moments + 1, moments + 1, len(start)))
    states = np.zeros((slots, moments, len(start)))
    for k in range(len(start)):
        maps[0, moments, 0, k] = 1.0
        states[0, 0, k] = start[k]
    return maps, states


@kernel
def _log2(value: float) -> int:
    level = 0
    while 2 << level <= value:
        level += 1
    return level


@kernel
def adjoint(
    lam: Floats,
    gain: Floats,
    floor: float,
    lr: Floats,
    inverse_batch: Floats,
    betas: Floats,
    start: Floats,
    lengths: Counts,
    moments: int,
    backward: bool,
) -> tuple[float, Floats]:
    """The final excess loss after blocks whose lengths are powers of two, and its derivatives."""
    blocks, count = len(lr), len(lam)
    maps, states = _prepare(start, moments, blocks + 1)
    means, derivatives = np.empty(blocks), np.zeros((3, blocks))
    for t in range(blocks):
        level = _log2(float(lengths[t]))
        _one_step(maps, lam, gain, lr[t], inverse_batch[t], betas[t])
        _square(maps, np.int64(0), level)
        means[t] = _apply(maps, level, floor, states, t, t + 1)
        if not means[t] < np.inf:
            return np.inf, derivatives
    bar, p, earlier = np.zeros_like(maps), np.zeros((moments + 1, count)), np.zeros((3, count))
    p[0] = 1.0
    for t in range(blocks - 1 if backward else -1, -1, -1):
        level = _log2(float(lengths[t]))
        _one_step(maps, lam, gain, lr[t], inverse_batch[t], betas[t])
        _square(maps, np.int64(0), level)
        by_mean = fed_back = 0.0
        for i in range(moments):
            for k in range(count):
                by_mean += p[i, k] * maps[level, i, moments, k]
        for k in range(count):
            fed_back += maps[level, moments, moments, k]
        by_sum, mean = by_mean / (lengths[t] - fed_back), means[t]
        for k in range(count):
            p[moments, k] = by_sum
        for i in range(moments + 1):
            for k in range(count):
                bar[level, i, moments, k] = p[i, k] * mean
            for j in range(moments):
                for k in range(count):
                    bar[level, i, j, k] = p[i, k] * states[t, j, k]
                    earlier[j, k] += p[i, k] * maps[level, i, j, k]
        for j in range(moments):
            for k in range(count):
                p[j, k] += earlier[j, k]
                earlier[j, k] = 0.0
        _square_adjoint(maps, bar, level)
        derivatives[0, t], derivatives[1, t], derivatives[2, t] = _one_step_adjoint(
            bar, lam, gain, lr[t], inverse_batch[t], betas[t]
        )
    return states[blocks, 0].sum(), derivatives


@kernel
def advance(
    lam: Floats,
    gain: Floats,
    floor: float,
    lr: Floats,
    inverse_batch: Floats,
    betas: Floats,
    start: Floats,
    lengths: Counts,
    moments: int,
    ratio: float,
    ceiling: float,
) -> tuple[Floats, int]:
    """The excess loss at the edges of rows of any length, and the step that passes `ceiling`.

    That step is −1 if there is none. A block is halved until it spans at most `ratio` of the
    remaining steps, and the total loss changes by at most `ratio` within it.
    """
    maps, states = _prepare(start, moments, np.int64(2))
    excess = np.zeros(len(lr) + 1)
    now = excess[0] = start.sum()
    steps, done, level, slot = lengths.sum(), 0, 0, np.int64(0)
    for row in range(len(lr)):
        _one_step(maps, lam, gain, lr[row], inverse_batch[row], betas[row])
        known, end = np.int64(0), done + lengths[row]
        while done < end:
            level = min(level, _log2(min(float(end - done), ratio * (steps - done))))
            _square(maps, known, level)
            known = max(known, np.int64(level))
            mean = _apply(maps, level, floor, states, slot, 1 - slot)
            after = states[1 - slot, 0].sum() if mean < np.inf else np.inf
            change = max(abs(after - now), abs(mean - floor - now))
            if level > 0 and not change <= ratio * (now + floor):
                level -= 1
                continue
            if not after <= ceiling:
                return excess, done
            done, level, slot, now = done + (1 << level), level + 1, 1 - slot, after
        excess[row + 1] = now
    return excess, -1
