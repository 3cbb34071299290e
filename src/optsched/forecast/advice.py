"""Say what the logs cannot support: in a fit, in a forecast, and again in a plan."""

import warnings
from collections.abc import Sequence
from itertools import combinations, pairwise

import numpy as np

from optsched.errors import InputError
from optsched.forecast.dynamics import losses
from optsched.forecast.estimation import Estimate
from optsched.forecast.observations import Observed, jitter
from optsched.forecast.result import Fit, FittedRun, ends_in_decay
from optsched.logs import Curve, Log
from optsched.logs.counting import EPOCHS, EXAMPLES, ROWS, TOKENS
from optsched.logs.log import UPDATES
from optsched.logs.suitability import Losses, judge
from optsched.schedules import Schedule

# Steps in these units are certainly not updates. In the others, they may be.
_NOT_UPDATES = (EPOCHS, ROWS, TOKENS, EXAMPLES)
# The top of an interval, over the forecast.
_VAGUE, _USELESS = 1.1, 1.25
_HIGH_FINISH = 0.25
_SAME_PEAK = 1.25
_POOR_FIT = 0.01
# Stable runs of one model seldom lie further apart than this, about their fitted curves.
_LARGEST_GAP = 0.007
_MOST_ZEROS = 0.2
_MOST_PAIRS = 30


def warn(messages: Sequence[str]) -> list[str]:
    """Give each message as a warning, and return them."""
    for message in messages:
        warnings.warn(message, stacklevel=4)
    return list(messages)


def shared_unit(logs: Sequence[Log]) -> str:
    """What the steps of all `logs` count."""
    for one, other in pairwise(logs):
        if _are_at_odds(one.step_unit, other.step_unit):
            raise InputError(
                f"{one.name} counts {one.step_unit}, and {other.name} counts {other.step_unit}; "
                "bring them to one scale with `updates_per_step`, once for each log."
            )
    return next((log.step_unit for log in logs if log.step_unit != UPDATES), UPDATES)


def losses_to_fit(logs: Sequence[Log]) -> tuple[list[Log], str | None, int | None, list[str]]:
    """Cut overfitting runs at their best step, and take training losses if held-out ones are few.

    Returns the logs to fit, the kind of their loss, the earliest best step, and the warnings.
    """
    verdicts = judge([Losses.of(log) for log in logs])
    curves = [_without_zeros(log, v.curve) for log, v in zip(logs, verdicts, strict=True)]
    fitted = list(map(_with_loss, logs, curves))
    kinds = set(map(_kind, fitted))
    notes = [note for verdict in verdicts for note in verdict.notes]
    if kinds >= {"training", "held-out"}:
        notes.append(
            "Some runs give a training loss and others a held-out loss, which one model cannot "
            "follow; choose one kind with `loss_column`, or fit them apart."
        )
    best = min((v.best_step for v in verdicts if v.best_step is not None), default=None)
    return fitted, kinds.pop() if len(kinds) == 1 else None, best, warn(notes)


def with_fitted_loss(fit: Fit, log: Log) -> Log:
    """`log` with the kind of loss that `fit` forecasts, unless the user chose another."""
    curve = {"training": log.training, "held-out": log.held_out}.get(fit.loss_kind or "")
    if curve is None or log.loss_is_fixed or curve.name == log.loss_name:
        return log
    warn([f"The fit is of the {fit.loss_kind} loss, so it is scored against {curve.name!r}."])
    return _with_loss(log, curve)


def unknowns(runs: Sequence[FittedRun], step_unit: str = UPDATES) -> list[str]:
    """What one run, one peak rate or no decay leaves unknown, and the run that would show it."""
    stable = [run for run in runs if not run.diverged]
    peaks = [run.peak_lr for run in stable]
    longest = max(stable, key=lambda run: run.steps)
    length = f"{longest.steps:,} {'steps' if step_unit == UPDATES else step_unit}"
    has_decay = any(ends_in_decay(run.final_lr, run.peak_lr) for run in stable)
    other_peak = max(peaks) / 2 if len(stable) < len(runs) else max(peaks) * 2
    found = []
    if len(stable) == 1:
        shape = "holds its peak until the last fifth" if has_decay else "decays linearly to 0"
        found.append(
            "One run is too few to tell the effect of the schedule from that of training longer, "
            f"so other schedules are a guess. Add a run of {length} that {shape}."
        )
    if max(peaks) < _SAME_PEAK * min(peaks):
        found.append(
            f"Only one peak rate was fitted ({max(peaks):.3g}), so the best peak is unknown. "
            f"Add a run of {length} at a peak of {other_peak:.3g}."
        )
    if not has_decay:
        found.append(
            "No fitted run ends in a decay, so what a decay gains is unknown. "
            f"Add a run of {length} that decays linearly from {longest.peak_lr:.3g} to 0."
        )
    return found


def mismatches(found: Estimate) -> list[str]:
    """Signs that the runs are not of one model."""
    cause = "check that they share a model size, data, batch size and kind of loss"
    for one, other in combinations(found.runs[:_MOST_PAIRS], 2):
        if gap := _unexplained_gap(found, one, other):
            return [
                f"{one.log.name} and {other.log.name} do not look like runs of one model: their "
                f"losses differ by {gap:.1%} more than their rates explain. Unless one was "
                f"unstable, {cause}. Several sizes can be fitted as a table, with `runs`."
            ]
    if found.point_error > _POOR_FIT and found.scatter > _POOR_FIT:
        advice = cause if len(found.runs) > 1 else "the model does not describe this run well"
        return [
            f"The logs lie about {found.scatter:.1%} from the fitted curves, so forecasts will be "
            f"rough; {advice}."
        ]
    return []


