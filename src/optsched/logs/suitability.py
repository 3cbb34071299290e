"""Which loss of each run a fit should use, and whether a run overfits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from optsched.logs.log import UPDATES, Curve, Log

# A fit needs eight losses in all, and this many after the share of each run that it skips.
FEWEST_FITTED, SKIPPED_SHARE = 7, 0.1
# The held-out loss must end this far above its best, and well beyond its own noise.
_RISE, _DEVIATIONS = 0.02, 3.0


@dataclass(frozen=True)
class Losses:
    """A run's losses. `chosen` is the one that was read, and `is_fixed` says the user chose it."""

    name: str
    chosen: Curve
    training: Curve | None
    held_out: Curve | None
    is_fixed: bool
    step_unit: str = UPDATES

    @classmethod
    def of(cls, log: Log) -> "Losses":
        chosen = Curve(log.loss_name or "", log.steps, log.losses)
        is_fixed = log.loss_is_fixed or log.loss_name is None
        return cls(log.name, chosen, log.training, log.held_out, is_fixed, log.step_unit)


@dataclass(frozen=True)
class Verdict:
    """The loss to fit for a run, the step of its best held-out loss if it overfits, and why."""

    curve: Curve
    best_step: int | None
    notes: list[str]


def is_enough_to_fit(curves: Sequence[Curve]) -> bool:
    """Whether these losses, one curve a run, leave a fit the points that it needs."""
    steps = [curve.finite().steps for curve in curves]
    if not all(map(len, steps)):
        return False
    late = [int((at >= max(SKIPPED_SHARE * at[-1], 1)).sum()) for at in steps]
    return sum(late) >= FEWEST_FITTED and sum(map(len, steps)) > FEWEST_FITTED


def best_before_overfitting(training: Curve | None, held_out: Curve | None) -> int | None:
    """The step of the lowest held-out loss, if it then rises while the training loss falls."""
    if training is None or held_out is None:
        return None
    train, held = training.finite(), held_out.finite()
    if len(held.steps) < 3 or len(train.steps) < 3 or not np.isfinite(training.values[-1]):
        return None
    best = int(np.argmin(held.values))
    after = held.values[best + 1 :]
    if len(after) < 2:
        return None
    noise = 0.6 * np.median(np.abs(np.diff(held.values, 2))) if len(held.steps) > 7 else 0
    # The lowest of many noisy values is low by luck, so the rise is from the smoothed curve's.
    sums = np.cumsum(np.append(0, held.values))
    window = max(len(held.steps) // 10, 3) if noise else 1
    lowest = (sums[window:] - sums[:-window]).min() / window
    rise = np.median(after[-max(len(after) // 3, 2) :]) - lowest
    width = max(len(train.steps) // 20, 1)
    then = np.searchsorted(train.steps, held.steps[best]).clip(max=len(train.steps) - 1)
    was, now = train.values[max(then - width, 0) : then + width], train.values[-width:]
    rises = rise > max(_RISE * abs(lowest), _DEVIATIONS * noise)
    return int(held.steps[best]) if rises and np.median(now) < np.median(was) else None


def judge(runs: Sequence[Losses]) -> list[Verdict]:
    """Keep each run's loss up to any overfitting; or, if those are too few, its training loss."""
    if any(map(_is_held_out, runs)) and all(run.held_out and not run.is_fixed for run in runs):
        # A short run, such as a false start, has too few held-out losses alone, but not with these.
        runs = [replace(run, chosen=run.held_out or run.chosen) for run in runs]
    verdicts = list(map(_up_to_overfitting, runs))
    if any(run.is_fixed or run.training is None for run in runs):
        return verdicts
    uses_held_out = [_is_held_out(run) for run in runs]
    training = [run.training for run in runs if run.training is not None]
    if not any(uses_held_out) or not is_enough_to_fit(training):
        return verdicts
    if all(uses_held_out) and is_enough_to_fit([verdict.curve for verdict in verdicts]):
        return verdicts
    for index, (run, verdict) in enumerate(zip(runs, verdicts, strict=True)):
        if uses_held_out[index]:
            count = len(verdict.curve.finite().steps)
            early = " before it overfits" if verdict.best_step is not None else ""
            reason = (
                f"has only {count} held-out losses{early}, too few to fit"
                if all(uses_held_out)
                else "has a held-out loss that other runs lack"
            )
            note = (
                f"{run.name} {reason}, so its training loss, {training[index].name!r}, is used. "
                "Forecasts are then of the training loss."
            )
            verdicts[index] = Verdict(training[index], verdict.best_step, [*verdict.notes, note])
    return verdicts


def _is_held_out(run: Losses) -> bool:
    return run.held_out is not None and run.held_out.name == run.chosen.name


def _up_to_overfitting(run: Losses) -> Verdict:
    best = best_before_overfitting(run.training, run.held_out)
    if best is None or run.held_out is None:
        return Verdict(run.chosen, None, [])
    held = run.held_out.finite()
    place = "epoch" if run.step_unit == "epochs" else "step"
    note = (
        f"{run.name} overfits: its held-out loss is best at {place} {best:,} "
        f"({held.values.min():.4g}), and rises to {held.values[-1]:.4g} while the training loss "
        "falls. The theory is of one pass over fresh data, so it stops there: stop the run at "
        f"that {place}, or use more data."
    )
    if not _is_held_out(run):
        return Verdict(run.chosen, best, [note])
    keep = run.chosen.steps <= best
    return Verdict(Curve(held.name, run.chosen.steps[keep], run.chosen.values[keep]), best, [note])
