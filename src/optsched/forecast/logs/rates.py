"""Rebuild the rate of every update from the rates that were logged."""

import warnings

import numpy as np

from optsched.schedules import Schedule
from optsched.schedules.schedule import MAX_ROWS, Counts, Floats

_STAIRS = 200_000


def fill_rates(name: str, steps: Counts, rates: Floats, end: int, warmup: int | None) -> Schedule:
    """A schedule of `end` updates that passes through the logged rates."""
    spacing = float(np.median(np.diff(steps))) if len(steps) > 1 else 1.0
    if end - steps[-1] > max(2 * spacing, 0.01 * end):
        warnings.warn(
            f"{name} has no rate after step {steps[-1]:,}; the last is held until step {end:,}.",
            stacklevel=3,
        )
    knots, values = _with_jumps(steps, rates)
    if lead := _lead_in(name, steps, rates, end, spacing, warmup):
        knots = np.concatenate([list(lead), knots])
        values = np.concatenate([list(lead.values()), values])
    if end <= MAX_ROWS:
        return Schedule(np.interp(np.arange(end), knots, values))
    even = np.linspace(0, end, _STAIRS).astype(np.int64)
    edges = np.union1d(even, knots[(knots > 0) & (knots < end)])
    middles = (edges[:-1] + edges[1:] - 1) / 2
    return Schedule(np.interp(middles, knots, values), lengths=np.diff(edges))


def _with_jumps(steps: Counts, rates: Floats) -> tuple[Counts, Floats]:
    """A change between two flat stretches is a jump, put at the row that first shows it."""
    flat = np.diff(rates) == 0
    jumps = 1 + np.flatnonzero(flat[:-2] & ~flat[1:-1] & flat[2:] & (np.diff(steps)[1:-1] > 1))
    return np.insert(steps, jumps + 1, steps[jumps + 1] - 1), np.insert(
        rates, jumps + 1, rates[jumps]
    )


def _lead_in(
    name: str, steps: Counts, rates: Floats, end: int, spacing: float, warmup: int | None
) -> dict[int, float]:
    """Rates for the steps before the first that was logged. A ramp starts from 0 at step −1."""
    first, rate = int(steps[0]), float(rates[0])
    rising = len(rates) > 1 and rates[1] > rate
    if first == 0:
        if warmup and not rising:
            warnings.warn(
                f"{name} gives its rates from step 0, so `warmup` is not applied to it.",
                stacklevel=4,
            )
        return {}
    if warmup is not None:
        return {-1: 0.0, warmup - 1: rate} if 0 < warmup <= first else {-1: 0.0} if warmup else {}
    on_ramp = rising and first <= 2 * spacing
    if not on_ramp and first > max(1, min(2 * spacing, 0.01 * end)):
        assumed = "a ramp from 0" if rising else f"a steady rate of {rate:.3g}"
        warnings.warn(
            f"{name} starts at step {first:,}, and {assumed} is assumed before it; "
            "give the length of the warm-up with `warmup` (0 if there was none).",
            stacklevel=4,
        )
    return {-1: 0.0} if rising else {}
