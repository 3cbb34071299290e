"""The forecasting model: the paper's recursion, driven by an optimizer's effective rate."""

import math
from dataclasses import astuple, dataclass

import numpy as np

from optsched.files.jit import kernel
from optsched.schedules import Schedule
from optsched.schedules.schedule import Counts, Floats

# The top modes are exact. Far below them, neighbouring nodes differ by a factor of 2.2.
_EXACT_MODES = 6
_NODES = 32
_RATE_QUANTUM = 0.02
_MOST_RATE_BLOCKS = 600
_HIGHEST_LOSS = 1e30


@dataclass(frozen=True)
class Parameters:
    """The loss is L = floor + Σ_k u_k. From u_k = target_power·k^−a and n = 1, a step at rate η is

        e = η / n^norm_power
        x_k = rate_scale · e^rate_power · k^−b
        y_k = noise_scale · e^noise_power · k^−b
        u_k ← (1 − 2x_k + x_k² + x_k y_k) u_k + x_k y_k L
        n ← n + norm_growth·η² − norm_decay·η·n

    At the defaults of the last five this is the paper's SGD, with noise_scale = rate_scale / m.
    Those five are the departures that an optimizer such as AdamW needs.

    Attributes:
        floor: The loss that no training removes.
        target_power: The loss that the top mode holds at the start.
        a: The target's exponent.
        b: The features' exponent.
        rate_scale: How fast the top mode learns, at an effective rate e of 1.
        noise_scale: How much noise it takes in, at that rate.
        rate_power: The power of e in the speed of learning.
        noise_power: The power of e in the noise.
        norm_growth: How fast updates add to the weights' squared norm n.
        norm_decay: How fast weight decay takes from it.
        norm_power: The power of n that divides the rate.
    """

    floor: float
    target_power: float
    a: float
    b: float
    rate_scale: float
    noise_scale: float
    rate_power: float = 1.0
    noise_power: float = 1.0
    norm_growth: float = 0.0
    norm_decay: float = 0.0
    norm_power: float = 0.5

    def vector(self) -> Floats:
        """The parameters as an array, in the order above."""
        return np.array(astuple(self), dtype=np.float64)


@dataclass(frozen=True)
class Blocks:
    """A schedule cut into spans of nearly even rate. `at` indexes the ends that were asked for."""

    lengths: Floats
    mean_lr: Floats
    last_lr: Floats
    at: Counts


