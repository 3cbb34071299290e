"""The recursion of two states over a block of 2^n equal steps at once, and its adjoint.

Call the three moments c, r and s, and hold the total loss L at its own mean over the block. One
step of `moment_kernels` is then a linear map D on each mode, from (c, r, s, L) to the change in
(c, r, s, Σc), where Σc is the running sum of the mode's loss. Twice as many steps have the map

    D ← 2D + D D,   with the product taken over c, r and s,

and the mean of L solves one linear equation, as in `sgd_block_kernels`. D holds the change, and
not the new value, which keeps ηλ = 1e-18 from being rounded away.

With a long memory the fast modes ring, and the loss depends on the phase at which each block
ends. That covers it in ripples, which trap a search. So a search can ask for at most a few
`squarings`, starting from an implicit step over h steps,

    D ← (1 − hD)⁻¹ − 1,

which follows slow changes and averages fast ringing away.

Modes are grouped in tiles of a fixed width. With every offset known, the compiler keeps a map in
SIMD registers, which makes a squaring several times faster than on plain arrays. The arguments
are those of `moment_kernels` and `sgd_block_kernels`.
"""

from typing import Any

import numpy as np

from optsched.files.jit import kernel
from optsched.schedules.schedule import Counts, Floats

_WIDTH = 16
_C, _R, _S = 0, 1, 2
_L = _SUM = 3  # The last column, and the last row.
LEVELS = 31  # 2^30 is the longest block in 10⁹ steps.

_MODES = np.dtype([("lam", "f8", (_WIDTH,)), ("gain", "f8", (_WIDTH,))])
# D; G, the derivatives of the loss by D; and space for G Dᵀ, whose last column stays 0.
_MAP = np.dtype([(name, "f8", (4, 4, _WIDTH)) for name in ("map", "by_map", "scratch")])
_MOMENTS = np.dtype([("entries", "f8", (3, _WIDTH))])
Tile = Any  # A record of one of these types.
Tiles = Any  # An array of them.
Triple = tuple[float, float, float]


@kernel
def _one_step(modes: Tile, update: Floats, inverse: float, tile: Tile) -> None:
    """M − 1 has the rows (a, b) and (e, f). Nothing is taken from 1, so nothing cancels."""
    d, ((a0, b, n0), (e0, f, n1)) = tile.map, _entries(update)
    for k in range(_WIDTH):
        lam = modes.lam[k]
        a, e, own, shared = a0 + lam * n0, e0 + lam * n1, lam * lam, modes.gain[k]
        cc, cr, cs = inverse * n0 * n0, inverse * n0 * n1, inverse * n1 * n1
        rows = (
            (a * (2 + a) + cc * own, 2 * b * (1 + a), b * b, cc * shared),
            (e * (1 + a) + cr * own, a + f + a * f + b * e, b * (1 + f), cr * shared),
            (e * e + cs * own, 2 * e * (1 + f), f * (2 + f), cs * shared),
            (1.0, 0.0, 0.0, 0.0),
        )
        for i in range(4):
            for j in range(4):
                d[i, j, k] = rows[i][j]


@kernel
def _one_step_adjoint(
    modes: Tile, update: Floats, inverse: float, tile: Tile, by_update: Floats
) -> float:
    """Add to `by_update`, and return ∂/∂(1/m), from the derivatives by `_one_step`'s entries."""
    g, ((a0, b, n0), (e0, f, n1)) = tile.by_map, _entries(update)
    by_a = by_b = by_e = by_f = by_n0 = by_n1 = by_cc = by_cr = by_cs = 0.0
    for k in range(_WIDTH):
        lam, own, shared = modes.lam[k], modes.lam[k] ** 2, modes.gain[k]
        a, e, f1 = 1 + a0 + lam * n0, e0 + lam * n1, 1 + f
        one_a = 2 * (a * g[_C, _C, k] + b * g[_C, _R, k]) + e * g[_R, _C, k] + f1 * g[_R, _R, k]
        one_e = 2 * (e * g[_S, _C, k] + f1 * g[_S, _R, k]) + a * g[_R, _C, k] + b * g[_R, _R, k]
        by_b += 2 * (a * g[_C, _R, k] + b * g[_C, _S, k]) + e * g[_R, _R, k] + f1 * g[_R, _S, k]
        by_f += 2 * (e * g[_S, _R, k] + f1 * g[_S, _S, k]) + a * g[_R, _R, k] + b * g[_R, _S, k]
        by_a, by_n0 = by_a + one_a, by_n0 + lam * one_a
        by_e, by_n1 = by_e + one_e, by_n1 + lam * one_e
        by_cc += own * g[_C, _C, k] + shared * g[_C, _L, k]
        by_cr += own * g[_R, _C, k] + shared * g[_R, _L, k]
        by_cs += own * g[_S, _C, k] + shared * g[_S, _L, k]
    by_n0 += inverse * (2 * n0 * by_cc + n1 * by_cr)
    by_n1 += inverse * (2 * n1 * by_cs + n0 * by_cr)
    slopes = (by_a, by_b, by_n0), (by_e, by_f, by_n1)
    for i in range(2):
        for j in range(3):
            by_update[i, j] += slopes[i][j]
    return n0 * n0 * by_cc + n0 * n1 * by_cr + n1 * n1 * by_cs


