"""Which column counts a run's steps, where it stands, and what it counts."""

from dataclasses import replace

import numpy as np

from optsched.errors import InputError
from optsched.logs import names
from optsched.logs.apply.steps import Rows, first_step, interval, resets
from optsched.logs.log import CALLS, EPOCHS, EXAMPLES, ROWS, STEPS, TOKENS, UPDATES
from optsched.logs.names import Counter
from optsched.logs.reading import (
    ABOVE,
    ASSUMED,
    BELOW,
    COUNT_ON,
    EACH_EPOCH,
    GIVEN,
    NEW_RUN,
    REDRAWN,
    STATED,
    Reading,
)
from optsched.logs.source import Column, changed, distinct, filled, usual
from optsched.schedules.schedule import MAX_STEPS, Floats

_NAMED_UNITS = {Counter.UPDATE: UPDATES, Counter.TOKEN: TOKENS, Counter.EXAMPLE: EXAMPLES}


def with_counting(rows: Rows, reading: Reading) -> Reading:
    """The reading, with all that `rows.steps` needs."""
    name = rows.source.find(reading, "step") if reading.step else _best_counter(rows)
    if name is None:
        reading = reading.decide(ASSUMED, "no counter moves with the loss", step_unit=ROWS)
        return _with_false_starts(rows, reading)
    reading = reading.decide(ASSUMED, "the best counter that moves with the loss", step=name)
    reading = replace(reading, step=name)
    if names.counter(name) == Counter.EPOCH:
        return _by_epochs(rows, name, reading)
    # Where every row has a step, and they never fall, there is little to decide.
    is_plain = (np.diff(rows.counter(name).at(rows.rows), prepend=0) >= 0).all()
    if not is_plain:
        reading = _with_other_lines(rows, name, _with_other_steps(rows, name, reading))
    reading = _with_epochs(rows, name, reading)
    if not is_plain and reading.restarts != EACH_EPOCH:
        reading = _with_own_counts(rows, name, _with_resets(rows, name, reading))
    basis, reason, unit = _unit(rows, name, reading)
    return reading.decide(basis, reason, step_unit=unit)


def _best_counter(rows: Rows) -> str | None:
    """The best counter that moves with the losses: on their own rows, or else just above."""
    kinds, source = rows.counters, rows.source
    best = next((name for name in kinds if _moves(rows, name, carried=False)), None)
    if not source.is_table and (best is None or kinds[best] >= Counter.EPOCH):
        carried = next((name for name in kinds if _moves(rows, name, carried=True)), None)
        best = min(filter(None, (best, carried)), key=kinds.__getitem__, default=None)
    if best and kinds[best] == Counter.CALL and _has_a_row_an_epoch(rows):
        return next(name for name in kinds if kinds[name] == Counter.EPOCH)
    if best and kinds[best] <= Counter.ITERATION:
        values = source.column(best).at(rows.lead.rows)
        peers = [n for n in kinds if names.standing(n) == names.standing(best) and n != best]
        peers = [name for name in peers if name in source.columns]
        rivals = [n for n in peers if (abs(source.column(n).at(rows.lead.rows) - values) > 1).any()]
        if rivals:
            raise InputError(names.open_choice(source.path, [best, *rivals], "step_column"))
    return best


def _moves(rows: Rows, name: str, *, carried: bool) -> bool:
    kind, lead = rows.counters[name], rows.lead.rows
    if name in rows.source.faults and kind > Counter.ITERATION:
        return False
    column = rows.source.column(name)
    values = column.latest(lead) if carried else column.at(lead)
    known = np.isfinite(values)
    if 2 * known.sum() < len(known):
        return False
    if known.sum() == 1:
        return kind <= Counter.ITERATION or kind == Counter.EPOCH
    change = np.diff(values[known])
    rising, moves = float(np.mean(change > 0)), bool(change.any())
    if kind >= Counter.TOKEN or kind == Counter.TALLY:
        return rising > 0.8
    if carried:
        is_in_epochs = kind <= Counter.BATCH and len(rows.epoch) > 1
        return rising > (0.4 if is_in_epochs else 0.7) or (kind == Counter.EPOCH and moves)
    if kind == Counter.BATCH and name not in rows.source.totals:
        in_epoch = change[np.diff(np.nan_to_num(rows.epoch.latest(lead[known]))) == 0]
        # Or else it is the size of the batch.
        return rising > 0.5 or (len(in_epoch) > 1 and bool((in_epoch > 0).all()))
    return moves or bool((np.diff(rows.epoch.latest(lead[known])) > 0).any())


