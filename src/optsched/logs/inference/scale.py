"""How a run's steps become updates, where its rates or its first step show that."""

from dataclasses import replace

import numpy as np

from optsched.logs import names
from optsched.logs.log import CALLS, EPOCHS, MICRO_BATCHES, UPDATES
from optsched.logs.reading import ASSUMED, GIVEN, Reading
from optsched.logs.run import Run
from optsched.schedules.schedule import Floats

_MOST_ACCUMULATED, _FEWEST_CHANGES = 512, 5


def with_scale(run: Run) -> Reading:
    reading, unit = run.reading, run.step_unit
    if unit == EPOCHS:
        # Epoch 0 ends after one epoch, unless it is only an evaluation before any training.
        trained = [curve for name, curve in run.losses.items() if not names.is_held_out(name)]
        curves = [curve.finite() for curve in trained or run.rates or run.losses.values()]
        offset = any(curve.steps[:1].tolist() == [0] for curve in curves)
        return reading.decide(ASSUMED, "epochs count from 0", step_offset=int(offset) or None)
    if reading.updates_per_step is not None:
        offset = unit in (CALLS, MICRO_BATCHES) and reading.updates_per_step != 1
        return reading.decide(ASSUMED, f"{unit} count from 0", step_offset=int(offset) or None)
    is_open = reading.basis("step_unit") == ASSUMED and reading.basis("step") != GIVEN
    if not (unit == MICRO_BATCHES or (unit == UPDATES and is_open)):
        return reading
    if not (found := _accumulation(run)):
        return reading
    size, phase = found
    reason = f"its rate changes only every {size} steps"
    run.warnings.append(
        f"{run.name} counts micro-batches: {reason}. Each {size} are read as one update, with "
        "their last loss. If its steps are updates after all, give `updates_per_step` 1."
    )
    scale = {"updates_per_step": 1 / size, "step_offset": 1 - phase - size * (phase > 1)}
    reading = reading if unit == MICRO_BATCHES else replace(reading, step_unit=None)
    return reading.decide(ASSUMED, reason, step_unit=MICRO_BATCHES, **scale)


def _accumulation(run: Run) -> tuple[int, int] | None:
    """The micro-batches in an update and the first of one, if the rate moves only that often."""
    if len(run.rates) != 1 or not run.losses:
        return None
    rate = run.rates[0]
    changes = 1 + np.flatnonzero(np.diff(rate.values))
    if len(changes) < _FEWEST_CHANGES or (np.diff(rate.steps) != 1).any():
        return None
    gaps = np.diff(rate.steps[changes])
    size = int(np.gcd.reduce(gaps))
    if not 2 <= size <= _MOST_ACCUMULATED or np.mean(gaps == size) < 0.8:
        return None
    before, after = rate.values[changes - 1], rate.values[changes]
    # Rounding, a decay by a fixed factor and a scheduler that steps by epoch all make stairs too.
    is_rounded = np.median(np.abs(after - before) / _last_digit(after)) < 1.5
    is_geometric = before.min() > 0 and np.ptp(after / before) < 0.01 * (1 - (after / before).min())
    epochs = len(np.unique(np.floor(run.epochs.values))) if run.epochs else 1
    evaluated = run.held_out is not None and len(run.held_out.steps) >= len(changes) and size > 32
    if is_rounded or is_geometric or evaluated or 2 * epochs > len(changes):
        return None
    return size, int(rate.steps[changes[0]]) % size


def _last_digit(values: Floats) -> Floats:
    """What one in the last printed place is worth, for fixed decimals or significant digits."""
    sample = values[:: len(values) // 200 + 1]
    parts = [f"{value:.9e}".split("e") for value in sample if value > 0]
    digits = [len(mantissa.rstrip("0")) - 2 for mantissa, _ in parts]
    fixed = min((10.0 ** (int(p[1]) - d) for p, d in zip(parts, digits, strict=True)), default=1)
    magnitudes = 10 ** np.floor(np.log10(values.clip(min=1e-300)))
    return np.maximum(fixed, magnitudes * 10.0 ** -max(digits, default=0))
