"""The points of a run that are fitted: no early steps, and no spikes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from optsched.errors import InputError
from optsched.forecast.runs.losses import jitter, thinned
from optsched.forecast.runs.run import Run
from optsched.logs.suitability import FEWEST_FITTED, SKIPPED_SHARE
from optsched.schedules.schedule import Counts, Floats

_MOST_POINTS = 160
_EARLY_POINTS = 40
_SPIKE_DEVIATIONS = 6
# Plans turn on final losses, which a few points in a hundred would otherwise barely affect.
_FINAL_SHARE, _FINAL_WEIGHT = 0.05, 6.0

# A run with only the losses that are fitted, and the weight of each one's residual.
Weighted = tuple[Run, Floats]


def late_points(runs: Sequence[Run]) -> list[Weighted]:
    """The losses of `runs` after their first steps."""
    typical = float(np.median([run.loss_steps[-1] for run in runs]))
    found = [_late(run, typical) for run in runs]
    if (count := sum(len(run.losses) for run in found)) < FEWEST_FITTED:
        raise InputError(
            f"The logs hold {count} losses after their first steps, "
            f"and a fit needs at least {FEWEST_FITTED}; add a run, or choose a loss that was "
            "logged more often with `loss_column`."
        )
    return [(run, point_weights(run.loss_steps, typical)) for run in found]


def with_first_steps(whole: Run, late: Weighted) -> Weighted:
    """Add a sample of the losses that were skipped, spread evenly in the log of the step."""
    run, weights = late
    early = np.flatnonzero((whole.loss_steps > 0) & (whole.loss_steps < run.loss_steps[0]))
    if len(early) > _EARLY_POINTS:
        early = early[np.unique(np.geomspace(1, len(early), _EARLY_POINTS).astype(int) - 1)]
    steps = np.append(whole.loss_steps[early], run.loss_steps)
    run = replace(run, loss_steps=steps, losses=np.append(whole.losses[early], run.losses))
    return run, np.append(np.ones(len(early)), weights)


def point_weights(steps: Counts, typical_length: float) -> Floats:
    final = steps > (1 - _FINAL_SHARE) * steps[-1]
    return np.sqrt(steps / typical_length * np.where(final, _FINAL_WEIGHT, 1.0))


def _late(run: Run, typical_length: float) -> Run:
    keep = run.loss_steps >= max(min(SKIPPED_SHARE * typical_length, 0.3 * run.loss_steps[-1]), 1)
    if not keep.any():
        raise InputError(f"{run.name} has no losses after its first steps.")
    logs = np.log(run.losses[keep])
    # A falling curve is its own running median, so a drop in the rate is not taken for a spike.
    median = median_filter(logs, size=7, mode="nearest")
    calm = logs - median <= max(_SPIKE_DEVIATIONS * jitter(logs), 1e-3)
    points = run.loss_steps[keep][calm], run.losses[keep][calm]
    steps, losses = thinned(*points, _MOST_POINTS, smooth=jitter(logs[calm]) < 1e-5)
    return replace(run, loss_steps=steps, losses=losses)
