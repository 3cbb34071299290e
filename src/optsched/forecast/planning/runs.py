"""Turn a table's row, and its log if it has one, into a run."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import median_filter

from optsched import logs
from optsched.errors import InputError
from optsched.forecast.planning.course import Course, Outline, Settings, outline
from optsched.forecast.planning.recursion import USUAL_WEIGHT_DECAY
from optsched.forecast.planning.table import Row
from optsched.schedules import Schedule
from optsched.schedules.families import DECAYS
from optsched.schedules.schedule import Counts, Floats

_MOST_POINTS = 60
_DECAY_KNOTS = np.linspace(0, 1, 257)
# Logged and stated rates agree if they are within this share of the peak.
_AGREEMENT = 0.03
_BLOW_UP = 1.25


@dataclass(frozen=True, eq=False)
class Run:
    """A run, kept small, as a table may have thousands.

    Attributes:
        row: What the table says of it.
        outline: Its size, rates and batches.
        rows: The steps that its log has.
        steps: Where it has a loss. A long log is averaged down to a few dozen.
        losses: The loss at each of those.
        diverged: Whether its loss blew up.
        loss_name: What its log calls the loss.
        notes: Whatever had to be assumed or overridden, as sentences that name the row.
    """

    row: Row
    outline: Outline
    rows: Counts = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    steps: Counts = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    losses: Floats = field(default_factory=lambda: np.empty(0))
    diverged: bool = False
    loss_name: str | None = None
    notes: tuple[str, ...] = ()

    @cached_property
    def course(self) -> Course:
        """Its blocks, for the final loss alone."""
        return self.outline.cut()

    @property
    def settings(self) -> Settings:
        """The run in a few numbers."""
        return self.course.settings

    @property
    def final_loss(self) -> float:
        """Its last loss."""
        return float(self.losses[-1])


def planned_run(row: Row, options: logs.LogOptions) -> Run:
    """The run that `row` describes, without its losses. Its log is read with `options`."""
    return _described(row, _read(row, options))


def finished_run(row: Row, options: logs.LogOptions) -> Run:
    """The run that `row` describes, up to its last loss. Its log is read with `options`."""
    log = _read(row, options)
    run = replace(_described(row, log), rows=np.empty(0, dtype=np.int64))
    try:
        curve = log.loss() if log else None
    except InputError as error:
        raise InputError(row.say(str(error))) from error
    if log is None or curve is None:
        if row.final_loss is None:
            raise InputError(row.say("the run has no final_loss, and no log with losses"))
        steps, losses = np.array([run.outline.steps]), np.array([row.final_loss])
        return replace(run, steps=steps, losses=losses, diverged=not np.isfinite(row.final_loss))
    if blew_up(curve.values):
        # A run that was stopped in its warm-up says nothing of the peak that it never reached.
        return replace(run, outline=_until(run.outline, curve.steps[-1]), diverged=True)
    curve = curve.finite()
    if (curve.values <= 0).any() or curve.steps[-1] < 2:
        raise InputError(row.say(f"{row.log} must have losses above 0, after its first update"))
    steps, losses = _thinned(curve.steps[curve.steps > 0], curve.values[curve.steps > 0])
    notes = [*run.notes, *map(row.say, filter(None, [log.choice_of(curve)]))]
    if row.final_loss is not None and not abs(row.final_loss / losses[-1] - 1) < 0.05:
        ending = f"final_loss is {row.final_loss:g}, and the log ends at {losses[-1]:.4g}"
        notes.append(row.say(f"{ending}; the log is used"))
    return Run(
        row,
        _until(run.outline, steps[-1]),
        steps=steps,
        losses=losses,
        loss_name=curve.name,
        notes=tuple(notes),
    )


def _until(whole: Outline, step: int) -> Outline:
    return replace(whole, steps=max(int(step), 2))


def _read(row: Row, options: logs.LogOptions) -> logs.Run | None:
    if row.log_path is None:
        return None
    if row.warmup is not None:
        options = replace(options, warmup=int(row.warmup))
    try:
        found = logs.inspect_logs([row.log_path], options)
    except InputError as error:
        raise InputError(row.say(str(error))) from error
    if len(found) > 1:
        raise InputError(row.say(f"{row.log} holds {len(found)} runs, and a row takes one"))
    if not found[0].counts_updates:
        raise InputError(
            row.say(
                f"{row.log} counts {found[0].step_unit}; give the updates in each of those "
                "with `updates_per_step`"
            )
        )
    return found[0]


def _described(row: Row, log: logs.Run | None) -> Run:
    if log is None:
        return Run(row, _stated(row, row.steps))
    notes = list(log.warnings)
    if log.schedule is None and log.rates:
        raise InputError(row.say(str(log.obstacle)))
    if log.schedule is None:
        if row.steps and log.last_step > 1.01 * row.steps + 1:
            raise InputError(row.say(f"steps is {row.steps:,.0f}, and {row.log} runs for longer"))
        found = _stated(row, row.steps or log.total or log.last_step)
    elif (problem := _disagreement(row, log, log.schedule)) or not _is_complete(row):
        found = outline(log.schedule, *_shared(row))
        notes += [f"{problem}; the log's rates are used"] if problem else []
    else:  # The stated schedule is exact where the log has only samples.
        found = _stated(row, row.steps or log.schedule.steps)
    end = max(found.steps, log.last_step, int(log.rows.max(initial=0)))
    found = _with_batches(row, log, replace(found, steps=end), notes)
    return Run(row, found, log.rows, notes=tuple(map(row.say, notes)))


def _shared(row: Row) -> tuple[float, float, float]:
    """An absent column is the same for all runs, so any value serves."""
    decay = USUAL_WEIGHT_DECAY if row.weight_decay is None else row.weight_decay
    return row.parameters or 1.0, row.batch or 1.0, decay


def _is_complete(row: Row) -> bool:
    """Whether the row leaves nothing about its schedule to a default, but its floor."""
    cooldown = row.schedule != "wsd" or row.decay_fraction is not None
    return cooldown and None not in (row.schedule, row.peak_lr, row.warmup)


def _stated(row: Row, length: float | None) -> Outline:
    """The schedule in the row's columns, as `optsched.schedules` defines its families."""
    needed = {"steps": length, "peak_lr": row.peak_lr, "schedule": row.schedule}
    if row.schedule == "wsd":
        needed["decay_fraction"] = row.decay_fraction
    if missing := [name for name, value in needed.items() if value is None]:
        raise InputError(row.say(f"the run has no logged rates, so it needs {', '.join(missing)}"))
    steps, peak, warmup = int(length or 0), row.peak_lr or 0.0, int(row.warmup or 0)
    if warmup > steps:
        raise InputError(row.say(f"warmup is {warmup:,}, and the run has only {steps:,} steps"))
    share = {"constant": 0.0, "wsd": row.decay_fraction or 0.0}.get(row.schedule or "", 1.0)
    falling, floor = min(round(share * steps), steps - warmup), row.min_lr or 0.0
    knots, rates = ([-1.0, warmup - 1.0], [0.0, peak]) if warmup else ([-1.0], [peak])
    if falling:
        shape = DECAYS["cosine" if row.schedule == "cosine" else "linear"](_DECAY_KNOTS)
        knots += list(steps - falling * (1 - _DECAY_KNOTS))
        rates += list(floor + (peak - floor) * shape)
    parameters, batch, decay = _shared(row)
    batches = np.full(len(knots), batch)
    return Outline(parameters, decay, steps, warmup, np.array(knots), np.array(rates), batches)