def check_forecast(fit: Fit, log: Log) -> list[str]:
    """Refuse a run whose steps are not the fit's, and warn of one that would overfit."""
    if _are_at_odds(fit.step_unit, log.step_unit):
        raise InputError(
            f"The fit counts {fit.step_unit}, and {log.name} counts {log.step_unit}; "
            "read whichever does not count updates with `updates_per_step`."
        )
    return warn(_past_best(fit, log.schedule.steps))


def check_plan(fit: Fit) -> None:
    """Refuse to plan from a fit whose steps an adapter would wrongly take for updates."""
    if fit.step_unit in _NOT_UPDATES:
        raise InputError(
            f"The fit counts {fit.step_unit}, and a plan has a row for each update; "
            "run fit again with `updates_per_step`, and then give `steps` in updates."
        )


def usual_warmup(fit: Fit, steps: int) -> tuple[int, list[str]]:
    """The fitted runs' warm-up, up to a fifth of `steps`, and the warning if it had to be cut."""
    usual = int(np.median([run.warmup for run in fit.stable_runs]))
    if usual <= steps // 5:
        return usual, []
    note = (
        f"The fitted runs warm up for {usual:,} steps. That is cut to {steps // 5:,}, a fifth of "
        "the plan; give another length with `warmup`."
    )
    return steps // 5, warn([note])


def plan_doubts(fit: Fit, schedule: Schedule, loss: float, high: float) -> list[str]:
    """Warn of all that a plan rests on, given its forecast `loss` and its interval's top."""
    # A fit stored by the first release has no warnings of its own.
    found = list(dict.fromkeys([*fit.warnings, *unknowns(fit.runs, fit.step_unit)]))
    if fit.step_unit != UPDATES:
        found.append(
            f"The fit counts {fit.step_unit}, and so does the plan, but a trainer takes each row "
            "for one update. Run fit again with `updates_per_step` (1 if they are the same)."
        )
    found += [*_past_best(fit, schedule.steps), *vagueness(loss, high)]
    if (share := schedule.lr[-1] / schedule.lr.max()) > _HIGH_FINISH:
        found.append(
            f"The schedule ends at {share:.0%} of its peak, as the logs show little gain from a "
            "decay. Short runs can hide that gain; check it against a decay to 0."
        )
    return warn(found)


def is_useless(loss: float, high: float) -> bool:
    """Whether an interval that reaches from `loss` up to `high` says nothing of use."""
    return not high <= _USELESS * loss


def vagueness(loss: float, high: float) -> list[str]:
    """The warning for a forecast of `loss` whose interval reaches `high`, if that is far."""
    remedy = "fit longer runs, or tune a linear decay to 0"
    if is_useless(loss, high):
        return [f"The forecast is too uncertain to use: the logs do not reach this far; {remedy}."]
    if high > _VAGUE * loss:
        return [
            f"The forecast is uncertain by {high / loss - 1:.0%}, so the logs say little about "
            f"the best schedule; {remedy}."
        ]
    return []


def _are_at_odds(unit: str, other: str) -> bool:
    return unit != other and (unit in _NOT_UPDATES or other in _NOT_UPDATES)


def _past_best(fit: Fit, steps: int) -> list[str]:
    if fit.best_step is None or steps <= fit.best_step:
        return []
    return [
        f"A fitted run overfits after step {fit.best_step:,}. The forecast assumes fresh data, "
        f"so on the same data the held-out loss at step {steps:,} may well be worse than there."
    ]


def _kind(log: Log) -> str | None:
    """A loss that is only called "loss" could be of either kind, unless the other is beside it."""
    if log.held_out is not None and log.held_out.name == log.loss_name:
        return "held-out"
    is_training = log.training is not None and log.training.name == log.loss_name
    is_said = log.held_out is not None or "train" in (log.loss_name or "")
    return "training" if is_training and is_said else None


def _without_zeros(log: Log, curve: Curve) -> Curve:
    """A few losses of exactly 0 come from rounding, or from a batch with nothing to predict."""
    is_zero = curve.values == 0
    if not 0 < is_zero.sum() <= _MOST_ZEROS * len(is_zero):
        return curve
    warn([f"{log.name} has {is_zero.sum():,} losses of exactly 0, which are left out."])
    return Curve(curve.name, curve.steps[~is_zero], curve.values[~is_zero])


def _with_loss(log: Log, curve: Curve) -> Log:
    if curve.steps is log.steps:
        return log
    return Log(
        log.schedule,
        curve.steps,
        curve.values,
        name=log.name,
        rows=log.rows,
        step_unit=log.step_unit,
        training=log.training,
        held_out=log.held_out,
        loss_name=curve.name,
        loss_is_fixed=log.loss_is_fixed,
    )


def _unexplained_gap(found: Estimate, one: Observed, other: Observed) -> float:
    """How far two runs lie on opposite sides of the fit, if that is far beyond their noise."""
    misses = [np.log(run.losses / losses(found.vector, run.blocks)[0]) for run in (one, other)]
    gap = abs(np.median(misses[0]) - np.median(misses[1]))
    noise = max(jitter(miss) / np.sqrt(len(miss)) for miss in misses)
    return float(gap) if gap > _LARGEST_GAP + 5 * noise else 0.0