def _has_a_row_an_epoch(rows: Rows) -> bool:
    epochs = rows.epoch.latest(rows.lead.rows)
    return len(epochs) > 2 and bool((np.diff(epochs) == 1).all())


def _with_false_starts(rows: Rows, reading: Reading) -> Reading:
    """With no count, a new start shows by its announcement, and a loss that is high again."""
    losses = rows.lead.values
    firsts = distinct(np.searchsorted(rows.lead.rows, rows.source.starts))
    again = firsts[(firsts > 0) & (firsts < len(losses))]
    if not len(again) or not (losses[again] > 0.8 * losses[0] + 0.2 * np.nanmin(losses)).all():
        return reading
    rows.notes.append(
        f"In {rows.source.path}, training is announced {len(again):,} more time(s), and its loss "
        "starts afresh, so the rows are counted anew from each."
    )
    return reading.decide(ASSUMED, "training is announced again", restarts=NEW_RUN)


def _by_epochs(rows: Rows, name: str, reading: Reading) -> Reading:
    own = rows.epochs(name)[rows.places(rows.lead)]
    repeats = np.mean(np.diff(own[changed(rows.lead.values)], prepend=-1) == 0)
    if (own % 1 == 0).all() and repeats < 0.4:
        reading = _with_resets(rows, name, reading)
    elif len(own) < 3 or np.abs(np.diff(own) - 1).max() >= 0.15:
        return reading.decide(ASSUMED, "an epoch has several losses, and no count", step_unit=ROWS)
    return reading.decide(STATED, "the counter's name says so", step_unit=EPOCHS)


def _with_other_steps(rows: Rows, name: str, reading: Reading) -> Reading:
    """Rows may count by another name, as by "iter" in training and "step" in evaluations."""
    steps, found = rows.counter(name).at(rows.rows), {}
    for other, kind in rows.counters.items():
        if kind > Counter.ITERATION or other not in rows.source.columns or other == name:
            continue
        values = rows.source.columns[other].at(rows.rows)
        both = np.isfinite(steps) & (values > 0)
        ratio = float(np.median(steps[both] / values[both])) if both.any() else 1.0
        if 0 < ratio < 0.6:  # Updates are micro-batches over a whole number, rounded down.
            ratios = (ratio, 1 / round(1 / ratio))
            ratio = min(ratios, key=lambda r: np.ptp(steps[both] - r * values[both]))
        agrees = not both.any() or np.ptp(steps[both] - ratio * values[both]) <= 2
        if agrees and (np.isnan(steps) & np.isfinite(values)).any():
            steps, found[other] = filled(steps, np.round(ratio * values)), ratio
    return reading.decide(ASSUMED, "some rows have only these", other_steps=found or None)


def _with_other_lines(rows: Rows, name: str, reading: Reading) -> Reading:
    own, lead = rows.counter(name), rows.lead
    if 2 * len(rows.progress(rows.counted(name, reading))) >= len(lead):
        return reading
    is_below = len(own) == len(lead) > 1 and (own.rows >= lead.rows).all()
    line = BELOW if is_below else ABOVE

    def evenness(step_line: str) -> float:
        gaps = np.diff(rows.from_other_lines(own, step_line)[rows.places(lead)])
        return float(np.mean(gaps == usual(gaps))) if len(gaps) > 2 else 0.0

    # A bar is drawn by the clock, but `tqdm.write` draws it afresh below what it prints.
    if names.counter(name) == Counter.BAR and evenness(REDRAWN) > max(evenness(line), 0.9):
        line = REDRAWN
    return reading.decide(ASSUMED, "the lines of the loss have no step", step_line=line)