@kernel
def _entries(update: Floats) -> tuple[Triple, Triple]:
    return (update[0, 0], update[0, 1], update[0, 2]), (update[1, 0], update[1, 1], update[1, 2])


@kernel
def _square(tile: Tile, times: int | np.int64) -> None:
    """D ← 2D + D D. A literal `times` would make numba compile a copy for that value."""
    d = tile.map
    for _ in range(times):
        for k in range(_WIDTH):
            old = (
                (d[0, 0, k], d[0, 1, k], d[0, 2, k], d[0, 3, k]),
                (d[1, 0, k], d[1, 1, k], d[1, 2, k], d[1, 3, k]),
                (d[2, 0, k], d[2, 1, k], d[2, 2, k], d[2, 3, k]),
                (d[3, 0, k], d[3, 1, k], d[3, 2, k], d[3, 3, k]),
            )
            for i in range(4):
                for j in range(4):
                    product = old[i][0] * old[0][j] + old[i][1] * old[1][j] + old[i][2] * old[2][j]
                    d[i, j, k] = 2 * old[i][j] + product


@kernel
def _square_adjoint(tile: Tile) -> None:
    """G ← 2G + G Dᵀ + Dᵀ G, which turns derivatives by D's square into derivatives by D.

    As in the squaring, D's row for Σc and its column for L take no part as inner indices. Each
    product has its own loop, as the compiler vectorises no larger one.
    """
    d, g, g_dt = tile.map, tile.by_map, tile.scratch
    for k in range(_WIDTH):
        for i in range(4):
            g0, g1, g2, g3 = g[i, 0, k], g[i, 1, k], g[i, 2, k], g[i, 3, k]
            for j in range(3):
                g_dt[i, j, k] = (
                    g0 * d[j, 0, k] + g1 * d[j, 1, k] + g2 * d[j, 2, k] + g3 * d[j, 3, k]
                )
    for k in range(_WIDTH):
        for j in range(4):
            h = g[0, j, k], g[1, j, k], g[2, j, k], g[3, j, k]
            for i in range(3):
                dt_g = h[0] * d[0, i, k] + h[1] * d[1, i, k] + h[2] * d[2, i, k] + h[3] * d[3, i, k]
                g[i, j, k] = 2 * h[i] + g_dt[i, j, k] + dt_g
            g[_SUM, j, k] = 2 * h[_SUM] + g_dt[_SUM, j, k]


@kernel
def _implicit_step(tile: Tile, h: float) -> None:
    """D ← (1 − hD)⁻¹ hD, by Cramer's rule."""
    d = tile.map
    for k in range(_WIDTH):
        a0 = 1 - h * d[0, 0, k], -h * d[0, 1, k], -h * d[0, 2, k]
        a1 = -h * d[1, 0, k], 1 - h * d[1, 1, k], -h * d[1, 2, k]
        a2 = -h * d[2, 0, k], -h * d[2, 1, k], 1 - h * d[2, 2, k]
        # The columns of the inverse, times the determinant.
        b0, b1, b2 = _cross(a1, a2), _cross(a2, a0), _cross(a0, a1)
        scale = h / (a0[0] * b0[0] + a0[1] * b0[1] + a0[2] * b0[2])
        for j in range(4):
            c, r, s = d[_C, j, k], d[_R, j, k], d[_S, j, k]
            d[_C, j, k] = scale * (b0[0] * c + b1[0] * r + b2[0] * s)
            d[_R, j, k] = scale * (b0[1] * c + b1[1] * r + b2[1] * s)
            d[_S, j, k] = scale * (b0[2] * c + b1[2] * r + b2[2] * s)
            d[_SUM, j, k] = h * (d[_SUM, j, k] + d[_C, j, k])


@kernel
def _cross(u: Triple, v: Triple) -> Triple:
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


