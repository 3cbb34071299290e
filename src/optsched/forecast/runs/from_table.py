"""Turn a table's row, and its log if it has one, into a run."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from optsched import logs
from optsched.cautions import Caution, Severity, as_caution, warn
from optsched.errors import InputError
from optsched.files.text import printable
from optsched.forecast.runs.losses import blew_up, thinned
from optsched.forecast.runs.recipe import Recipe
from optsched.forecast.runs.run import USUAL_WEIGHT_DECAY, Run, run_under
from optsched.forecast.runs.table import Row
from optsched.schedules import Schedule
from optsched.schedules.families import DECAYS
from optsched.schedules.schedule import Floats

Progress = Callable[[str], None]

_MOST_POINTS = 60
_DECAY_KNOTS = np.linspace(0, 1, 257)
# Logged and stated rates agree if they are within this share of the peak.
_AGREEMENT = 0.03
# What a blank cell is taken to mean. The steps hold the place of those that a recipe gives.
_USUAL_COOLDOWN, _ANY_STEPS = 0.2, 1000
_USUAL_POWERS = {"polynomial": 1.0, "power": 0.5, "inverse_sqrt": 0.5}
_MEND = "Correct whichever is wrong."


def read_each(
    rows: Sequence[Row],
    read: Callable[[Row, logs.LogOptions | None], Run],
    options: logs.LogOptions | None,
    progress: Progress | None,
) -> list[Run]:
    """`read` each of `rows` with `options`, and tell `progress` of every few hundred."""
    if options and options.warmup is not None and all(row.warmup is not None for row in rows):
        problem = f"Every row of {rows[0].path} states its warm-up, so `warmup` is not used."
        warn([Caution("two warm-ups", problem, "Leave out the option, or the column.")])
    runs = []
    for done, row in enumerate(rows):
        if progress and done % 250 == 0:
            progress(f"Reading runs: {done:,} of {len(rows):,}")
        runs.append(read(row, options))
    return runs


def planned_run(row: Row, options: logs.LogOptions | None = None) -> Run:
    """The run that `row` describes, without its losses. Its log is read with `options`."""
    log = _read(row, options)
    run = _described(_with_options(row, options), log)
    return run if log is None else replace(run, logged_steps=log.rows)


def finished_run(row: Row, options: logs.LogOptions | None = None) -> Run:
    """The run that `row` describes, up to its last loss. Its log is read with `options`."""
    log = _read(row, options)
    run = _described(_with_options(row, options), log)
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
    notes = list(run.cautions)
    if choice := log.choice_of(curve):
        notes.append(row.caution("choice of loss", choice, "", Severity.REMARK))
    if row.final_loss is not None and not abs(row.final_loss / losses[-1] - 1) < 0.05:
        ending = f"final_loss is {row.final_loss:g}, and the log ends at {losses[-1]:.4g}"
        notes.append(row.caution("two final losses", f"{ending}; the log is used", _MEND))
    if "rate" in run.assumed and row.schedule is None:  # A curve under unknown rates would mislead.
        steps, losses = steps[-1:], losses[-1:]
    found = {"loss_steps": steps, "losses": losses, "loss_name": curve.name}
    return replace(run, steps=int(steps[-1]), cautions=tuple(notes), **found)  # type: ignore[arg-type]


def completed(run: Run, recipe: Recipe) -> Run:
    """`run`, with what its row left blank taken from `recipe`."""
    row, tokens = run.row, run.settings.tokens if run.assumed else 0
    if "batch" in run.assumed and recipe.counts_tokens:
        if row.tokens is None and recipe.steady_batch is None:
            raise InputError(row.say("the run has neither tokens nor batch, and other rows do"))
        if row.tokens is None:
            run = replace(run, batch=np.full(len(run.knots), recipe.steady_batch))
        else:
            steps = recipe.steps(run.parameters, tokens)
            warmup = row.warmup and min(row.warmup, steps)
            shape = _stated(replace(row, batch=tokens / steps, warmup=warmup), steps)
            run = replace(run, steps=steps, warmup=shape.warmup, knots=shape.knots, lr=shape.lr)
            run = replace(run, batch=shape.batch, loss_steps=np.full(len(run.losses), steps))
    if "rate" in run.assumed:
        run = run.scaled(recipe.rate(run.parameters, run.settings.tokens) / run.settings.level)
    return replace(run, weight_decay=recipe.weight_decay) if "weight_decay" in run.assumed else run


def blanks(runs: Sequence[Run], names: Sequence[str]) -> list[Caution]:
    """A warning for each of `runs` that leaves one of the settings `names` to a recipe."""
    problem = "the run states no {}, so the trend of the runs that do is assumed"
    return [
        run.row.caution(f"blank {name}", problem.format(name), "Fill it in if you know it.")
        for name in names
        for run in runs
        if name in run.assumed
    ]


def _of_row(row: Row, text: str) -> Caution:
    """A warning from reading the row's log."""
    return as_caution(text).about(f"line {row.line}", f"{row.path}, line {row.line}: ")