def _with_epochs(rows: Rows, name: str, reading: Reading) -> Reading:
    """Notice a counter that starts again with each epoch, and find an epoch's length."""
    if not len(rows.epoch) and reading.restarts != EACH_EPOCH:
        return reading
    source, progress = rows.source, rows.progress(rows.counted(name, reading))
    at, epochs = progress.values, np.floor(rows.epoch.latest(progress.rows))
    if not len(at):
        return reading
    turns = np.diff(at)[np.diff(epochs) > 0]
    stands_still = (np.diff(at) >= 0).all() and len(distinct(at)) > 2
    may_restart = Counter.UPDATE < rows.counters.get(name, Counter.STEP) <= Counter.BAR
    if may_restart and 2 * (turns <= 0).sum() > len(turns) and not stands_still:
        reading = reading.decide(STATED, "it falls as the epoch rises", restarts=EACH_EPOCH)
    if reading.restarts != EACH_EPOCH:
        if epochs[0] == epochs[-1] > 1 and len(at) > 1 and first_step(at) == 0:
            rows.notes.append(
                f"{source.path} holds only epoch {epochs[0]:,.0f}, and {name!r} seems to count "
                "from that epoch's start; give the log from the start of the run."
            )
        return reading
    totals, given = source.totals.get(name), reading.updates_per_step
    printed = usual(totals.latest(progress.rows)) if totals else _tally(rows, name, progress)
    most = float(at.max() + (at.min() == 0))
    if printed and printed + 1 >= at.max():  # A smaller total is of another loop.
        reading = reading.decide(STATED, "the total beside the count", epoch_length=printed)
    elif given and given >= most and reading.epoch_length is None:
        reading = reading.decide(*reading.grounds["updates_per_step"], epoch_length=given)
        reading = replace(reading, updates_per_step=1)
    if reading.epoch_length is None and interval(at) > 1:
        rows.notes.append(
            f"In {source.path}, {name!r} starts again with each epoch, whose length is not "
            f"stated; it is taken to be {most:,.0f} updates, the most that were logged. "
            "Give the true length with `updates_per_step`."
        )
    if source.accumulation > 1 and given is None:
        rows.notes.append(
            f"{source.path} counts batches, and its settings accumulate {source.accumulation} for "
            f"an update; if the count is of those, give `updates_per_step` 1/{source.accumulation}."
        )
    return reading.decide(ASSUMED, "the highest count", epoch_length=most)


def _tally(rows: Rows, name: str, progress: Column) -> float | None:
    """The length of an epoch by a bar beside the count, or by "Epoch: 1, Steps: 266"."""
    most, gap = progress.values.max(), np.diff(distinct(progress.values), prepend=0).max()
    for other, kind in rows.counters.items():
        column = rows.source.columns.get(other)
        if other == name or kind > Counter.BAR or column is None or len(column) < 2:
            continue
        is_alongside = (np.abs(column.at(progress.rows) - progress.values) <= 1).mean() > 0.9
        if is_alongside and other in rows.source.totals:
            return usual(rows.source.totals[other].values)
        is_apart = np.isnan(rows.lead.at(column.rows)).all()
        if is_apart and np.ptp(column.values) == 0 and most <= column.values[0] < most + gap:
            return float(column.values[0])
    return None