@kernel
def _implicit_step_adjoint(tile: Tile, h: float) -> None:
    """G ← h (1 + Dᵀ) G (1 + Dᵀ), where D is the result of `_implicit_step`."""
    d, g = tile.map, tile.by_map
    for k in range(_WIDTH):
        for i in range(4):
            g0, g1, g2, g3 = g[i, 0, k], g[i, 1, k], g[i, 2, k], g[i, 3, k]
            for j in range(3):
                g[i, j, k] += g0 * d[j, 0, k] + g1 * d[j, 1, k] + g2 * d[j, 2, k] + g3 * d[j, 3, k]
    for k in range(_WIDTH):
        for j in range(4):
            g0, g1, g2, g3 = h * g[0, j, k], h * g[1, j, k], h * g[2, j, k], h * g[3, j, k]
            for i in range(3):
                dt_g = g0 * d[0, i, k] + g1 * d[1, i, k] + g2 * d[2, i, k] + g3 * d[3, i, k]
                g[i, j, k] = h * g[i, j, k] + dt_g
            g[_SUM, j, k] = g3


@kernel
def _copy(source: Tile, target: Tile) -> None:
    for i in range(4):
        for j in range(4):
            for k in range(_WIDTH):
                target.map[i, j, k] = source.map[i, j, k]


@kernel
def _block(maps: Tiles, floor: float, n: int, old: Tiles, new: Tiles) -> tuple[float, float, float]:
    """Write the `new` moments. Returns the excess loss, the mean L, and n less L's feedback.

    Both losses are inf if L has no mean.
    """
    carried = fed_back = excess = 0.0
    for tile in range(len(maps)):
        d, x = maps[tile].map, old[tile].entries
        for k in range(_WIDTH):
            for j in range(3):
                carried += d[_SUM, j, k] * x[j, k]
            fed_back += d[_SUM, _L, k]
    margin = n - fed_back
    if not (margin > 0 and carried >= 0):
        return np.inf, np.inf, margin
    mean = (n * floor + carried) / margin
    for tile in range(len(maps)):
        d, x, y = maps[tile].map, old[tile].entries, new[tile].entries
        for k in range(_WIDTH):
            c, r, s = x[_C, k], x[_R, k], x[_S, k]
            for i in range(3):
                change = d[i, _C, k] * c + d[i, _R, k] * r + d[i, _S, k] * s + d[i, _L, k] * mean
                y[i, k] = x[i, k] + change
        for k in range(_WIDTH):
            excess += y[_C, k]
    return excess, mean, margin


