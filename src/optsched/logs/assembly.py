"""From a source to its runs. Each stage decides what is still open, and then applies that."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace

import numpy as np

from optsched.errors import InputError
from optsched.logs import dialects, names
from optsched.logs.apply import ordering
from optsched.logs.apply.rates import build_schedule
from optsched.logs.apply.steps import Rows
from optsched.logs.apply.units import in_updates
from optsched.logs.inference import measures, repairs, restarts
from optsched.logs.inference.counting import with_counting
from optsched.logs.inference.doubts import doubts
from optsched.logs.inference.patterns import proposal
from optsched.logs.inference.scale import with_scale
from optsched.logs.log import EPOCHS, ROWS, Curve
from optsched.logs.options import LogOptions
from optsched.logs.reading import ASSUMED, EACH_EPOCH
from optsched.logs.run import Run
from optsched.logs.settings.gathering import stated_optimizer
from optsched.logs.source import Column, Source, Track, distinct, usual
from optsched.schedules.schedule import MAX_BATCH


def assemble(source: Source, options: LogOptions, *, rates_only: bool = False) -> list[Run]:
    """The run in `source`; or several, if they were written into it one after another."""
    reading = dialects.explain(source, options.given)
    losses, rates = measures.candidates(source, options, reading, rates_only=rates_only)
    if source.schedule and not (rates or options.schedule or options.lr_file or options.peak_lr):
        with suppress(InputError):  # Settings that make no schedule state none.
            options = replace(options, **source.schedule)
            source.note(
                f"no rate is logged, so a {options.schedule} schedule is built from the settings"
            )
    rows = Rows(source, measures.leading_first(losses) | rates)
    reading = with_counting(rows, reading)
    steps = rows.steps(reading)
    tracks = {name: Track.of(column, steps) for name, column in rows.measures.items()}
    notes = source.notes + rows.notes
    if reading.repairs is not False:
        notes += repairs.settle_closing(source.path, tracks)
    stages = restarts.stages(tracks) if source.is_free_text else [tracks]
    parts = [part for stage in stages for part in restarts.attempts(stage, reading.restarts)]
    if len(parts) > 1:
        notes.append(
            f"{source.path} starts again from its first step, so it is read as {len(parts)} runs"
            + "." * bool(options.run_name)
            + f"; take one with `run_name`, such as '#{len(parts)}'." * (not options.run_name)
        )
    if reading.step_unit == ROWS and source.is_free_text and options.updates_per_step is None:
        hint = proposal(source.opening)
        notes += [f"{source.path} shows no step.{hint}"] * ("<step>" in hint)
    optimizer = stated_optimizer(source.settings, "" if source.is_table else source.opening)
    unit, runs = reading.step_unit or "", []
    totals = [source.totals.get(reading.step or ""), *map(source.columns.get, names.TOTALS)]
    if reading.restarts == EACH_EPOCH or names.counter(reading.step or "ep") == names.Counter.EPOCH:
        totals = []  # They are of an epoch, or of epochs.
    for number, part in enumerate(parts, 1):
        label = f"{source.run} #{number}".strip() if len(parts) > 1 else source.run
        shown = distinct(np.concatenate([[], *(track.steps for track in part.values())]))
        shown = steps.values.round() if source.is_table and len(parts) == 1 else shown
        name = f"{source.path}:{label}" if label else source.path
        run = Run(name, source.format, unit, {}, [], shown.astype(np.int64), options, label)
        run.columns, run.warnings, run.reading = source.names, list(notes), reading
        run.total = next((usual(total.values) for total in totals if total), None)
        run.epochs = _beside(rows.epoch, steps) if unit != EPOCHS and len(rows.epoch) else None
        run.batch, run.settings = _batch(rows, steps), source.settings
        run.optimizer = optimizer
        _add_curves(run, part, list(losses), list(rates))
        runs.append(run)
    return runs


def completed(run: Run) -> Run:
    """The run, once its files are joined, with its losses chosen and its schedule in updates."""
    if run.schedule is not None:
        return run
    run.reading, run.rivals = measures.with_losses(run.losses, run.reading)
    if len(run.rates) == 1:
        run.reading = run.reading.decide(ASSUMED, "by its name", rate=run.rates[0].name)
    run.reading = with_scale(run)
    run = in_updates(replace(run, passes=_passes(run)))
    run.warnings += doubts(run)
    try:
        run.schedule = build_schedule(run)
    except InputError as error:
        run.obstacle = str(error)
    return run


def _passes(run: Run) -> float | None:
    if run.step_unit == EPOCHS:
        return run.last_step + (run.reading.step_offset or 0)
    if run.epochs is None:
        return None
    epochs = run.epochs.values
    counts_from_zero = not (epochs % 1).any() and (run.epochs.steps[epochs == 0] > 0).any()
    return float(epochs.max() + counts_from_zero)


def _add_curves(run: Run, part: dict[str, Track], losses: list[str], rates: list[str]) -> None:
    curves, tallies = {}, {}
    for name, track in part.items():
        curves[name], tallies[name] = ordering.ordered(name, track.steps, track.values)
    run.losses = {name: curves[name] for name in losses if name in curves}
    if run.reading.repairs is not False:
        run.losses = {name: repairs.as_evaluated(curve, run) for name, curve in run.losses.items()}
    logged = [curves[name] for name in rates if name in curves]
    run.rates = measures.main_rates(logged)
    if len(run.rates) == 1 and not all(map(run.rates[0].matches, logged)):
        run.warnings.append(
            f"{run.name} has the rates {names.listed(rates)}; using {run.rates[0].name!r}. "
            "Choose another with `lr_column`."
        )
    # A rate may be written again on each kind of row, so rates are not tallied beside losses.
    worst: Counter[str] = Counter()
    for name in [name for name in run.losses if len(part[name]) > 1] or tallies:
        worst |= tallies[name]
    run.warnings += ordering.describe(run.name, worst)


def _beside(column: Column, steps: Column) -> Curve | None:
    at = Column(column.rows, steps.latest(column.rows))
    track = Track.of(column.where(np.isfinite(column.values)), at)
    return ordering.ordered("", track.steps, track.values)[0] if len(track) else None


def _batch(rows: Rows, steps: Column) -> Curve | None:
    """A table's column batch is the size of the batch, unless it counts along with the steps."""
    if not rows.source.is_table or "batch" not in rows.source.columns or len(rows.epoch):
        return None
    batch = _beside(rows.source.columns["batch"], steps)
    if batch is None or (np.abs(batch.values - batch.steps) <= 1).all():
        return None
    is_size = (batch.values >= 1) & (batch.values <= MAX_BATCH) & (batch.values % 1 == 0)
    return batch if is_size.all() else None
