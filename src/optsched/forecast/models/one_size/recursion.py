"""The paper's recursion, driven by an optimizer's effective rate."""

import math
from dataclasses import astuple, dataclass

import numpy as np

from optsched.files.jit import kernel
from optsched.forecast.numerics.integrator import Stack, integrate, squared_norms
from optsched.forecast.numerics.least_squares import slopes
from optsched.forecast.runs.blocks import Blocks, coarse_edges, crossings
from optsched.schedules import Schedule
from optsched.schedules.schedule import Counts, Floats

# The top modes are exact. Far below them, neighbouring nodes differ by a factor of 2.2.
_EXACT_MODES = 6
_NODES = 32
_RATE_QUANTUM = 0.02
_MOST_RATE_BLOCKS = 600
_NUDGE = 1e-5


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


def cut_into_blocks(schedule: Schedule, steps: Counts) -> Blocks:
    """Blocks that end at each of `steps`. They are finer than a `Run`'s, as this form is too."""
    end = max(int(steps.max()), 1)
    moved = schedule.starts[crossings(schedule.lr, _RATE_QUANTUM, _MOST_RATE_BLOCKS)]
    edges = np.unique(np.concatenate([coarse_edges(end), moved[moved < end], steps]))
    total = np.concatenate([[0], np.cumsum(schedule.lr * schedule.lengths)])
    summed = np.interp(edges, np.append(schedule.starts, schedule.steps), total)
    last = schedule.lr[np.searchsorted(schedule.starts, edges[1:] - 1, side="right") - 1]
    mean, at = np.diff(summed) / np.diff(edges), np.searchsorted(edges, steps)
    return Blocks(1.0, 0.0, 0, 1.0 * edges, mean, last, np.ones(len(last)), at)


def log_losses(vectors: Floats, stack: Stack) -> Floats:
    """The log of each wanted loss, with a row for each row of parameter `vectors`."""
    curves, ones = [], np.ones(len(stack.counts))
    for vector in np.atleast_2d(vectors):
        floor, target_power, a, b, *_, growth, decay, _ = vector.tolist()
        modes, unlearnt = _spectrum(a, b, target_power)
        norms = squared_norms(stack.starts, stack.spans, stack.mean_lr, growth, decay * ones)
        forcing = _forcing(vector, floor + unlearnt, stack.mean_lr, stack.last_lr, norms)
        curves.append(integrate(modes[None], stack.starts, stack.spans, forcing, True)[stack.at])
    return np.log(curves)


def log_curve(vector: Floats, schedule: Schedule, steps: Counts) -> Floats:
    """The log of the loss after `steps` of `schedule`."""
    return log_losses(vector, Stack([cut_into_blocks(schedule, steps)]))[0]


def sensitivities(vector: Floats, directions: Floats, schedule: Schedule, steps: Counts) -> Floats:
    """The change in `log_curve` for one standard deviation along each direction."""
    stack = Stack([cut_into_blocks(schedule, steps)])
    return slopes(lambda vectors: log_losses(vectors, stack), vector, directions, _NUDGE).T


@kernel
def _spectrum(a: float, b: float, target_power: float) -> tuple[Floats, float]:
    """The integrator's modes, on nodes that each stand for many; then the loss below the last."""
    modes = np.empty((3, _NODES))
    for j in range(_NODES):
        k, count = _mode_index(j + 1.0, b)
        modes[0, j] = k**-b
        modes[1, j], modes[2, j] = count * modes[0, j], target_power * count * k**-a
    return modes, target_power * _mode_index(_NODES + 0.5, b)[0] ** (1 - a) / (a - 1)


@kernel
def _mode_index(node: float, b: float) -> tuple[float, float]:
    """k and dk/d(node). It turns smoothly from k = node to geometric, or the sums would ripple."""
    scale = 1.25 * b
    s = max(node - _EXACT_MODES, 0) / scale
    return node + 3 * scale * (math.expm1(s) - s - s * s / 2), 1 + 3 * (math.expm1(s) - s)


@kernel
def _forcing(p: Floats, floor: float, mean_lr: Floats, last_lr: Floats, norms: Floats) -> Floats:
    rate_scale, noise_scale, rate_power, noise_power, _, _, norm_power = p[4:]
    forcing = np.zeros((len(norms), 4))
    for i in range(len(norms)):
        forcing[i, 2] = floor
        if mean_lr[i] > 0:
            log_rate = math.log(mean_lr[i]) - norm_power * math.log(max(norms[i], 1e-12))
            forcing[i, 0] = rate_scale * math.exp(rate_power * log_rate)
            forcing[i, 1] = noise_scale * math.exp(noise_power * log_rate)
            forcing[i, 3] = max(noise_power * (last_lr[i] / mean_lr[i] - 1), -1.0)
    return forcing