def _read(row: Row, options: logs.LogOptions | None) -> logs.Run | None:
    if row.log_path is None:
        return None
    options = options or logs.LogOptions()
    if row.warmup is not None:
        options = replace(options, warmup=int(row.warmup))
    options = replace(options, run_name=row.run_name or options.run_name)
    try:
        found = logs.inspect_logs([row.log_path], options)
        if row.peak_lr and found[0].schedule is None and found[0].rates:  # They are multipliers.
            found = logs.inspect_logs([row.log_path], replace(options, peak_lr=row.peak_lr))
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


def _with_options(row: Row, options: logs.LogOptions | None) -> Row:
    """The option for the warm-up serves each row that states none."""
    is_open = options and options.warmup is not None and not row.warmup_ratio and row.warmup is None
    return replace(row, warmup=options.warmup) if options and is_open else row


def _described(row: Row, log: logs.Run | None) -> Run:
    notes: list[Caution] = []
    steps = row.steps or (round(row.tokens / row.batch) if row.tokens and row.batch else None)
    if log is not None:
        found = _logged(replace(row, steps=steps), log, notes)
    elif steps or row.tokens:
        warmup = row.warmup if steps else None
        found = _stated(replace(row, warmup=warmup), steps or _ANY_STEPS)
    else:
        raise InputError(row.say("the run has no log, so it needs tokens or steps"))
    has_batch = row.batch is not None or (log is not None and log.batch is not None)
    if row.tokens and not has_batch:
        found = replace(found, batch=np.full(len(found.knots), row.tokens / found.steps))
        has_batch = bool(steps or log)
    has_rates = row.peak_lr is not None or (log is not None and log.schedule is not None)
    if row.peak_lr is not None and (log is None or log.schedule is None):
        notes += _assumed_shape(row)
    if (steps or log) and (row.warmup or 0) > found.steps:
        problem = f"the run ends at step {found.steps:,}, within its warm-up of {row.warmup:,.0f}"
        notes.append(row.caution("long warm-up", problem, "Correct that if it is wrong."))
    stated = {"batch": has_batch, "rate": has_rates, "weight_decay": row.weight_decay is not None}
    if row.epochs is None and log is not None and log.epochs is not None:
        # A count of whole epochs may start from 0 or from 1, so only its growth is sure.
        counted = log.epochs.finite().values
        row = replace(row, epochs=float(np.ptp(counted))) if len(counted) else row
    return replace(
        found,
        name=printable(row.log or f"line {row.line}"),
        row=row,
        cautions=tuple(notes),
        assumed=tuple(name for name, is_stated in stated.items() if not is_stated),
    )


def _logged(row: Row, log: logs.Run, notes: list[Caution]) -> Run:
    notes += [_of_row(row, text) for text in log.warnings]
    if log.schedule is None and log.rates:
        raise InputError(row.say(str(log.obstacle).replace("`peak_lr`", "a column peak_lr")))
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
    return _with_batches(row, log, replace(found, steps=end), notes)


def _shared(row: Row) -> tuple[float, float, float]:
    """An absent column is the same for all runs, so any value serves."""
    decay = USUAL_WEIGHT_DECAY if row.weight_decay is None else row.weight_decay
    return row.parameters or 1.0, row.batch or 1.0, decay


