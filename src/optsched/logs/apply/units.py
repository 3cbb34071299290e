"""Convert a run's steps to optimizer updates, or say what they are instead."""

from dataclasses import replace

import numpy as np

from optsched.errors import InputError
from optsched.logs import log
from optsched.logs.log import EPOCHS, UPDATES, Curve
from optsched.logs.reading import GIVEN
from optsched.logs.run import Run
from optsched.schedules.schedule import MAX_STEPS, Counts

_DOUBTS = {
    log.EPOCHS: "counts epochs, and does not say how many updates an epoch has; "
    "give that with `updates_per_step`",
    log.ROWS: "does not say at which step each loss was logged, so its rows are counted; "
    "give the updates from one row to the next with `updates_per_step`",
    log.CALLS: "seems to count calls of log, as Weights & Biases' own step does, and not updates; "
    "export it against the trainer's step, or give the run's updates divided by its calls with "
    "`updates_per_step` (1 if they are the same)",
    log.MICRO_BATCHES: "counts micro-batches; if N are accumulated for an update, "
    "give `updates_per_step` 1/N (1 if none are)",
    log.TOKENS: "counts tokens; with N tokens an update, give `updates_per_step` 1/N",
    log.EXAMPLES: "seems to count examples; with a batch of N, give `updates_per_step` 1/N",
    log.STEPS: "has a held-out loss at every step, so its steps may be epochs; "
    "give the updates in one with `updates_per_step` (1 if they are updates)",
}


def in_updates(run: Run) -> Run:
    """The run with its reading's offset and scale. Of a step's several values, the last."""
    offset, scale = run.reading.step_offset or 0, run.reading.updates_per_step or 1
    run.is_scaled = run.reading.updates_per_step is not None
    if run.is_scaled and run.last_step * scale > MAX_STEPS:
        raise InputError(
            f"With `updates_per_step` {scale:g}, {run.name} would have more than the limit of "
            f"{MAX_STEPS:,} updates."
        )

    def converted(steps: Counts) -> Counts:
        exact = (steps + offset) * scale
        return np.ceil(exact - 1e-6 - 0.5 * (scale > 1)).astype(np.int64).clip(min=0)

    def moved(curve: Curve) -> Curve:
        steps = converted(curve.steps)
        last = np.diff(steps, append=steps[-1] + 1) > 0
        return Curve(curve.name, steps[last], curve.values[last])

    def held(rate: Curve) -> Curve:
        """The rate logged after an epoch is the one that held through it."""
        ends = np.column_stack([rate.steps - max(round(scale), 1), rate.steps - 1]).clip(min=0)
        steps, first = np.unique(ends, return_index=True)
        return Curve(rate.name, steps, np.repeat(rate.values, 2)[first])

    logged = run
    if offset or scale != 1:
        run = replace(
            run,
            losses={name: moved(curve) for name, curve in run.losses.items()},
            rates=list(map(moved, run.rates)),
            rows=converted(run.rows),
            epochs=run.epochs and moved(run.epochs),
            batch=run.batch and moved(run.batch),
            total=run.total and run.total * scale,
        )
    is_given = run.reading.basis("updates_per_step") == GIVEN
    if is_given and any(
        len(run.losses[name].steps) < len(c.steps) for name, c in logged.losses.items()
    ):
        run.warnings.append(f"{run.name} has several losses an update; the last is used.")
    if run.step_unit == EPOCHS:
        run.rates = list(map(held, run.rates))
    if run.is_scaled:
        run.step_unit = UPDATES
    elif run.step_unit != UPDATES:
        run.warnings.append(f"{run.name} {_DOUBTS[run.step_unit]}.")
    return run
