"""Turn logs into the points that are fitted: no early steps, no spikes, no diverged runs."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from optsched.errors import InputError
from optsched.forecast.dynamics import Blocks, cut_into_blocks
from optsched.logs import Log
from optsched.logs.choosing import FEWEST_FITTED, SKIPPED_SHARE
from optsched.schedules.schedule import Counts, Floats

_MOST_POINTS = 160
_EARLY_POINTS = 40
_BLOW_UP = 1.25
_SPIKE_DEVIATIONS = 6
# Plans turn on final losses, which a few points in a hundred would otherwise barely affect.
_FINAL_SHARE, _FINAL_WEIGHT = 0.05, 6.0


@dataclass(frozen=True)
class Observed:
    """The fitted points of one run. `weights` multiply residuals of the log of the loss."""

    log: Log
    steps: Counts
    losses: Floats
    weights: Floats
    blocks: Blocks


def observe(logs: Sequence[Log]) -> tuple[list[Observed], list[Log]]:
    """The points to fit, and the runs that were left out because they diverged."""
    for log in logs:
        if not len(log.losses):
            raise InputError(f"{log.name} has no losses; name their column with `loss_column`.")
        if (log.losses <= 0).any():
            step = log.steps[np.argmax(log.losses <= 0)]
            raise InputError(
                f"{log.name} has a loss of 0 or less at step {step}, and the model describes "
                "only positive losses; choose another with `loss_column`."
            )
        if not log.schedule.lr.max() > 0:
            raise InputError(f"{log.name} has a learning rate of 0 throughout.")
    finished = [log for log in logs if not _blew_up(log)]
    healthy = [log for log in finished if not _collapsed(log, finished)]
    diverged = [log for log in logs if log not in healthy]
    if not healthy:
        raise InputError(
            f"Every run diverged ({', '.join(log.name for log in logs)}); "
            f"add one at a lower learning rate.{_or_overfitting(logs)}"
        )
    for log in diverged:
        warnings.warn(
            f"{log.name} diverged, at a peak rate of {log.schedule.lr.max():.3g}, and is left out.",
            stacklevel=3,
        )
    typical = float(np.median([log.steps[-1] for log in healthy]))
    runs = [_points(log, typical) for log in healthy]
    if (count := sum(len(run.steps) for run in runs)) < FEWEST_FITTED:
        raise InputError(
            f"The logs hold {count} losses after their first steps, "
            f"and a fit needs at least {FEWEST_FITTED}; add a run, or choose a loss that was "
            "logged more often with `loss_column`."
        )
    return runs, diverged


def _or_overfitting(logs: Sequence[Log]) -> str:
    could_be = any(
        log.training is None and log.held_out is not None and np.isfinite(log.losses).all()
        for log in logs
    )
    hint = " A held-out loss also rises by overfitting, which only a training loss would show."
    return hint * could_be


def with_first_steps(run: Observed) -> Observed:
    """Add a sample of the losses that were skipped, spread evenly in the log of the step."""
    log = run.log
    early = np.flatnonzero(np.isfinite(log.losses) & (log.steps > 0) & (log.steps < run.steps[0]))
    if len(early) > _EARLY_POINTS:
        early = early[np.unique(np.geomspace(1, len(early), _EARLY_POINTS).astype(int) - 1)]
    steps = np.concatenate([log.steps[early], run.steps])
    values = np.concatenate([log.losses[early], run.losses])
    weights = np.concatenate([np.ones(len(early)), run.weights])
    return Observed(log, steps, values, weights, cut_into_blocks(log.schedule, steps))


def point_weights(steps: Counts, typical_length: float) -> Floats:
    final = steps > (1 - _FINAL_SHARE) * steps[-1]
    return np.sqrt(steps / typical_length * np.where(final, _FINAL_WEIGHT, 1.0))


def jitter(values: Floats) -> float:
    """The deviation of independent noise on a smooth curve, from its second differences."""
    return 1.4826 * float(np.median(np.abs(np.diff(values, 2)))) / 6**0.5 if len(values) > 2 else 0


def _smoothed(log: Log) -> Floats:
    values = np.log(log.losses[np.isfinite(log.losses)])
    return median_filter(values, size=min(2 * (len(values) // 20) + 1, 501), mode="mirror")


def _blew_up(log: Log) -> bool:
    finite = np.flatnonzero(np.isfinite(log.losses))
    # Some loggers write NaN between evaluations, so NaN at the end must outlast those gaps.
    if not len(finite) or len(log.losses) - finite[-1] > np.diff(finite).max(initial=1):
        return True
    smoothed = _smoothed(log)
    allowed = np.log(_BLOW_UP) + 3 * jitter(np.log(log.losses[finite]))
    return bool(smoothed[-1] - smoothed.min() > allowed)


def _collapsed(log: Log, runs: Sequence[Log]) -> bool:
    """A run at chance level is flat, and far above runs that had a lower rate."""
    lower = [run for run in runs if run.schedule.lr.max() < log.schedule.lr.max()]
    own = _smoothed(log)
    if not lower or own[len(own) // 4] - own[-1] > 0.01:
        return False
    early = max(values[len(values) // 4] for values in map(_smoothed, lower))
    return bool(own[-1] - early > np.log(1.5))


def _points(log: Log, typical_length: float) -> Observed:
    first = max(min(SKIPPED_SHARE * typical_length, 0.3 * log.steps[-1]), 1)
    keep = np.isfinite(log.losses) & (log.steps >= first)
    steps, values = log.steps[keep], log.losses[keep]
    if not len(steps):
        raise InputError(f"{log.name} has no losses after its first steps.")
    logs = np.log(values)
    # A falling curve is its own running median, so a drop in the rate is not taken for a spike.
    median = median_filter(logs, size=7, mode="nearest")
    calm = logs - median <= max(_SPIKE_DEVIATIONS * jitter(logs), 1e-3)
    steps, values = steps[calm], values[calm]
    if len(steps) > _MOST_POINTS:
        steps, values = _thin(steps, values)
    weights = point_weights(steps, typical_length)
    return Observed(log, steps, values, weights, cut_into_blocks(log.schedule, steps))


def _thin(steps: Counts, values: Floats) -> tuple[Counts, Floats]:
    """Average a noisy log in bins. Sample a smooth one, whose bends averaging would blur."""
    edges = np.linspace(0, len(steps), _MOST_POINTS + 1).astype(int)
    if jitter(np.log(values)) < 1e-5:
        return steps[edges[1:] - 1], values[edges[1:] - 1]
    centres, means = (np.add.reduceat(x, edges[:-1]) / np.diff(edges) for x in (steps, values))
    return centres.round().astype(np.int64), means