@kernel
def _tiled(lam: Floats, gain: Floats, start: Floats) -> tuple[Tiles, Tiles]:
    """The modes and their first moments in tiles, the last filled up with empty modes."""
    count = -(-len(lam) // _WIDTH)
    modes, moments = np.zeros(count, _MODES), np.zeros(count, _MOMENTS)
    for mode in range(len(lam)):
        tile, k = mode // _WIDTH, mode % _WIDTH
        modes[tile].lam[k], modes[tile].gain[k] = lam[mode], gain[mode]
        moments[tile].entries[_C, k] = start[mode]
    return modes, moments


@kernel
def _level(length: int) -> int:
    """The n of the longest block of 2^n steps within `length`."""
    level = 0
    while 2 << level <= length:
        level += 1
    return level


@kernel
def _levels(length: int, squarings: int) -> tuple[int, int]:
    """How many of a block's doublings the implicit step makes, and how many are squarings."""
    level = _level(length)
    return max(level - squarings, 0), min(level, squarings)


@kernel
def adjoint(
    lam: Floats,
    gain: Floats,
    floor: float,
    updates: Floats,
    inverse_batch: Floats,
    start: Floats,
    emphasis: Floats,
    last_emphasis: float,
    lengths: Counts,
    squarings: int,
    backward: bool,
) -> tuple[float, Floats, Floats]:
    """As `moment_kernels.adjoint`, for blocks whose `lengths` are powers of two.

    Without `backward`, only the objective is computed.
    """
    modes, first = _tiled(lam, gain, start)
    blocks, tiles = len(updates), len(modes)
    by_updates, by_inverse_batch = np.zeros_like(updates), np.zeros(blocks)
    maps, states = np.zeros(tiles, _MAP), np.empty((blocks + 1, tiles), _MOMENTS)
    responses = np.empty((blocks, tiles), _MOMENTS)  # Each block's column for L.
    means, margins, value = np.empty(blocks), np.empty(blocks), 0.0
    for tile in range(tiles):
        states[0, tile] = first[tile]
    for t in range(blocks):
        implicit, squared = _levels(lengths[t], squarings)
        for tile in range(tiles):
            _one_step(modes[tile], updates[t], inverse_batch[t], maps[tile])
            if implicit:
                _implicit_step(maps[tile], 2.0**implicit)
            _square(maps[tile], squared)
            for i in range(3):
                for k in range(_WIDTH):
                    responses[t, tile].entries[i, k] = maps[tile].map[i, _L, k]
        excess, means[t], margins[t] = _block(maps, floor, lengths[t], states[t], states[t + 1])
        if not excess < np.inf:
            return np.inf, by_updates, by_inverse_batch
        value += emphasis[t] * excess
    value += last_emphasis * _last_loss(states[blocks])

    # `weights` are the derivatives of the objective by the moments after the block.
    weights = np.zeros(tiles, _MOMENTS)
    for tile in range(tiles):
        for k in range(_WIDTH):
            weights[tile].entries[_S, k] = last_emphasis
    for t in range(blocks - 1 if backward else -1, -1, -1):
        by_mean = 0.0
        for tile in range(tiles):
            for k in range(_WIDTH):
                weights[tile].entries[_C, k] += emphasis[t]
            for i in range(3):
                for k in range(_WIDTH):
                    by_mean += weights[tile].entries[i, k] * responses[t, tile].entries[i, k]
        for tile in range(tiles):
            by_inverse_batch[t] += _block_adjoint(
                modes[tile],
                (updates[t], inverse_batch[t], by_updates[t]),
                _levels(lengths[t], squarings),
                (states[t, tile], means[t]),
                (weights[tile], by_mean / margins[t]),
                maps[tile],
            )
    return value, by_updates, by_inverse_batch


@kernel
def _last_loss(moments: Tiles) -> float:
    total = 0.0
    for tile in range(len(moments)):
        for k in range(_WIDTH):
            total += moments[tile].entries[_S, k]
    return total


@kernel
def _block_adjoint(
    modes: Tile,
    controls: tuple[Floats, float, Floats],
    levels: tuple[int, int],
    inputs: tuple[Tile, float],
    by_outputs: tuple[Tile, float],
    tile: Tile,
) -> float:
    """Carry one tile's weights back across a block, and return its part of ∂/∂(1/m).

    `controls` are the update, 1/m, and the derivatives by the update, which are added to.
    `inputs` are the moments and L, and `by_outputs` the derivatives by the moments and by Σc.
    `tile` is scratch space.
    """
    (update, inverse_batch, by_update), mean, by_sum = controls, inputs[1], by_outputs[1]
    x, p, d, g = inputs[0].entries, by_outputs[0].entries, tile.map, tile.by_map
    for k in range(_WIDTH):
        left, right = (p[_C, k], p[_R, k], p[_S, k], by_sum), (x[_C, k], x[_R, k], x[_S, k], mean)
        for i in range(4):
            for j in range(4):
                g[i, j, k] = left[i] * right[j]
    _one_step(modes, update, inverse_batch, tile)
    # Functions of one map commute, so they can be undone in the order that they are made, and
    # none has to be stored.
    implicit, squared = levels
    if implicit:
        _implicit_step(tile, 2.0**implicit)
        _implicit_step_adjoint(tile, 2.0**implicit)
    for _ in range(squared):
        _square_adjoint(tile)
        _square(tile, np.int64(1))
    for k in range(_WIDTH):
        pc, pr, ps = p[_C, k], p[_R, k], p[_S, k]
        for j in range(3):
            p[j, k] += pc * d[_C, j, k] + pr * d[_R, j, k] + ps * d[_S, j, k]
            p[j, k] += by_sum * d[_SUM, j, k]
    return _one_step_adjoint(modes, update, inverse_batch, tile, by_update)


@kernel
def advance(
    lam: Floats,
    gain: Floats,
    floor: float,
    updates: Floats,
    inverse_batch: Floats,
    start: Floats,
    lengths: Counts,
    longest: Counts,
    ratio: float,
    ceiling: float,
) -> tuple[Floats, int]:
    """As `sgd_block_kernels.advance`, with blocks whose lengths are powers of two.

    The losses are those of the first state and of the last.
    """
    modes, moments = _tiled(lam, gain, start)
    after, maps = moments.copy(), np.empty((LEVELS, len(modes)), _MAP)
    excess = np.zeros((2, len(updates) + 1))
    now = excess[0, 0] = start.sum()
    steps, done, level = lengths.sum(), 0, 0
    for row in range(len(updates)):
        for tile in range(len(modes)):
            _one_step(modes[tile], updates[row], inverse_batch[row], maps[0, tile])
        known, end = 0, done + lengths[row]
        while done < end:
            level = min(level, _level(min(end - done, longest[row], int(ratio * (steps - done)))))
            for tile in range(len(modes)):
                for lower in range(known, level):
                    _copy(maps[lower, tile], maps[lower + 1, tile])
                    _square(maps[lower + 1, tile], np.int64(1))
            known = max(known, level)
            then, mean, _ = _block(maps[level], floor, 1 << level, moments, after)
            change = max(abs(then - now), abs(mean - floor - now))
            if level > 0 and not change <= ratio * (now + floor):
                level -= 1
            elif then <= ceiling:
                moments, after, now = after, moments, then
                done, level = done + (1 << level), level + 1
            else:
                return excess, done
        excess[0, row + 1], excess[1, row + 1] = now, _last_loss(moments)
    return excess, -1
