"""Turn a table's row, and its log if it has one, into a run."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from optsched import logs
from optsched.cautions import Caution, Severity, as_caution
from optsched.errors import InputError
from optsched.files.text import printable
from optsched.forecast.runs.losses import blew_up, thinned
from optsched.forecast.runs.run import USUAL_WEIGHT_DECAY, Run, run_under
from optsched.forecast.runs.table import Row
from optsched.schedules import Schedule
from optsched.schedules.families import DECAYS

Progress = Callable[[str], None]

_MOST_POINTS = 60
_DECAY_KNOTS = np.linspace(0, 1, 257)
# Logged and stated rates agree if they are within this share of the peak.
_AGREEMENT = 0.03
_MEND = "Correct whichever is wrong."


def read_each(
    rows: Sequence[Row],
    read: Callable[[Row, logs.LogOptions | None], Run],
    options: logs.LogOptions | None,
    progress: Progress | None,
) -> list[Run]:
    """`read` each of `rows` with `options`, and tell `progress` of every few hundred."""
    runs = []
    for done, row in enumerate(rows):
        if progress and done % 250 == 0:
            progress(f"Reading runs: {done:,} of {len(rows):,}")
        runs.append(read(row, options))
    return runs


def planned_run(row: Row, options: logs.LogOptions | None = None) -> Run:
    """The run that `row` describes, without its losses. Its log is read with `options`."""
    log = _read(row, options)
    run = _described(row, log)
    return run if log is None else replace(run, logged_steps=log.rows)


def finished_run(row: Row, options: logs.LogOptions | None = None) -> Run:
    """The run that `row` describes, up to its last loss. Its log is read with `options`."""
    log = _read(row, options)
    run = _described(row, log)
    try:
        curve = log.loss() if log else None
    except InputError as error:
        raise InputError(row.say(str(error))) from error
    if log is None or curve is None:
        if row.final_loss is None:
            raise InputError(row.say("the run has no final_loss, and no log with losses"))
        steps, losses = np.array([run.steps]), np.array([row.final_loss])
        return replace(run, loss_steps=steps, losses=losses, diverged=blew_up(losses))
    if blew_up(curve.values):
        # A run that was stopped in its warm-up says nothing of the peak that it never reached.
        return replace(run, steps=max(int(curve.steps[-1]), 2), diverged=True)
    curve = curve.finite()
    if (curve.values <= 0).any() or curve.steps[-1] < 2:
        raise InputError(row.say(f"{row.log} must have losses above 0, after its first update"))
    steps, losses = curve.steps[curve.steps > 0], curve.values[curve.steps > 0]
    bends = np.abs(np.diff(np.log(losses[len(losses) // 2 :]), 2))
    is_smooth = len(bends) > 0 and bool(np.median(bends) < 2e-3)
    steps, losses = thinned(steps, losses, _MOST_POINTS, smooth=is_smooth)
    notes = [*run.cautions, *(_of_row(row, x) for x in filter(None, [log.choice_of(curve)]))]
    if row.final_loss is not None and not abs(row.final_loss / losses[-1] - 1) < 0.05:
        ending = f"final_loss is {row.final_loss:g}, and the log ends at {losses[-1]:.4g}"
        notes.append(row.caution("two final losses", f"{ending}; the log is used", _MEND))
    found = {"loss_steps": steps, "losses": losses, "loss_name": curve.name}
    return replace(run, steps=int(steps[-1]), cautions=tuple(notes), **found)  # type: ignore[arg-type]


def _of_row(row: Row, text: str) -> Caution:
    """A warning from reading the row's log."""
    return as_caution(text).about(f"line {row.line}", f"{row.path}, line {row.line}: ")


def _read(row: Row, options: logs.LogOptions | None) -> logs.Run | None:
    if row.log_path is None:
        return None
    options = options or logs.LogOptions()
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
    name = printable(row.log or f"line {row.line}")
    if log is None:
        return replace(_stated(row, row.steps), name=name, row=row)
    notes = [_of_row(row, text) for text in log.warnings]
    if log.schedule is None and log.rates:
        raise InputError(row.say(str(log.obstacle)))
    if log.schedule is None:
        if row.steps and log.last_step > 1.01 * row.steps + 1:
            raise InputError(row.say(f"steps is {row.steps:,.0f}, and {row.log} runs for longer"))
        found = _stated(row, row.steps or log.total or log.last_step)
    elif (problem := _disagreement(row, log, log.schedule)) or not _is_complete(row):
        found = replace(run_under(log.schedule, *_shared(row)), exact=None)
        if problem:
            notes.append(
                row.caution("two schedules", f"{problem}; the log's rates are used", _MEND)
            )
    else:  # The stated schedule is exact where the log has only samples.
        found = _stated(row, row.steps or log.schedule.steps)
    end = max(found.steps, log.last_step, int(log.rows.max(initial=0)))
    found = _with_batches(row, log, replace(found, steps=end), notes)
    return replace(found, name=name, row=row, cautions=tuple(notes))


def _shared(row: Row) -> tuple[float, float, float]:
    """An absent column is the same for all runs, so any value serves."""
    decay = USUAL_WEIGHT_DECAY if row.weight_decay is None else row.weight_decay
    return row.parameters or 1.0, row.batch or 1.0, decay


def _is_complete(row: Row) -> bool:
    """Whether the row leaves nothing about its schedule to a default, but its floor."""
    cooldown = row.schedule != "wsd" or row.decay_fraction is not None
    return cooldown and None not in (row.schedule, row.peak_lr, row.warmup)


def _stated(row: Row, length: float | None) -> Run:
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
    return Run(parameters, decay, steps, warmup, np.array(knots), np.array(rates), batches)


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


def _with_batches(row: Row, log: logs.Run, found: Run, notes: list[Caution]) -> Run:
    """A log's own batches are a ramp. One that never moves may be in other units, as sequences."""
    if log.batch is None:
        return found
    steps, values = log.batch.steps, log.batch.values
    if row.batch is not None and not 0.95 * values.min() <= row.batch <= 1.05 * values.max():
        logged = f"batch is {row.batch:,.0f}, and the log has {values[-1]:,.0f}"
        if values.min() < values.max():
            raise InputError(row.say(f"{logged} at the end of its ramp; use one unit"))
        problem = f"{logged}; the table's is used"
        notes.append(row.caution("two batches", problem, _MEND, Severity.REMARK))
        return replace(found, batch=np.full(len(found.knots), row.batch))
    changes = steps[1:][np.diff(values) != 0]
    changes = changes[:: len(changes) // 500 + 1]
    knots = np.unique(np.concatenate([found.knots, changes, changes - 1]))
    batches = values[(np.searchsorted(steps, knots, side="right") - 1).clip(min=0)]
    return replace(found, knots=knots, lr=np.interp(knots, found.knots, found.lr), batch=batches)
