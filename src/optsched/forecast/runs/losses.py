"""A run's losses: how noisy they are, whether they blew up, and how to keep only a few."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from optsched.cautions import Caution, Severity
from optsched.forecast.runs.run import Run
from optsched.schedules.schedule import Counts, Floats

_BLOW_UP, _COLLAPSE = 1.25, 1.5


def jitter(values: Floats) -> float:
    """The deviation of independent noise on a smooth curve, from its second differences."""
    return 1.4826 * float(np.median(np.abs(np.diff(values, 2)))) / 6**0.5 if len(values) > 2 else 0


def blew_up(losses: Floats) -> bool:
    """Whether `losses` end in NaN, or further above their lowest than their noise explains."""
    finite = np.flatnonzero(np.isfinite(losses))
    # Some loggers write NaN between evaluations, so NaN at the end must outlast those gaps.
    if not len(finite) or len(losses) - finite[-1] > np.diff(finite).max(initial=1):
        return True
    logs = np.log(losses[finite][losses[finite] > 0])
    if not len(logs):
        return False
    smoothed = _smoothed(logs)
    # Among a few losses, the blow-up itself would pass for noise.
    noise = jitter(logs) if len(logs) > 5 else 0
    return bool(smoothed[-1] - smoothed.min() > np.log(_BLOW_UP) + 3 * noise)


def mark_collapses(runs: Sequence[Run]) -> list[Run]:
    """A run has also diverged if it ends far above runs that had no advantage over it.

    A lower rate is quieter at the end, so runs with a curve are compared at a quarter of their way.
    """
    settings = np.array([(s.parameters, s.tokens, s.peak_lr) for s in (r.settings for r in runs)])
    early, last = np.array([_levels(run) for run in runs]).T
    marked = []
    for i, run in enumerate(runs):
        no_larger, no_longer, gentler = (settings <= settings[i] * [1.01, 1.05, 0.99]).T
        rivals = no_larger & gentler & ~np.isnan(early)
        limit = np.median(early[rivals & no_longer]) if (rivals & no_longer).any() else np.inf
        # A run at chance level is flat, so more steps would not have helped it.
        if len(run.losses) > 1 and rivals.any() and early[i] - last[i] <= 0.01:
            limit = min(limit, early[rivals].max())
        marked.append(replace(run, diverged=True) if last[i] > limit + np.log(_COLLAPSE) else run)
    return marked


def divergences(runs: Sequence[Run]) -> list[Caution]:
    """A remark on each of `runs` that diverged."""
    remedy = "A diverged run is used only to find where runs become unstable."
    found = []
    for run in filter(lambda run: run.diverged, runs):
        verdict = f"diverged, at a peak rate of {run.lr.max():.3g}"
        if len(run.losses) and np.isfinite(run.final_loss) and not blew_up(run.losses):
            verdict += f" (its loss of {run.final_loss:.4g} is far above those of lower rates)"
        problem = run.row.say(f"the run {verdict}") if run.row.line else f"{run.name} {verdict}."
        found.append(Caution("diverged", problem, remedy, Severity.WARNING, run.name))
    return found


def thinned(steps: Counts, losses: Floats, most: int, *, smooth: bool) -> tuple[Counts, Floats]:
    """At most `most` losses. Noisy ones are averaged in bins, which would blur `smooth` ones."""
    if len(steps) <= most:
        return steps, losses
    edges = np.linspace(0, len(steps), most + 1).astype(int)
    if smooth:
        return steps[edges[1:] - 1], losses[edges[1:] - 1]
    centres, means = (np.add.reduceat(x, edges[:-1]) / np.diff(edges) for x in (steps, losses))
    return centres.round().astype(np.int64), means


def _smoothed(logs: Floats) -> Floats:
    return median_filter(logs, size=min(2 * (len(logs) // 20) + 1, 501), mode="mirror")


def _levels(run: Run) -> tuple[float, float]:
    """The log of the loss a quarter of the way through, and at the end."""
    if run.diverged:
        return np.nan, np.nan
    smoothed = _smoothed(np.log(run.losses[np.isfinite(run.losses)]))
    return smoothed[len(smoothed) // 4], smoothed[-1]