def _disagreement(row: Row, log: logs.Run, logged: Schedule) -> str | None:
    peak = float(logged.lr.max())
    if row.steps and logged.steps > 1.01 * row.steps + 1:
        return f"steps is {row.steps:,.0f}, and the log runs to step {logged.steps:,}"
    if _is_complete(row) and log.rates:
        stated, rate = _stated(row, row.steps or logged.steps), log.rates[0]
        # Trainers differ by a step in when they log a rate.
        near = [np.interp(rate.steps + shift, stated.knots, stated.lr) for shift in (-1, 0, 1)]
        gaps = np.abs(np.array(near) - rate.values).min(axis=0)
        if gaps.max() <= _AGREEMENT * stated.lr.max():
            return None
        at = int(np.argmax(gaps))
        return (
            f"the stated schedule has a rate of {near[1][at]:.3g} at step {rate.steps[at]:,}, "
            f"and the log has {rate.values[at]:.3g}"
        )
    if row.peak_lr and abs(peak / row.peak_lr - 1) > _AGREEMENT:
        return f"peak_lr is {row.peak_lr:g}, and the log's rates peak at {peak:.3g}"
    if row.steps and logged.steps < 0.98 * row.steps - 1:
        return f"steps is {row.steps:,.0f}, and the log stops at step {logged.steps:,}"
    return None


def _with_batches(row: Row, log: logs.Run, found: Outline, notes: list[str]) -> Outline:
    """A log's own batches are a ramp. One that never moves may be in other units, as sequences."""
    if log.batch is None:
        return found
    steps, values = log.batch.steps, log.batch.values
    if row.batch is not None and not 0.95 * values.min() <= row.batch <= 1.05 * values.max():
        logged = f"batch is {row.batch:,.0f}, and the log has {values[-1]:,.0f}"
        if values.min() < values.max():
            raise InputError(row.say(f"{logged} at the end of its ramp; use one unit"))
        notes.append(f"{logged}; the table's is used")
        return replace(found, batch=np.full(len(found.knots), row.batch))
    changes = steps[1:][np.diff(values) != 0]
    changes = changes[:: len(changes) // 500 + 1]
    knots = np.unique(np.concatenate([found.knots, changes, changes - 1]))
    batches = values[(np.searchsorted(steps, knots, side="right") - 1).clip(min=0)]
    return replace(found, knots=knots, lr=np.interp(knots, found.knots, found.lr), batch=batches)


def blew_up(losses: Floats) -> bool:
    """Whether `losses` end in NaN, or far above their lowest."""
    finite = np.flatnonzero(np.isfinite(losses))
    # Some loggers write NaN between evaluations, so NaN at the end must outlast those gaps.
    if not len(finite) or len(losses) - finite[-1] > np.diff(finite).max(initial=1):
        return True
    width = min(2 * (len(finite) // 40) + 1, 501)
    smoothed = median_filter(losses[finite], size=width, mode="mirror")
    return bool(smoothed[-1] > _BLOW_UP * smoothed.min() > 0)


def _thinned(steps: Counts, losses: Floats) -> tuple[Counts, Floats]:
    """Average a noisy log in bins. A smooth one keeps its last loss exactly."""
    if len(steps) <= _MOST_POINTS:
        return steps, losses
    edges = np.linspace(0, len(steps), _MOST_POINTS + 1).astype(int)
    late = np.log(losses[len(losses) // 2 :])
    if np.median(np.abs(np.diff(late, 2))) < 2e-3:
        return steps[edges[1:] - 1], losses[edges[1:] - 1]
    centres, means = (np.add.reduceat(x, edges[:-1]) / np.diff(edges) for x in (steps, losses))
    return np.ceil(centres).astype(np.int64), means
