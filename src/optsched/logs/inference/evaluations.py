"""Find the held-out losses of console text that no single line shows to be such."""

import numpy as np

from optsched.logs import names
from optsched.logs.formats.phrases import AFTER_METRIC, BATCH_OF_TEST, HEADING, MEAN_OF_TEST, RECAP
from optsched.logs.inference.groups import (
    Group,
    all_rows,
    counters_of,
    is_unmarked,
    lines_where,
    losses_of,
    rows_of,
)
from optsched.logs.names import Counter
from optsched.logs.source import Column, Mask, distinct
from optsched.schedules.schedule import Counts

_OTHER_LINES = " (other lines)"
_LONGEST_SECTION = 12


def with_evaluations(groups: list[Group], notes: list[str]) -> list[Group]:
    """The groups, with one held-out loss for each evaluation. What is assumed goes in `notes`."""
    groups = _under_headings(_after_metrics(_without_recaps(groups)), notes)
    groups = [group for group in _ends_of_loops(groups, notes) if group and len(rows_of(group))]
    return _without_echoes(_lookalikes_apart(groups, notes), notes)


def _without_recaps(groups: list[Group]) -> list[Group]:
    """A line about the best model so far repeats an earlier loss, at a step that may be past."""
    plain = [group for group in groups if RECAP not in group]
    reported = {names.is_held_out(name) for group in plain for name in losses_of(group)}
    kept = []
    for group in groups:
        is_recap = group.pop(RECAP, None) is not None and not _is_marked_report(group, plain)
        if not is_recap or not reported.issuperset(map(names.is_held_out, losses_of(group))):
            kept.append(group)
    return kept


def _is_marked_report(group: Group, plain: list[Group]) -> bool:
    """Some scripts put the word on their usual line, whose step no other line then has."""
    twin = next((other for other in plain if set(other) == set(group)), None)
    if twin is None or not losses_of(group):
        return len(set(map(names.is_held_out, losses_of(group)))) == 2 and len(rows_of(group)) > 2
    return any(not np.isin(group[n].values, twin[n].values).any() for n in counters_of(group))


def _after_metrics(groups: list[Group]) -> list[Group]:
    """The loss in "val acc 0.9, loss 2.1" is held out if other lines give a training loss."""
    has_training = any(not names.is_held_out(n) for group in groups for n in losses_of(group))

    def settled(name: str) -> str:
        plain = name.removesuffix(AFTER_METRIC)
        return f"val {plain}" if has_training and plain != name else plain

    return [{settled(name): column for name, column in group.items()} for group in groups]


def _under_headings(groups: list[Group], notes: list[str]) -> list[Group]:
    """A bare loss just below a line such as "Validation:" is that evaluation's."""
    headings = all_rows([group for group in groups if HEADING in group])
    counted = all_rows([group for group in groups if counters_of(group)])
    groups = [{n: column for n, column in group.items() if n != HEADING} for group in groups]
    named = all_rows([g for g in groups if any(map(names.is_held_out, losses_of(g)))])
    if len(headings) < 2 or 2 * len(named) >= len(headings):
        return groups
    parted = []
    for group in groups:
        losses = losses_of(group)
        if not losses or counters_of(group) or not all(map(is_unmarked, losses)):
            parted.append(group)
            continue
        rows = rows_of(group)
        heading = _before(headings, rows)
        is_first = (_before(rows, rows) < heading) & (_before(counted, rows) <= heading)
        is_below = is_first & (rows - heading <= _LONGEST_SECTION)
        if 2 * is_below.sum() <= len(headings):
            parted.append(group)
            continue
        notes.append(
            f"{losses[0]!r} is read as a held-out loss where it follows a heading such as "
            "'Validation'"
        )
        held_out = {f"val {name}": group[name].where(is_below) for name in losses}
        parted += [lines_where(group, ~is_below), held_out]
    return parted


def _before(marks: Counts, rows: Counts) -> Counts:
    """The last of `marks` before each of `rows`, or -1."""
    return np.append(marks, -1)[np.searchsorted(marks, rows) - 1]


