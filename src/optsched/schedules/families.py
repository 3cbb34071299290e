"""Named schedules.

Each takes `steps` (T, warm-up included) and `peak`. With `warmup` = W, update t < W runs at
peak·(t + 1)/W, so that none is wasted at rate 0. The decay then runs over
z = (t − W)/(T − W), and would reach `floor`·peak at t = T, one step past the last update.
Above 10⁶ steps the result is a fine staircase, with each stair at its midpoint's rate.
"""

from collections.abc import Callable
from typing import Literal

import numpy as np

from optsched.errors import check_choice, check_count, check_number
from optsched.schedules.grid import midpoints, stairs
from optsched.schedules.schedule import MAX_ROWS, MAX_STEPS, Counts, Floats, Schedule

Decay = Literal["linear", "cosine", "one_minus_sqrt"]
DECAYS: dict[str, Callable[[Floats], Floats]] = {
    "linear": lambda z: 1 - z,
    "cosine": lambda z: np.cos(np.pi * z / 2) ** 2,
    "one_minus_sqrt": lambda z: 1 - np.sqrt(z),
}


def constant(steps: int, peak: float, *, warmup: int = 0) -> Schedule:
    """η = peak.

    Args:
        steps: T, the number of updates, warm-up included.
        peak: The highest rate.
        warmup: W, the number of updates of linear warm-up.
    """
    return _build(steps, peak, warmup, 0.0, lambda t, span: np.ones_like(t))


def power_law(steps: int, peak: float, exponent: float, *, warmup: int = 0) -> Schedule:
    """η = peak·(t − W + 1)^−exponent.

    Args:
        steps: T, the number of updates, warm-up included.
        peak: The highest rate.
        exponent: How fast the rate falls.
        warmup: W, the number of updates of linear warm-up.
    """
    check_number("exponent", exponent, at_least=0)
    return _build(steps, peak, warmup, 0.0, lambda t, span: (t + 1) ** -exponent)


def polynomial(
    steps: int, peak: float, power: float, *, warmup: int = 0, floor: float = 0.0
) -> Schedule:
    """η = peak·(1 − z)^power, where z runs from 0 to 1 after the warm-up.

    Args:
        steps: T, the number of updates, warm-up included.
        peak: The highest rate.
        power: The power of the decay. 1 is linear.
        warmup: W, the number of updates of linear warm-up.
        floor: The share of the peak that the decay ends at.

    Examples:
        >>> polynomial(4, 1.0, 2).lr.tolist()
        [1.0, 0.5625, 0.25, 0.0625]
    """
    check_number("power", power, at_least=0)
    return _build(steps, peak, warmup, floor, lambda t, span: (1 - t / span) ** power)


def linear(steps: int, peak: float, *, warmup: int = 0, floor: float = 0.0) -> Schedule:
    """η = peak·(1 − z), where z runs from 0 to 1 after the warm-up.

    Args:
        steps: T, the number of updates, warm-up included.
        peak: The highest rate.
        warmup: W, the number of updates of linear warm-up.
        floor: The share of the peak that the decay ends at.
    """
    return polynomial(steps, peak, 1.0, warmup=warmup, floor=floor)


def cosine(steps: int, peak: float, *, warmup: int = 0, floor: float = 0.0) -> Schedule:
    """η = peak·(1 + cos πz)/2, where z runs from 0 to 1 after the warm-up.

    Args:
        steps: T, the number of updates, warm-up included.
        peak: The highest rate.
        warmup: W, the number of updates of linear warm-up.
        floor: The share of the peak that the decay ends at.
    """
    return _build(steps, peak, warmup, floor, lambda t, span: DECAYS["cosine"](t / span))


def one_minus_sqrt(steps: int, peak: float, *, warmup: int = 0, floor: float = 0.0) -> Schedule:
    """η = peak·(1 − √z), where z runs from 0 to 1 after the warm-up.

    Args:
        steps: T, the number of updates, warm-up included.
        peak: The highest rate.
        warmup: W, the number of updates of linear warm-up.
        floor: The share of the peak that the decay ends at.
    """
    return _build(steps, peak, warmup, floor, lambda t, span: DECAYS["one_minus_sqrt"](t / span))


