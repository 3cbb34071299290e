"""How far a forecast could be off."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from optsched.forecast.models.one_size.estimation import ADAMW, BROAD
from optsched.forecast.models.one_size.recursion import Parameters, log_curve, sensitivities
from optsched.forecast.runs.blocks import Settings
from optsched.schedules import Schedule
from optsched.schedules.schedule import Counts, Floats

# The form itself is wrong by about this share of the fall in loss that lies outside the fit.
_LATE_MISFIT, _EARLY_MISFIT = 0.03, 0.3
# And by about this share of the loss for each factor of e beyond the fitted peak rates.
_PEAK_MISFIT = 0.01
# And by this share for each factor of e beyond the lengths, where the data repeat. It rests on
# one language model, which at twice the fitted length ended 1.5% above its forecast.
_REPEAT_MISFIT = 0.015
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


@dataclass(frozen=True)
class Evidence:
    """What the errors depend on. The attributes are those of `Fit`."""

    parameters: Parameters
    directions: Floats
    scatter: float
    prior: str | None
    epochs: float | None
    stable: Sequence[Settings]
    stable_lr: float
    first_step: int


def error_sources(fit: Evidence, schedule: Schedule, steps: Counts) -> Floats:
    """Deviations of the log of the loss, with a column a step and a row an independent source.

    The last row is a run's own scatter. The others are shared between schedules, and partly
    cancel when two are compared.
    """
    vector = fit.parameters.vector()
    longest = max(run.steps for run in fit.stable)
    shared = sensitivities(vector, fit.directions, schedule, steps)
    # The fall is measured at a steady rate, so that a decay does not count as extrapolation.
    marks = np.append(steps, [fit.first_step, longest])
    steady = Schedule([fit.stable_lr], lengths=[marks.max()])
    *level, first, last = log_curve(vector, steady, marks)
    late = _LATE_MISFIT * np.abs(np.array(level) - last) * (steps > longest)
    early = _EARLY_MISFIT * np.abs(np.array(level) - first) * (steps < fit.first_step)
    own = np.full(len(steps), fit.scatter)
    peaks, peak = [run.peak_lr for run in fit.stable], float(schedule.lr.max())
    beyond = np.log(max(peak / max(peaks), min(peaks) / peak, 1)) if peak else 0
    reach = np.log(np.maximum(steps / longest, 1))
    if fit.prior == ADAMW:
        shared = shared * _calibration(np.linalg.norm(shared, axis=0), reach + 3 * beyond)
    if fit.prior == BROAD:
        late = np.hypot(late, _DECAY_MISFIT * _unseen_gain(fit, schedule, steps))
    if fit.prior is not None and fit.parameters.norm_growth:
        late = np.hypot(late, _LENGTH_MISFIT * reach)
    if fit.epochs:
        late = np.hypot(late, _REPEAT_MISFIT * reach)
    return np.vstack([shared, late + early, np.full(len(steps), _PEAK_MISFIT * beyond), own])


def _calibration(linearised: Floats, reach: Floats) -> Floats:
    """The share of each linearised error to keep, at the log of its distance from the runs."""
    share = np.maximum(linearised / _OVERSTATED_FROM, 1) ** (_GROWTH - 1)
    trust = np.interp(reach, np.log([_CALIBRATED_REACH, _FADED_REACH]), [1, 0])
    return np.maximum(share, _LEAST_SHARE) ** trust


def _unseen_gain(fit: Evidence, schedule: Schedule, steps: Counts) -> Floats:
    """What the log of the loss gains from a deeper decay than any that was fitted."""
    deepest = min(run.ending for run in fit.stable)
    if deepest < _FULL_DECAY:
        return np.zeros(len(steps))
    rates = np.maximum(schedule.lr, deepest * np.maximum.accumulate(schedule.lr))
    held, vector = Schedule(rates, lengths=schedule.lengths), fit.parameters.vector()
    return np.abs(log_curve(vector, held, steps) - log_curve(vector, schedule, steps))