def _ends_of_loops(groups: list[Group], notes: list[str]) -> list[Group]:
    """An evaluation may print a line a batch. Its last counts, unless a summary follows it."""
    plain = [group for group in groups if BATCH_OF_TEST not in group and MEAN_OF_TEST not in group]
    training = all_rows([g for g in plain if not all(map(names.is_held_out, losses_of(g)))])
    ended = []
    for group in groups:
        is_mean = MEAN_OF_TEST in group
        batches = group.pop(MEAN_OF_TEST if is_mean else BATCH_OF_TEST, None)
        if batches is not None:
            is_last = _last_batches(batches, training)
            evaluations = max(len(distinct(np.searchsorted(training, batches.rows))), 1)
            group = lines_where(group, is_last)
            for name in filter(names.is_held_out, losses_of(group)):
                if _is_summed_up(name, evaluations, plain):
                    group[f"{name} (by batch)"] = group.pop(name)
                elif not is_mean and not is_last.all():
                    notes.append(
                        f"{name!r} is printed for each batch of an evaluation, and the last is "
                        "used; unless that is a running mean, it is the loss of one batch"
                    )
        ended.append(group)
    return ended


def _last_batches(batches: Column, training: Counts) -> Mask:
    starts_again = np.diff(batches.values) < 0
    if not starts_again.any():  # The count is of the run's own steps.
        return np.ones(len(batches), dtype=bool)
    return np.append(starts_again | (np.diff(np.searchsorted(training, batches.rows)) > 0), True)


def _without_echoes(groups: list[Group], notes: list[str]) -> list[Group]:
    """litgpt prints an evaluation once, and then again, rounded, on each line of training."""
    for group in groups:
        if all(map(names.is_held_out, losses_of(group))):
            continue
        for name in filter(names.is_held_out, losses_of(group)):
            changes = int(np.count_nonzero(np.diff(group[name].values)))
            if len(group[name]) <= 2 * (changes + 1):
                continue
            own = all_rows([other for other in groups if other is not group and name in other])
            if len(own) >= max(changes, 1):
                del group[name]
                notes.append(
                    f"{name!r} is repeated on the lines of training; only the evaluations' own "
                    "lines are used"
                )
    return groups


def _lookalikes_apart(groups: list[Group], notes: list[str]) -> list[Group]:
    """A rarer kind of line that gives another loss for the same steps is a series of its own."""
    reports = [(g, steps) for g in groups if losses_of(g) and (steps := _steps_of(g))]
    if not reports:
        return groups
    main, main_steps = max(reports, key=lambda report: len(report[1]))
    for group, steps in reports:
        shared = [name for name in losses_of(group) if name in main and is_unmarked(name)]
        if not shared or not 2 <= len(steps) <= len(main_steps) / 2:
            continue
        rows = steps.rows
        is_same_step = np.abs(main_steps.latest(rows) - steps.values) <= 1
        is_other_value = ~np.isclose(main[shared[0]].latest(rows), group[shared[0]].values, 1e-3)
        if (is_same_step & is_other_value).mean() > 0.7:
            group.update({name + _OTHER_LINES: group.pop(name) for name in shared})
            notes.append(
                f"a second kind of line gives another {shared[0]!r} for the same steps; if that "
                f"is a held-out loss, give `loss_column` {shared[0] + _OTHER_LINES!r} to fit it"
            )
    return groups


def _steps_of(group: Group) -> Column | None:
    counts = [name for name in counters_of(group) if (names.counter(name) or 0) < Counter.BATCH]
    return group[counts[0]] if counts else None


def _is_summed_up(loss: str, evaluations: int, groups: list[Group]) -> bool:
    def is_alike(other: str) -> bool:
        is_same_split = ("test" in names.words(other)) == ("test" in names.words(loss))
        is_as_whole = (names.loss_rank(other) or 0) <= max(names.loss_rank(loss) or 0, 2)
        return names.is_held_out(other) and is_same_split and is_as_whole

    summaries = all_rows([group for group in groups if any(map(is_alike, losses_of(group)))])
    return 2 * len(summaries) >= evaluations
