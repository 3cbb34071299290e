"""Of all the kinds of line in console text, keep those that report the run's progress."""

import re
from collections import defaultdict

import numpy as np

from optsched.logs import names
from optsched.logs.formats.phrases import (
    BAR,
    LEADING_NUMBER,
    MARKS,
    SECOND,
    START,
    THOUSANDS,
    TOTAL,
)
from optsched.logs.inference.evaluations import with_evaluations
from optsched.logs.inference.groups import (
    Group,
    all_rows,
    counters_of,
    is_unmarked,
    lines_where,
    losses_of,
    once_each,
    rows_of,
)
from optsched.logs.names import Counter
from optsched.logs.source import Collector, Column, Source, changed, distinct, merged

_ACCUMULATION = re.compile(r"accum[a-z_ ]{0,25}['\"]?\s*[:=]\s*(\d{1,5})\b", re.I)
_FEWEST_REPEATS = 3
_LINES_BEFORE_START = 30


def with_columns(text: Source) -> Source:
    """The columns of the run's own lines, with summaries and other loops under other names."""
    notes: list[str] = []
    groups = with_evaluations(once_each([g for g in text.kinds if START not in g], notes), notes)
    groups = _epochs_and_batches(_unrounded(list(map(_without_reset_bars, groups))))
    collector, totals = Collector(text.path, text.format, text.asked), defaultdict(list)
    for group in _main_bar(_apart(_main_loop(_progress(groups, text.asked)))):
        for name, column in group.items():
            if name.endswith(TOTAL):
                totals[name.removesuffix(TOTAL)].append(column)
            elif name not in MARKS and collector.wants(name):
                collector.add(name, column.rows, column.values)
    source = collector.finish()
    for name in [name for name in source.columns if name.endswith(SECOND)][:1]:
        notes.append(
            f"some lines name a loss more than once; the second is {name!r}, and any more "
            "are left out"
        )
    source.notes = text.notes + [f"In {text.path}, {note}." for note in dict.fromkeys(notes)]
    source.totals = {name: merged(parts) for name, parts in totals.items()}
    source.names += [name for name in text.names if name not in source.names]
    source.starts = all_rows([group for group in text.kinds if START in group])
    source.opening, text.kinds = text.opening, []
    source.accumulation = int(found[1]) if (found := _ACCUMULATION.search(text.opening)) else 1
    return source


def _without_reset_bars(group: Group) -> Group:
    """Lightning sets its bar back to 0 while it still shows the last epoch and its losses."""
    if BAR not in group or not losses_of(group):
        return group
    is_new = changed(*(group[name].values for name in losses_of(group)))
    return lines_where(group, is_new | (group[BAR].values != 0))


def _unrounded(groups: list[Group]) -> list[Group]:
    """A count such as "step 12K" is rounded. Evenly spaced lines show what it was."""
    for name in ("step", "iter"):
        rounded = [group for group in groups if THOUSANDS in group and name in group]
        for group in rounded:
            group[name] = Column(group[name].rows, 1000 * group.pop(THOUSANDS).values)
        reports = [group for group in groups if name in group and losses_of(group)]
        if not rounded or len(all_rows(reports)) < 2:
            continue
        printed = merged([group[name] for group in reports])
        first, second = printed.values[:2]
        even = Column(printed.rows, first + (second - first) * np.arange(len(printed)))
        if np.abs(even.values - printed.values).max() <= 500:
            for group in reports:
                group[name] = Column(rows_of(group), even.at(rows_of(group)))
    return groups


def _epochs_and_batches(groups: list[Group]) -> list[Group]:
    """In WeNet's "Batch 3/200" the second number moves, so they are the epoch and the batch."""
    for group in groups:
        total = group.get("batch" + TOTAL)
        if total and "epoch" not in group and 2 * (np.diff(total.values) > 0).sum() > len(total):
            group["epoch"], group["batch"] = group["batch"], group.pop("batch" + TOTAL)
    return groups


def _varies(group: Group, among: list[str]) -> bool:
    return any(len(np.unique(group[name].values[:10_000])) > 1 for name in among)


def _after_initialising(group: Group) -> Group | None:
    """Drop the "loss = 0" of source code that was printed first."""
    if counters_of(group) or not losses_of(group):
        return group
    values = group[losses_of(group)[0]].values
    if len(values) > 1 and (values == values[0].round()).all():
        return None  # The code was printed again, on a resume.
    is_set = values != 0
    first = int(np.argmax(is_set))
    return lines_where(group, slice(first, None)) if is_set.any() else None


