"""Signs that a run's loss or rate is not what it seems."""

import numpy as np

from optsched.logs import names
from optsched.logs.inference.measures import BY_ANOTHER_NAME, ENOUGH_HELD_OUT
from optsched.logs.run import Run
from optsched.logs.suitability import is_enough_to_fit

_FEWEST_IN_AN_EPOCH, _FEWEST_EPOCHS, _MOST_EPOCHS = 8, 2, 200
_CALMING = 3.0


def doubts(run: Run) -> list[str]:
    return _possibly_held_out(run) + _running_mean(run) + _rounded_rate(run) + _never_finite(run)


def _possibly_held_out(run: Run) -> list[str]:
    """A name such as "val" or "val_bpb" does not show a loss like the training loss."""
    if run.loss_is_fixed or run.training is None or run.held_out is not None:
        return []
    return [
        f"{run.name} logs {name!r}, which may be a held-out loss; to fit it in place of "
        f"{run.training.name!r}, give `loss_column`."
        for name, curve in run.losses.items()
        if names.is_held_out(name) and names.loss_rank(name) == BY_ANOTHER_NAME
        if len(curve.steps) >= ENOUGH_HELD_OUT
    ][:1]


def _never_finite(run: Run) -> list[str]:
    is_lost = run.losses and not any(np.isfinite(c.values).any() for c in run.losses.values())
    return [f"Every loss of {run.name} is NaN or infinite."] if is_lost else []


def _rounded_rate(run: Run) -> list[str]:
    """No run goes on for long at a rate of 0."""
    if len(run.rates) != 1 or not run.losses or run.options.schedule:
        return []
    rate = run.rates[0]
    moving = np.flatnonzero(rate.values)
    zeros = rate.steps[moving[-1] + 1 :] if len(moving) else rate.steps[:0]
    if len(zeros) < 3 or zeros[-1] - zeros[0] < 0.02 * zeros[-1]:
        return []
    return [
        f"{run.name} logs a rate of 0 from step {zeros[0]:,} on, as if its rates were coarsely "
        "rounded; if so, state them with `schedule` and `peak_lr`, or give them with `lr_file`."
    ]


def _running_mean(run: Run) -> list[str]:
    """A mean that starts again with each epoch moves less and less as the epoch goes on."""
    loss, held_out = run.training, run.held_out
    if loss is None or run.epochs is None:
        return []
    is_evaluated = held_out is not None and is_enough_to_fit([held_out])
    if run.reading.loss != loss.name if run.loss_is_fixed else is_evaluated:
        return []
    latest = np.searchsorted(run.epochs.steps, loss.steps, side="right") - 1
    turns = 1 + np.flatnonzero(np.diff(np.floor(run.epochs.values[latest.clip(min=0)])))
    # Any loss calms down during its first epoch, so that one shows nothing.
    epochs = np.split(loss.values, turns[:_MOST_EPOCHS])[1:_MOST_EPOCHS]
    calms = []
    for turn, values in zip(turns, epochs, strict=False):
        if len(values) >= _FEWEST_IN_AN_EPOCH:
            early, *_, late = np.array_split(np.abs(np.diff(values, 2)), 3)
            # Or it has no noise at all, and leaps where it starts again.
            moves = np.diff(values)
            leap = abs(values[0] - loss.values[turn - 1])
            is_smooth = (moves < 0).all() and leap > _CALMING * np.abs(moves).max()
            calms.append(early.mean() > _CALMING * late.mean() or is_smooth)
    if sum(calms) < max(_FEWEST_EPOCHS, 0.7 * len(calms)):
        return []
    return [
        f"In {run.name}, {loss.name!r} seems to be a running mean that starts again with each "
        "epoch, so it lags the true loss by up to half an epoch. If the log has a loss that is "
        "not averaged, choose it with `loss_column`."
    ]
