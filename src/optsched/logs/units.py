"""Convert a run's steps to optimizer updates where that can be done, and say so where not."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from optsched.errors import InputError
from optsched.logs import names
from optsched.logs.counting import CALLS, EPOCHS, EXAMPLES, MICRO_BATCHES, ROWS, STEPS, TOKENS
from optsched.logs.log import UPDATES, Curve
from optsched.logs.run import Run
from optsched.schedules.schedule import MAX_STEPS, Counts, Floats

_MOST_ACCUMULATED = 512
_FEWEST_CHANGES = 5
_DOUBTS = {
    EPOCHS: "counts epochs, and does not say how many updates an epoch has; "
    "give that with `updates_per_step`",
    ROWS: "does not say at which step each loss was logged, so its rows are counted; "
    "give the updates from one row to the next with `updates_per_step`",
    CALLS: "seems to count calls of log, as Weights & Biases' own step does, and not updates; "
    "export it against the trainer's step, or give the run's updates divided by its calls with "
    "`updates_per_step` (1 if they are the same)",
    MICRO_BATCHES: "counts micro-batches, as litgpt does; if N are accumulated for an update, "
    "give `updates_per_step` 1/N (1 if none are)",
    TOKENS: "counts tokens; with N tokens an update, give `updates_per_step` 1/N",
    EXAMPLES: "seems to count examples; with a batch of N, give `updates_per_step` 1/N",
    STEPS: "has a held-out loss at every step, so its steps may be epochs; "
    "give the updates in one with `updates_per_step` (1 if they are updates)",
}


def settle(run: Run) -> Run:
    """The run with its steps in updates, or with a warning that says what they are instead."""
    scale = run.options.updates_per_step
    if run.is_scaled:
        return run
    if run.step_unit == EPOCHS:
        run = _from_one(run)
        scale, run.total = scale or run.total, None  # An epoch's length, where Keras shows it.
        return _spread_over_epochs(_scaled(run, scale) if scale else _doubted(run), scale or 1)
    if scale is not None:
        counts_from_zero = run.step_unit in (CALLS, MICRO_BATCHES) and scale != 1
        return _scaled(_mapped(run, lambda steps: steps + 1) if counts_from_zero else run, scale)
    if run.step_unit == UPDATES and (found := _accumulation(run)):
        size, phase = found
        run = _mapped(run, lambda steps: (steps - phase) // size + (phase <= 1))
        run.total = run.total and run.total / size
        run.warnings.append(
            f"{run.name} counts micro-batches: its rate changes only every {size} steps. Each "
            f"{size} are read as one update, with their last loss. If its steps are updates "
            "after all, give `updates_per_step` 1."
        )
    return run if run.step_unit == UPDATES else _doubted(run)


def _doubted(run: Run) -> Run:
    run.warnings.append(f"{run.name} {_DOUBTS[run.step_unit]}.")
    return run


def _mapped(run: Run, convert: Callable[[Counts], Counts]) -> Run:
    """Where several values come to share a step, the last is kept."""

    def moved(curve: Curve) -> Curve:
        steps = convert(curve.steps).clip(min=0)
        last = np.diff(steps, append=steps[-1] + 1) > 0
        return Curve(curve.name, steps[last], curve.values[last])

    return replace(
        run,
        losses={name: moved(curve) for name, curve in run.losses.items()},
        rates=list(map(moved, run.rates)),
        rows=convert(run.rows).clip(min=0),
        epochs=run.epochs and moved(run.epochs),
        batch=run.batch and moved(run.batch),
    )


def _scaled(run: Run, scale: float) -> Run:
    if run.last_step * scale > MAX_STEPS:
        raise InputError(
            f"With `updates_per_step` {scale:g}, {run.name} would have more than the limit of "
            f"{MAX_STEPS:,} updates."
        )
    scaled = _mapped(
        run, lambda steps: np.ceil(steps * scale - 1e-6 - 0.5 * (scale > 1)).astype(np.int64)
    )
    if any(len(scaled.losses[name].steps) < len(c.steps) for name, c in run.losses.items()):
        scaled.warnings.append(f"{run.name} has several losses an update; the last is used.")
    return replace(scaled, step_unit=UPDATES, total=run.total and run.total * scale, is_scaled=True)


def _from_one(run: Run) -> Run:
    """Epoch 0 ends after one epoch, unless it is only an evaluation before any training."""
    trained = [curve for name, curve in run.losses.items() if not names.is_held_out(name)]
    curves = [c.finite() for c in trained or run.rates or run.losses.values()]
    starts_at_zero = any(curve.steps[:1].tolist() == [0] for curve in curves)
    return _mapped(run, lambda steps: steps + 1) if starts_at_zero else run


def _spread_over_epochs(run: Run, length: float) -> Run:
    """The rate logged after an epoch is the one that held through it."""

    def held(rate: Curve) -> Curve:
        ends = np.column_stack([rate.steps - max(round(length), 1), rate.steps - 1]).clip(min=0)
        steps, first = np.unique(ends, return_index=True)
        return Curve(rate.name, steps, np.repeat(rate.values, 2)[first])

    return replace(run, rates=list(map(held, run.rates)))


def _accumulation(run: Run) -> tuple[int, int] | None:
    """The micro-batches in an update and the first of one, if the rate moves only that often."""
    if len(run.rates) != 1 or not run.losses or run.options.step_column is not None:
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
    return size, int(rate.steps[changes[0]] - 1) % size + 1 if rate.steps[changes[0]] % size else 0


def _last_digit(values: Floats) -> Floats:
    """What one in the last printed place is worth, for fixed decimals or significant digits."""
    sample = values[:: len(values) // 200 + 1]
    parts = [f"{value:.9e}".split("e") for value in sample if value > 0]
    digits = [len(mantissa.rstrip("0")) - 2 for mantissa, _ in parts]
    fixed = min((10.0 ** (int(p[1]) - d) for p, d in zip(parts, digits, strict=True)), default=1)
    magnitudes = 10 ** np.floor(np.log10(values.clip(min=1e-300)))
    return np.maximum(fixed, magnitudes * 10.0 ** -max(digits, default=0))