def _progress(groups: list[Group], asked: frozenset[str]) -> list[Group]:
    """Progress repeats with changing numbers. Settings, source code and stack traces do not."""
    groups = list(filter(None, map(_after_initialising, groups)))
    reports = [g for g in groups if losses_of(g, asked) and _varies(g, list(g))]
    reports = reports or [g for g in groups if _varies(g, list(filter(names.is_rate, g)))]
    if not reports:
        return [g for g in groups if losses_of(g, asked) and set(counters_of(g)) - {LEADING_NUMBER}]
    largest = max(reports, key=lambda group: len(rows_of(group)))
    main = rows_of(largest)
    # An evaluation, or a heading such as "Epoch 1/10", may come a little before the first report.
    start = min(rows_of(group)[0] for group in reports if 10 * len(rows_of(group)) >= len(main))
    kept = []
    for group in groups:
        rows = rows_of(group)
        is_rate_alone = all(map(names.is_rate, group))
        if is_rate_alone and any(set(group) < set(report) for report in reports):
            continue  # It is a setting, printed at each start.
        is_spread = len(distinct(np.searchsorted(main, rows))) >= min(_FEWEST_REPEATS, len(main))
        if set(counters_of(group)) == {"epoch"} and len(rows) == 2:  # A run of two epochs.
            is_spread |= np.ptp(group["epoch"].values) == 1 and main[0] < rows[1] < main[-1]
        is_at_zero = any(group[name].values[-1] == 0 for name in counters_of(group))
        if is_spread or (losses_of(group, asked) and rows[-1] >= start):
            early = np.flatnonzero(rows < start)
            # Of such lines before the start, only the last can be an evaluation.
            first = len(early) - 1 if len(early) and not counters_of(group) else 0
            kept.append(lines_where(group, slice(first, None)))
        elif _leads_up_to(group, largest):
            kept.append(group)
        elif _is_opening_evaluation(group, start) or (losses_of(group) and is_at_zero):
            kept.append(lines_where(group, slice(-1, None)))
    return kept


def _is_opening_evaluation(group: Group, start: int) -> bool:
    """A run may evaluate before its first step, and end before it does so again."""
    held_out = filter(names.is_held_out, losses_of(group))
    is_whole = any((names.loss_rank(name) or 0) < 3 for name in held_out)
    return is_whole and start - rows_of(group)[-1] <= _LINES_BEFORE_START


def _leads_up_to(group: Group, main: Group) -> bool:
    """The first reports may lack a field, such as a held-out loss that is yet to be measured."""
    counters = [name for name in counters_of(group) if name in main]
    is_earlier = any(group[name].values[-1] < main[name].values[0] for name in counters)
    return is_earlier and bool(set(losses_of(group)).intersection(main))


def _main_loop(groups: list[Group]) -> list[Group]:
    """A loss from a loop of another length, such as Keras' evaluate, is not the training loss."""
    parted = []
    for counter in ("batch", BAR, "step", "iter"):
        total = counter + TOTAL
        looped = [g for g in groups if total in g and any(map(is_unmarked, losses_of(g)))]
        if not looped:
            continue
        lengths, counts = np.unique(merged([g[total] for g in looped]).values, return_counts=True)
        # Training comes first, and has the more batches.
        usual = lengths[np.argmax(counts * lengths)]
        for group in looped:
            is_main = group[total].values == usual
            switches = np.count_nonzero(np.diff(is_main))
            if counter in ("step", "iter") and switches < _FEWEST_REPEATS:
                continue  # Steps have another total in another run, and in an extended one.
            is_one_stretch = switches <= 1
            if is_one_stretch and min(is_main.sum(), (~is_main).sum()) > _FEWEST_REPEATS:
                continue  # It is another run.
            other = {f"{n} (other loop)": group[n].where(~is_main) for n in losses_of(group)}
            parted += [other] if not is_main.all() else []
            group.update({name: column.where(is_main) for name, column in group.items()})
    return [group for group in groups + parted if len(rows_of(group))]


def _apart(groups: list[Group]) -> list[Group]:
    """A summary may use the same name as the lines that it sums up. Give it another."""

    looped = [group for group in groups if "batch" in group or BAR in group]
    by_batch = {name for group in looped for name in losses_of(group)}

    def kind(group: Group) -> str:
        if "epoch" in group and not {"batch", BAR} & set(group) and by_batch & set(group):
            return " (epoch summary)"  # Even if it counts updates too, as fairseq's does.
        counted = {names.counter(name) for name in counters_of(group)}
        if any(counter is not None and counter <= Counter.BAR for counter in counted):
            return ""
        return " (epoch summary)" if Counter.EPOCH in counted else " (summary)"

    sizes: dict[str, dict[str, int]] = defaultdict(lambda: defaultdict(int))
    for group in groups:
        for name in losses_of(group):
            sizes[name][kind(group)] += len(group[name]) * (1 if kind(group) else 3)
    usual = {name: max(kinds, key=kinds.__getitem__) for name, kinds in sizes.items()}

    apart = []
    for group in groups:
        odd = [n for n in losses_of(group) if kind(group) != usual[n] and not names.is_held_out(n)]
        if odd:  # The rate beside a summary is a mean too.
            group = {n: column for n, column in group.items() if not names.is_rate(n)}
        mark = kind(group) or " (by batch)"
        apart.append({name + mark * (name in odd): column for name, column in group.items()})
    return apart


def _main_bar(groups: list[Group]) -> list[Group]:
    """Of the bars on lines of their own, keep the one that usually comes just before a loss."""
    bars = [group for group in groups if BAR + TOTAL in group and not losses_of(group)]
    reports = [g for g in groups if any(not names.is_held_out(name) for name in losses_of(g))]
    if not bars or not reports:
        return groups
    lengths = merged([group[BAR + TOTAL] for group in groups if BAR + TOTAL in group])
    seen, counts = np.unique(
        lengths.latest(max(map(rows_of, reports), key=len)), return_counts=True
    )
    for group in bars:
        is_main = group[BAR + TOTAL].values == seen[np.argmax(counts)]
        for name in (BAR, BAR + TOTAL):
            group[name] = group[name].where(is_main)
    return groups
