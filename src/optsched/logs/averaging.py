"""Notice a training loss that is a running mean, which starts again with each epoch."""

import numpy as np

from optsched.logs import choosing
from optsched.logs.run import Run

_FEWEST_IN_AN_EPOCH, _FEWEST_EPOCHS, _MOST_EPOCHS = 8, 2, 200
_CALMING = 3.0


def running_mean_warnings(run: Run) -> list[str]:
    """A warning, if a fit may use such a loss. It moves less and less as each epoch goes on."""
    loss, held_out = run.training, run.held_out
    if loss is None or run.epochs is None:
        return []
    is_evaluated = held_out is not None and choosing.is_enough_to_fit([held_out])
    wanted = run.options.loss_column
    if wanted != loss.name and (wanted is not None or is_evaluated):
        return []
    latest = np.searchsorted(run.epochs.steps, loss.steps, side="right") - 1
    turns = 1 + np.flatnonzero(np.diff(np.floor(run.epochs.values[latest.clip(min=0)])))
    # Any loss calms down during its first epoch, so that one shows nothing.
    epochs = np.split(loss.values, turns[:_MOST_EPOCHS])[1:_MOST_EPOCHS]
    calms = []
    for values in epochs:
        if len(values) >= _FEWEST_IN_AN_EPOCH:
            early, *_, late = np.array_split(np.abs(np.diff(values, 2)), 3)
            calms.append(early.mean() > _CALMING * late.mean())
    if sum(calms) < max(_FEWEST_EPOCHS, 0.7 * len(calms)):
        return []
    return [
        f"In {run.name}, {loss.name!r} seems to be a running mean that starts again with each "
        "epoch, so it lags the true loss by up to half an epoch. If the log has a loss that is "
        "not averaged, choose it with `loss_column`."
    ]