def warmup_stable_decay(
    steps: int,
    peak: float,
    decay_steps: int,
    *,
    warmup: int = 0,
    floor: float = 0.0,
    decay: Decay = "linear",
) -> Schedule:
    """η = peak, then a decay over the last steps.

    Args:
        steps: T, the number of updates, warm-up included.
        peak: The highest rate.
        decay_steps: The number of updates at the end that decay.
        warmup: W, the number of updates of linear warm-up.
        floor: The share of the peak that the decay ends at.
        decay: The shape of the decay.
    """
    check_choice("decay", decay, DECAYS)
    check_count("decay_steps", decay_steps, at_least=0, at_most=_span(steps, warmup))

    def shape(t: Floats, span: int) -> Floats:
        return DECAYS[decay](np.maximum(t - (span - decay_steps), 0) / max(decay_steps, 1))

    return _build(steps, peak, warmup, floor, shape)


def tail_average(steps: int, peak: float, averaged_steps: int, *, warmup: int = 0) -> Schedule:
    """η = peak, and the model that is scored is the mean of the last iterates.

    Args:
        steps: T, the number of updates, warm-up included.
        peak: The rate.
        averaged_steps: The number of iterates in the mean.
        warmup: W, the number of updates of linear warm-up.

    Examples:
        >>> tail_average(4, 1.0, 2).average_weight.tolist()
        [0.0, 0.0, 0.5, 0.5]
    """
    rates = constant(steps, peak, warmup=warmup)
    count = check_count("averaged_steps", averaged_steps, at_most=steps)
    ends, first = rates.lengths.cumsum(), steps - count
    if first and first not in ends:  # The row in which the average begins is cut in two.
        ends = np.insert(ends, np.searchsorted(ends, first), first)
    lengths, rows = np.diff(ends, prepend=0), np.searchsorted(rates.starts, ends) - 1
    return Schedule(rates.lr[rows], lengths=lengths, average_weight=tail_weights(lengths, count))


def exponential_average(steps: int, peak: float, memory: float, *, warmup: int = 0) -> Schedule:
    """η = peak, and the model that is scored is an exponential moving average of the iterates.

    The weights are scaled to sum to 1, as in Adam's correction of its bias.

    Args:
        steps: T, the number of updates, warm-up included.
        peak: The rate.
        memory: The steps over which a weight falls by e. The average's decay is exp(−1/memory).
        warmup: W, the number of updates of linear warm-up.
    """
    rates = constant(steps, peak, warmup=warmup)
    weights = exponential_weights(rates.lengths, check_number("memory", memory, above=0))
    return Schedule(rates.lr, lengths=rates.lengths, average_weight=weights)


def tail_weights(lengths: Counts, averaged_steps: float) -> Floats:
    """On rows of these `lengths`, the weight of a step in a mean of the last `averaged_steps`."""
    later = lengths.sum() - lengths.cumsum()
    return np.clip((averaged_steps - later) / lengths, 0, 1) / averaged_steps


def exponential_weights(lengths: Counts, memory: float) -> Floats:
    """On rows of these `lengths`, the weight of a step in a moving average with this `memory`."""
    later = lengths.sum() - lengths.cumsum()
    shares = np.exp(-later / memory) * -np.expm1(-lengths / memory)
    return shares / shares.sum() / lengths


def _span(steps: int, warmup: int) -> int:
    steps = check_count("steps", steps, at_most=MAX_STEPS)
    return steps - check_count("warmup", warmup, at_least=0, at_most=steps)


def _build(
    steps: int, peak: float, warmup: int, floor: float, shape: Callable[[Floats, int], Floats]
) -> Schedule:
    span, warmup = _span(steps, warmup), int(warmup)
    check_number("peak", peak, at_least=0)
    check_number("floor", floor, at_least=0, at_most=1)
    rising, falling = (stairs(n, fine=steps <= MAX_ROWS) for n in (warmup, span))
    ramp = (midpoints(rising) + 1) / max(warmup, 1)
    rest = floor + (1 - floor) * shape(midpoints(falling), max(span, 1))
    return Schedule(peak * np.concatenate([ramp, rest]), lengths=np.concatenate([rising, falling]))
