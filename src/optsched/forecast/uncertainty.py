"""How far a forecast could be off, and when it reaches beyond the runs that were fitted."""

import warnings

import numpy as np

from optsched.forecast.dynamics import Blocks, cut_into_blocks, losses
from optsched.forecast.result import ADAMW, BROAD, Fit, ends_in_decay
from optsched.schedules import Schedule
from optsched.schedules.schedule import Counts, Floats

_STEP = 1e-5
# The form itself is wrong by about this share of the fall in loss that lies outside the fit.
_LATE_MISFIT, _EARLY_MISFIT = 0.03, 0.3
# And by about this share of the loss for each factor of e beyond the fitted peak rates.
_PEAK_MISFIT = 0.01
# The rest were chosen on the part "choose" of benchmarks/intervals.py.
# With the optimizer's terms, by this share of the loss for each factor of e beyond the lengths.
_LENGTH_MISFIT = 0.004
# Under broad priors, by this share of the gain from a deeper decay than any that was fitted.
_DECAY_MISFIT, _FULL_DECAY = 0.5, 0.25
# Under the priors for AdamW, a linearised error above the first number overstates the real one,
# which grows only as this power of it. But it is never cut below the last share of itself.
_OVERSTATED_FROM, _GROWTH, _LEAST_SHARE = 0.008, 0.4, 0.4
# That was seen up to the first multiple of the longest run, and is faded out by the second.
_CALIBRATED_REACH, _FADED_REACH = 2.5, 5.0


def sensitivities(vector: Floats, directions: Floats, blocks: Blocks) -> Floats:
    """The change in the log of the loss for one standard deviation along each direction."""
    curves = np.log(losses(np.vstack([vector, vector + _STEP * directions]), blocks))
    return (curves[1:] - curves[0]) / _STEP


def error_sources(fit: Fit, schedule: Schedule, steps: Counts) -> Floats:
    """Deviations of the log of the loss, with a column a step and a row an independent source.

    The last row is a run's own scatter. The others are shared between schedules, and partly
    cancel when two are compared.
    """
    vector = fit.parameters.vector()
    longest = max(run.steps for run in fit.stable_runs)
    blocks = cut_into_blocks(schedule, steps)
    shared = sensitivities(vector, np.array(fit.directions), blocks)
    # The fall is measured at a steady rate, so that a decay does not count as extrapolation.
    marks = np.append(steps, [fit.first_step, longest])
    steady = Schedule([fit.stable_lr], lengths=[marks.max()])
    *level, first, last = np.log(losses(vector, cut_into_blocks(steady, marks))[0])
    late = _LATE_MISFIT * np.abs(np.array(level) - last) * (steps > longest)
    early = _EARLY_MISFIT * np.abs(np.array(level) - first) * (steps < fit.first_step)
    own = np.full(len(steps), fit.scatter)
    peaks, peak = [run.peak_lr for run in fit.stable_runs], float(schedule.lr.max())
    beyond = np.log(max(peak / max(peaks), min(peaks) / peak, 1)) if peak else 0
    reach = np.log(np.maximum(steps / longest, 1))
    if fit.prior == ADAMW:
        shared = shared * _calibration(np.linalg.norm(shared, axis=0), reach + 3 * beyond)
    if fit.prior == BROAD:
        late = np.hypot(late, _DECAY_MISFIT * _unseen_gain(fit, schedule, steps, blocks))
    if fit.prior is not None and fit.parameters.norm_growth:
        late = np.hypot(late, _LENGTH_MISFIT * reach)
    return np.vstack([shared, late + early, np.full(len(steps), _PEAK_MISFIT * beyond), own])


def _calibration(linearised: Floats, reach: Floats) -> Floats:
    """The share of each linearised error to keep, at the log of its distance from the runs."""
    share = np.maximum(linearised / _OVERSTATED_FROM, 1) ** (_GROWTH - 1)
    trust = np.interp(reach, np.log([_CALIBRATED_REACH, _FADED_REACH]), [1, 0])
    return np.maximum(share, _LEAST_SHARE) ** trust


def _unseen_gain(fit: Fit, schedule: Schedule, steps: Counts, blocks: Blocks) -> Floats:
    """What the log of the loss gains from a deeper decay than any that was fitted."""
    deepest = min(run.final_lr / run.peak_lr for run in fit.stable_runs)
    if deepest < _FULL_DECAY:
        return np.zeros(len(steps))
    rates = np.maximum(schedule.lr, deepest * np.maximum.accumulate(schedule.lr))
    held = cut_into_blocks(Schedule(rates, lengths=schedule.lengths), steps)
    vector = fit.parameters.vector()
    return np.abs(np.log(losses(vector, held)[0] / losses(vector, blocks)[0]))


def extrapolations(fit: Fit, schedule: Schedule) -> list[str]:
    """Warn of each way in which `schedule` leaves the fitted runs, and return the warnings."""
    runs, peak = fit.stable_runs, float(schedule.lr.max())
    longest, lowest = max(run.steps for run in runs), min(run.peak_lr for run in runs)
    found = []
    if schedule.steps > 1.1 * longest:
        found.append(
            f"The forecast extrapolates to {schedule.steps / longest:.1f} times "
            f"the longest fitted run ({longest:,} steps)."
        )
    if schedule.steps < fit.first_step:
        found.append(f"The run ends before step {fit.first_step:,}, where the fit begins.")
    if peak > 1.02 * fit.stable_lr:
        found.append(
            f"The forecast extrapolates to a peak rate of {peak:.3g}, above the highest seen to "
            f"be stable ({fit.stable_lr:.3g}); the model cannot foresee divergence."
        )
    if peak < 0.8 * lowest:
        found.append(
            f"The forecast extrapolates to a peak rate of {peak:.3g}, "
            f"below the lowest fitted ({lowest:.3g})."
        )
    decay_seen = any(ends_in_decay(run.final_lr, run.peak_lr) for run in runs)
    if schedule.lr[-1] < 0.5 * peak and not decay_seen:
        found.append(
            "The forecast extrapolates to a decay, and no fitted run ends in one; "
            "add a run that does."
        )
    if any(x is not None and x.min() < x.max() for x in (schedule.batch, schedule.beta)):
        found.append("The forecast ignores the schedule's changing batch or momentum.")
    for message in found:
        warnings.warn(message, stacklevel=3)
    return found