def _is_complete(row: Row) -> bool:
    """Whether the row leaves nothing about its schedule to a default, but its floor."""
    return not _assumed_shape(row) and None not in (row.peak_lr, row.warmup)


def _assumed_shape(row: Row) -> list[Caution]:
    """The warning that the row leaves the shape of its schedule open, if it does."""
    if row.schedule is None:
        problem = "the run has no schedule, so a cosine decay is assumed"
    elif row.schedule == "wsd" and row.decay_fraction is None:
        problem = f"the run has no decay_fraction, so {_USUAL_COOLDOWN} is assumed"
    elif row.schedule in ("polynomial", "power") and row.power is None:
        problem = f"the run has no power, so {_USUAL_POWERS[row.schedule]:g} is assumed"
    else:
        return []
    return [row.caution("assumed schedule", problem, "Fill it in if that is wrong.")]


def _stated(row: Row, length: float) -> Run:
    """The schedule in the row's columns. One with no peak has the usual shape, and a peak of 1."""
    steps, peak = int(length), row.peak_lr or 1.0
    warmup = int(row.warmup or math.ceil((row.warmup_ratio or 0) * steps))
    if row.peak_lr is None and row.warmup is None and row.warmup_ratio is None:
        warmup = Recipe.warmup(steps)
    if warmup >= 2 * steps:  # A ladder's shortest runs may end just within their warm-up.
        raise InputError(row.say(f"warmup is {warmup:,}, and the run has only {steps:,} steps"))
    at, shares = _decay(row, steps, warmup)
    knots, rates = ([-1.0, warmup - 1.0], [0.0, 1.0]) if warmup else ([-1.0], [1.0])
    parameters, batch, decay = _shared(row)
    shape = np.append(knots, at), peak * np.append(rates, shares)
    return Run(parameters, decay, steps, min(warmup, steps), *shape, np.full(len(shape[0]), batch))


def _decay(row: Row, steps: int, warmup: int) -> tuple[Floats, Floats]:
    """Steps after the warm-up, and the share of the peak at each."""
    name = row.schedule or "cosine"
    floor = row.min_lr / row.peak_lr if row.min_lr and row.peak_lr else 0.0
    power = _USUAL_POWERS.get(name) if row.power is None or name == "inverse_sqrt" else row.power
    cooldown = _USUAL_COOLDOWN if row.decay_fraction is None else row.decay_fraction
    falling = min(round({"constant": 0, "wsd": cooldown}.get(name, 1) * steps), steps - warmup)
    if falling <= 0:
        return np.empty(0), np.empty(0)
    if name in ("power", "inverse_sqrt"):  # As trainers have it: the peak is at the warm-up's end.
        at = np.geomspace(max(warmup, 1), steps, len(_DECAY_KNOTS))
        return at, np.maximum((at / at[0]) ** -(power or 0), floor)
    shape = DECAYS["cosine" if name == "cosine" else "linear"](_DECAY_KNOTS)
    shape = shape ** (power or 0) if name == "polynomial" else shape
    return steps - falling * (1 - _DECAY_KNOTS), floor + (1 - floor) * shape


def _disagreement(row: Row, log: logs.Run, logged: Schedule) -> str | None:
    peak = float(logged.lr.max())
    if row.steps and logged.steps > 1.01 * row.steps + 1:
        return f"steps is {row.steps:,.0f}, and the log runs to step {logged.steps:,}"
    if _is_complete(row) and log.rates:
        stated, rate = _stated(row, row.steps or logged.steps), log.rates[0]
        # Trainers differ by a step or two in when they log a rate.
        near = [np.interp(rate.steps + shift, stated.knots, stated.lr) for shift in (-2, -1, 0, 1)]
        gaps = np.abs(np.array(near) - rate.values).min(axis=0)
        if gaps.max() <= _AGREEMENT * stated.lr.max():
            return None
        at = int(np.argmax(gaps))
        return (
            f"the stated schedule has a rate of {near[2][at]:.3g} at step {rate.steps[at]:,}, "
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
