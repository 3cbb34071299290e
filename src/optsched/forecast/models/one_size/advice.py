"""Say what the logs cannot support: in a fit, in a forecast, and again in a plan."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from optsched.cautions import Caution, Severity
from optsched.forecast.models.one_size.estimation import Estimate
from optsched.forecast.models.one_size.uncertainty import Evidence
from optsched.forecast.results.base import extrapolation, show_times
from optsched.forecast.runs.blocks import Settings
from optsched.forecast.runs.losses import jitter
from optsched.schedules import Schedule

_SAME_PEAK = 1.25
_POOR_FIT = 0.01
# Stable runs of one model seldom lie further apart than this, about their fitted curves.
_LARGEST_GAP = 0.007
_MOST_PAIRS = 30
_SAME_MODEL = "Check that they share a model size, data, batch size and kind of loss."


def unknowns(stable: Sequence[Settings], any_diverged: bool, unit: str) -> list[Caution]:
    """One warning on what the `stable` runs leave unknown, with the runs that would show it."""
    peaks, longest = [run.peak_lr for run in stable], max(stable, key=lambda run: run.steps)
    has_decay, gaps = any(run.decays for run in stable), {}
    if len(stable) == 1:
        gaps[
            "One run is too few to tell the effect of the schedule from that of training longer."
        ] = "with another shape of schedule"
    if max(peaks) < _SAME_PEAK * min(peaks):
        gaps[f"Only one peak rate was fitted ({max(peaks):.3g}), so the best peak is unknown."] = (
            f"at a peak of {max(peaks) * (0.5 if any_diverged else 2):.3g}"
        )
    if not has_decay:
        gaps["No fitted run ends in a decay, so what a decay gains is unknown."] = (
            f"that decays linearly from {longest.peak_lr:.3g} to 0"
        )
    wanted = list(gaps.values())[len(stable) == 1 and not has_decay :]  # A decay is another shape.
    remedy = f"Add a run of {longest.steps:,} {unit} {', and one '.join(reversed(wanted))}."
    return [Caution("too few runs", " ".join(gaps), remedy)] * bool(gaps)


def mismatches(found: Estimate) -> list[Caution]:
    """Signs that the runs are not of one model."""
    pairs = combinations(zip(found.runs[:_MOST_PAIRS], found.misses, strict=False), 2)
    for (one, its), (other, others) in pairs:
        gap = abs(np.median(its) - np.median(others))
        if gap > _LARGEST_GAP + 5 * max(jitter(x) / np.sqrt(len(x)) for x in (its, others)):
            problem = (
                f"{one.name} and {other.name} do not look like runs of one model: their losses "
                f"differ by {gap:.1%} more than their rates explain, unless one was unstable."
            )
            remedy = f"{_SAME_MODEL} Several sizes can be fitted as a table, with `runs`."
            return [Caution("poor fit", problem, remedy)]
    if found.point_error > _POOR_FIT and found.scatter > _POOR_FIT:
        problem = (
            f"The logs lie about {found.scatter:.1%} from the fitted curves, so forecasts will be "
            "rough."
        )
        remedy = _SAME_MODEL if len(found.runs) > 1 else "Look at the fit with `plot`."
        return [Caution("poor fit", problem, remedy)]
    return []


def extrapolations(fit: Evidence, schedule: Schedule) -> list[Caution]:
    """Each way in which `schedule` leaves the fitted runs."""
    peak, found = float(schedule.lr.max()), []
    longest, lowest = max(run.steps for run in fit.stable), min(run.peak_lr for run in fit.stable)
    opening = "The forecast extrapolates to"
    if (times := schedule.steps / longest) > 1.1:
        problem = f"{opening} {show_times(times)} the longest fitted run ({longest:,} steps)."
        found.append(extrapolation(problem, times))
    if fit.epochs and times > 1.1:
        problem = (
            f"The fitted runs pass over their data up to {fit.epochs:.3g} times. Each further pass "
            "gains less than fresh data would, so the interval is widened, and a held-out loss is "
            "likely to end in its upper half."
        )
        found.append(Caution("repeated data", problem, "Use more data, or fit a longer run."))
    if schedule.steps < fit.first_step:
        problem = f"The run ends before step {fit.first_step:,}, where the fit begins."
        found.append(Caution("extrapolation", problem, "Fit shorter runs."))
    if peak > 1.02 * fit.stable_lr:
        problem = (
            f"{opening} a peak rate of {peak:.3g}, above the highest seen to be stable "
            f"({fit.stable_lr:.3g}); the model cannot foresee divergence."
        )
        found.append(Caution("untried rate", problem, "Try that peak in a short run."))
    if peak < 0.8 * lowest:
        problem = f"{opening} a peak rate of {peak:.3g}, below the lowest fitted ({lowest:.3g})."
        severity = Severity.REMARK if peak > lowest / 2 else Severity.WARNING
        found.append(Caution("untried rate", problem, "Add a run at that peak.", severity))
    if schedule.lr[-1] < 0.5 * peak and not any(run.decays for run in fit.stable):
        problem = f"{opening} a decay, and no fitted run ends in one."
        found.append(Caution("untried decay", problem, "Add a run that does."))
    if any(x is not None and x.min() < x.max() for x in (schedule.batch, schedule.beta)):
        problem = "The forecast ignores the schedule's changing batch or momentum."
        remedy = "A fit to a table of runs follows a changing batch."
        found.append(Caution("ignored column", problem, remedy))
    return found
