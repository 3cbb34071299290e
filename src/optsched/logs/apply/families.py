"""Schedules by family: one that the user states, and one that the logged rates follow."""

from typing import Any

import numpy as np
from scipy.optimize import least_squares

from optsched.errors import InputError
from optsched.logs.log import Curve
from optsched.logs.options import LogOptions
from optsched.schedules import Schedule, constant, cosine, linear, warmup_stable_decay
from optsched.schedules.schedule import Counts, Floats

# Rates are often printed with three digits.
_TOLERANCE = 2e-3
_LONGEST_WARMUP = 0.2
_SAMPLES = 60
# Logged and stated rates agree if they are within this share of the peak.
_AGREEMENT = 0.02
# A family, with its rate at some steps from its peak on.
Start = tuple[str, dict[int, float]]


def stated(options: LogOptions, total: int) -> Schedule:
    """The schedule that `options` describe, over `total` updates."""
    peak, warmup = options.peak_lr or 0.0, options.warmup or 0
    if warmup > total:
        raise InputError(f"`warmup` is {warmup:,}, and the run has only {total:,} steps.")
    floor = (options.min_lr or 0.0) / peak
    if options.schedule == "constant":
        return constant(total, peak, warmup=warmup)
    if options.schedule == "wsd":
        cooldown = min(round((options.decay_fraction or 0) * total), total - warmup)
        return warmup_stable_decay(total, peak, cooldown, warmup=warmup, floor=floor)
    build = cosine if options.schedule == "cosine" else linear
    return build(total, peak, warmup=warmup, floor=floor)


def is_followed(rate: Curve, total: int, settings: dict[str, Any]) -> bool:
    """Whether the logged `rate` is that of the schedule in `settings`, which are `LogOptions`."""
    try:
        planned = stated(LogOptions(**settings), total) if "schedule" in settings else None
    except InputError:
        return False
    if planned is None or not len(rate.steps):
        return False
    # Trainers differ by a step in when they log a rate.
    near = [np.interp(rate.steps + shift, planned.starts, planned.lr) for shift in (-2, -1, 0, 1)]
    gaps = np.abs(np.array(near) - rate.values).min(axis=0)
    return bool(gaps.max() <= _AGREEMENT * planned.lr.max())


def nearest(rate: Curve, total: int) -> str | None:
    """The family that the logged `rate` follows from its peak on, if it follows one."""
    if len(rate.steps) < 4:
        return None
    top = int(np.argmax(rate.values >= (1 - 1e-3) * rate.values.max()))
    steps, shares = rate.steps[top:], rate.values[top:] / rate.values.max()
    if shares.min() > 1 - 1e-3:
        return "constant" if len(steps) > len(rate.steps) / 2 else None
    flat = int(np.argmax(shares < 1 - 1e-3))
    times = (steps - steps[0]) / max(total - steps[0], 1)
    shapes = {"linear": (0, times), "cosine": (0, np.cos(np.pi * times)), "wsd": (flat, times)}
    for family, (start, shape) in shapes.items():
        if len(shape) - start >= 3:
            line = np.polyval(np.polyfit(shape[start:], shares[start:], 1), shape[start:])
            is_close = np.abs(line - shares[start:]).max() < _AGREEMENT * np.ptp(shares)
            if is_close and (family != "wsd" or flat > 2):
                return family
    return None


def earlier_rates(steps: Counts, rates: Floats, warmup: int | None) -> Start | None:
    """Continue a linear or cosine decay backward to its peak, if the rates follow one."""
    if len(steps) < 3 or not rates[0] > rates[-1] or (np.diff(rates) > 0).any():
        return None
    # A decay may end before the run does.
    falling = 1 + int(np.argmax(rates == rates[-1]))
    sample = np.unique(np.linspace(0, falling - 1 - (falling < len(rates)), _SAMPLES).astype(int))
    at, values = steps[sample] / steps[-1], rates[sample] / rates[0]
    first, last = int(steps[0]), int(steps[-1])
    if len(sample) >= 3 and first <= max(2 * (steps[1] - steps[0]), _LONGEST_WARMUP * last):
        line = np.polynomial.Polynomial.fit(at, values, 1)
        if np.abs(line(at) - values).max() < _TOLERANCE * min(np.ptp(values) * 5, 1):
            top = 0 if warmup is None else warmup
            peak = float(rates[0] * line(top / last))
            # A line does not show where it began. But people choose round peaks.
            rounded = float(f"{peak:.1e}")
            if warmup is None and abs(peak / rounded - 1) > min(_TOLERANCE, 1.5 / last + 1e-4):
                return None
            peak = rounded if abs(peak / rounded - 1) < 1.5 / last + 1e-4 else peak
            return "linear", {top: peak}
    return _cosine_start(at, values, first, last, float(rates[0]), warmup) if len(at) > 5 else None


def _cosine_start(
    at: Floats, values: Floats, first: int, last: int, scale: float, warmup: int | None
) -> Start | None:
    def curve(x: Floats, times: Floats) -> Floats:
        peak, floor, top, end = x
        return floor + (peak - floor) * np.cos(np.pi / 2 * (times - top) / (end - top)) ** 2

    found = least_squares(lambda x: curve(x, at) - values, [1, 0, 0, 1.01], method="lm").x
    top = round(found[2] * last) if np.isfinite(found).all() else -last
    misfit = np.abs(curve(found, at) - values).max()
    # The further back the peak is, the more exactly the rates must point to it.
    if not misfit < _TOLERANCE / max(found[0], 1) ** 4 or found[1] > found[0]:
        return None
    if not -0.002 * last - 1 <= top <= min(_LONGEST_WARMUP * last, first + 0.002 * last):
        return None
    top = min(max(top if top > 0.002 * last else 0, 0), first) if warmup is None else warmup
    knots = np.unique(np.linspace(top, max(first - 1, top), _SAMPLES).astype(np.int64))
    return "cosine", dict(zip(knots.tolist(), scale * curve(found, knots / last), strict=True))