def cut_into_blocks(schedule: Schedule, steps: Counts) -> Blocks:
    """Blocks that end at each of `steps`, and are short early on and where the rate moves."""
    end = max(int(steps.max()), 1)
    # The root keeps blocks short near rate 0, where a small change is a large factor.
    travel = np.cumsum(np.abs(np.diff(np.sqrt(schedule.lr / (schedule.lr.max() or 1)))))
    quantum = max(_RATE_QUANTUM, travel.max(initial=0) / _MOST_RATE_BLOCKS)
    moved = schedule.starts[1:][np.diff(travel // quantum, prepend=0) > 0]
    edges = np.unique(np.concatenate([coarse_edges(end), moved[moved < end], steps]))
    total = np.concatenate([[0], np.cumsum(schedule.lr * schedule.lengths)])
    summed = np.interp(edges, np.append(schedule.starts, schedule.steps), total)
    lengths = np.diff(edges).astype(np.float64)
    last = schedule.lr[np.searchsorted(schedule.starts, edges[1:] - 1, side="right") - 1]
    return Blocks(lengths, np.diff(summed) / lengths, last, np.searchsorted(edges, steps))


def coarse_edges(end: int) -> Counts:
    """Steps from 0 to `end`, never more than 15% or `end`/60 apart."""
    early = np.geomspace(1, end, 2 + int(7 * math.log(end)))
    return np.unique(np.concatenate([early, np.linspace(0, end, 61)]).round().astype(np.int64))


def losses(vectors: Floats, blocks: Blocks) -> Floats:
    """The loss at `blocks.at`, with a row for each row of parameter `vectors`."""
    curves = _curves(np.atleast_2d(vectors), blocks.lengths, blocks.mean_lr, blocks.last_lr)
    return curves[:, blocks.at]


@kernel
def _spectrum(a: float, b: float) -> tuple[Floats, Floats, Floats, float]:
    """Each node's eigenvalue, number of modes and Σ k^−a; then Σ k^−a below the last node."""
    eigenvalues, modes, power = np.empty(_NODES), np.empty(_NODES), np.empty(_NODES)
    for j in range(_NODES):
        k, modes[j] = _mode_index(j + 1.0, b)
        eigenvalues[j], power[j] = k**-b, modes[j] * k**-a
    return eigenvalues, modes, power, _mode_index(_NODES + 0.5, b)[0] ** (1 - a) / (a - 1)


@kernel
def _mode_index(node: float, b: float) -> tuple[float, float]:
    """k and dk/d(node). It turns smoothly from k = node to geometric, or the sums would ripple."""
    scale = 1.25 * b
    s = max(node - _EXACT_MODES, 0) / scale
    return node + 3 * scale * (math.expm1(s) - s - s * s / 2), 1 + 3 * (math.expm1(s) - s)


@kernel
def _curves(vectors: Floats, lengths: Floats, mean_lr: Floats, last_lr: Floats) -> Floats:
    curves = np.empty((len(vectors), len(lengths) + 1))
    gain, margin, relaxation = np.empty(_NODES), np.empty(_NODES), np.empty(_NODES)
    for row in range(len(vectors)):
        floor, target_power, a, b, rate_scale, noise_scale = vectors[row, :6]
        rate_power, noise_power, norm_growth, norm_decay, norm_power = vectors[row, 6:]
        eigenvalues, modes, power, unlearnt = _spectrum(a, b)
        u = target_power * power
        floor += target_power * unlearnt
        norm = 1.0
        curves[row, 0] = floor + u.sum()
        for i in range(len(lengths)):
            span, lr = lengths[i], mean_lr[i]
            if not lr > 0:
                curves[row, i + 1] = curves[row, i]
                continue
            shrink = norm_decay * lr * span
            change = (norm_growth * lr * lr * span - shrink * norm) / (
                1 + shrink * (0.5 + shrink / (12 + 2 * shrink))
            )
            log_rate = math.log(lr) - norm_power * math.log(max(norm + change / 2, 1e-12))
            norm += change
            drift = rate_scale * math.exp(rate_power * log_rate)
            noise = noise_scale * math.exp(noise_power * log_rate)
            slope = max(noise_power * (last_lr[i] / lr - 1), -1.0)
            for j in range(_NODES):
                x, y = drift * eigenvalues[j], noise * eigenvalues[j]
                # The limits act only at the edge of stability, which logs cannot locate.
                margin[j] = max(2 - x - y, 0.3)
                q = min(x * margin[j], 0.999)
                relaxation[j] = -math.log(1 - q) if q > 0.03 else q * (1 + q * (0.5 + q / 3))
            before, kept, fed_back = curves[row, i], floor, 0.0
            for j in range(_NODES):
                z = span * relaxation[j]
                # exp(−z), as a rational function so that the loop vectorises.
                h = z / 4
                decay = 1 / (1 + h * (1 + h * (0.5 + h * (1 / 6 + h / 24))))
                decay *= decay
                decay *= decay
                # A fast mode ends in balance with the block's last rate, a slow one with its mean.
                recency = z * (3 + z) / (18 + z * (5 + z))
                settled = (1 - decay) if z > 1e-5 else z
                fed = (
                    settled * modes[j] * noise * eigenvalues[j] / margin[j] * (1 + slope * recency)
                )
                # The loss that drives the noise moves too, toward a value not yet known.
                gain[j] = fed * (1 + recency) / 2 * (1 - 1 / span)
                u[j] = u[j] * decay + (fed - gain[j]) * before
                kept += u[j]
                fed_back += gain[j]
            loss = min(kept / max(1 - fed_back, 0.1), _HIGHEST_LOSS)
            for j in range(_NODES):
                u[j] += gain[j] * loss
            curves[row, i + 1] = loss
    return curves