def _with_resets(rows: Rows, name: str, reading: Reading) -> Reading:
    """A counter that starts again while the loss carries on has only been reset."""
    progress = rows.progress(rows.counted(name, reading))
    again, losses = resets(progress.values), rows.lead.at(progress.rows)
    edges = np.array([0, *again, len(losses)])
    is_loss = names.loss_rank(next(iter(rows.measures))) is not None and np.isfinite(losses).all()
    if not len(again) or np.diff(edges).min() < 3 or not is_loss:
        return reading
    totals = rows.source.totals.get(name) if names.counter(name) != Counter.EPOCH else None
    if totals and len(np.unique(totals.at(progress.rows[edges[1:] - 1]))) > 1:
        return reading  # Each stretch has a length of its own, so it is a run of its own.
    few = max(min(np.diff(edges).min() // 5, 20), 1)
    start, end = losses[:few].mean(), losses[again[0] - few : again[0]].mean()
    highest = max(losses[reset : reset + few].mean() for reset in again)
    has_fallen = start - end >= 3 * np.median(np.abs(np.diff(losses))) / few**0.5
    carries_on = has_fallen and highest <= end + (start - end) / 4
    return reading.decide(ASSUMED, "the loss carries on", restarts=COUNT_ON if carries_on else None)


def _with_own_counts(rows: Rows, name: str, reading: Reading) -> Reading:
    steps = rows.counted(name, reading)
    if (np.diff(steps, prepend=0) >= 0).all():
        return reading
    progress = rows.progress(steps)

    def is_apart(own: Floats, before: Floats) -> bool:
        stops = len(distinct(before[before > 0]))
        if stops < 2 or np.isnan(own).all():
            return False
        is_interleaved = stops >= max(3, min(len(own), len(progress)) / 2)
        is_behind = is_interleaved and np.nanmax(own) < np.nanmax(before) / 3
        is_ahead = (own > 1.5 * before)[before > 0].all()
        is_ahead = is_ahead and np.nanmax(own) > 1.5 * progress.values.max()
        return bool(np.ptp(own) == 0 or is_behind or is_ahead)

    series = rows.measures.items()
    found = [n for n, c in series if is_apart(steps[rows.places(c)], progress.latest(c.rows))]
    return reading.decide(ASSUMED, "their steps are far from the rest", own_counts=found or None)


def _unit(rows: Rows, name: str, reading: Reading) -> tuple[str, str, str]:
    """The basis, the reason and the unit."""
    source, kind = rows.source, rows.counters.get(name, Counter.STEP)
    at = distinct(rows.progress(rows.counted(name, reading)).values)
    is_chosen = reading.basis("step") == GIVEN
    if name in source.units and (source.units[name][0] == STATED or not is_chosen):
        return source.units[name]
    if kind not in (*names.AMOUNTS, Counter.CALL) and len(at) and at[-1] > MAX_STEPS:
        return ASSUMED, "no run has that many updates", TOKENS
    if kind in _NAMED_UNITS:
        return STATED, "the counter's name says so", _NAMED_UNITS[kind]
    if kind == Counter.CALL:
        return ASSUMED, "the name is that of a dashboard's own count", CALLS
    is_each = len(at) > 2 and (np.diff(at) == 1).all() and kind > Counter.GLOBAL_STEP
    if is_each and not is_chosen and reading.restarts != EACH_EPOCH:
        epochs = [source.number(key) for key in source.settings if names.is_epoch_total(key)]
        if source.has_bare_steps and len(at) in epochs:
            return STATED, "there is one for each of the epochs in its settings", EPOCHS
        if _has_a_row_an_epoch(rows) and rows.epoch.values[0] == at[0] == 0:
            return ASSUMED, "it moves with the epoch", EPOCHS
        held_out = max(
            (len(c) for n, c in rows.measures.items() if names.is_held_out(n)), default=0
        )
        is_bare = source.has_bare_steps or (source.is_free_text and kind >= Counter.BATCH)
        if is_bare and len(at) <= min(held_out, 1000):
            return ASSUMED, "each has a held-out loss, as epochs do", STEPS
    return ASSUMED, "the log does not say whether batches are accumulated", UPDATES
