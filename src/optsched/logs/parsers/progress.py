"""Of all the kinds of line in console text, keep those that report the run's progress."""

from collections import defaultdict

import numpy as np

from optsched.logs import names
from optsched.logs.names import Counter
from optsched.logs.parsers.phrases import BAR, LEADING_NUMBER
from optsched.logs.source import Column, distinct, merged
from optsched.schedules.schedule import Counts

# Marks the column that holds the 3000 of "step 100/3000".
TOTAL = " (total)"
_FEWEST_REPEATS = 3

# The lines that hold the same names: a column for each name.
Group = dict[str, Column]


def reports_of_progress(groups: list[Group], asked: frozenset[str]) -> list[Group]:
    """The run's own groups, with summaries and other loops under names of their own."""
    return _main_bar(_apart(_main_loop(_progress(groups, asked))))


def is_kept(name: str) -> bool:
    """Whether the name is that of a loss, a rate or a counter."""
    return names.is_measure(name) or names.counter(name) is not None


def _rows(group: Group) -> Counts:
    return next(iter(group.values())).rows


def _losses(group: Group, asked: frozenset[str] = frozenset()) -> list[str]:
    return [
        name
        for name in group
        if names.loss_rank(name) is not None or (name in asked and not is_kept(name))
    ]


def _counters(group: Group) -> list[str]:
    return [name for name in group if names.counter(name) is not None]


def _varies(group: Group, among: list[str]) -> bool:
    return any(len(np.unique(group[name].values[:10_000])) > 1 for name in among)


def _after_initialising(group: Group) -> Group | None:
    """Drop the "loss = 0" of source code that was printed first."""
    if _counters(group) or not _losses(group):
        return group
    is_set = group[_losses(group)[0]].values != 0
    first = int(np.argmax(is_set))
    return {n: c.where(slice(first, None)) for n, c in group.items()} if is_set.any() else None


def _progress(groups: list[Group], asked: frozenset[str]) -> list[Group]:
    """Progress repeats with changing numbers. Settings, source code and stack traces do not."""
    groups = list(filter(None, map(_after_initialising, groups)))
    reports = [g for g in groups if _losses(g, asked) and _varies(g, list(g))]
    reports = reports or [g for g in groups if _varies(g, list(filter(names.is_rate, g)))]
    if not reports:
        return [g for g in groups if _losses(g, asked) and set(_counters(g)) - {LEADING_NUMBER}]
    main = _rows(max(reports, key=lambda group: len(_rows(group))))
    # An evaluation, or a heading such as "Epoch 1/10", may come a little before the first report.
    start = min(_rows(group)[0] for group in reports if 10 * len(_rows(group)) >= len(main))
    kept = []
    for group in groups:
        rows = _rows(group)
        is_rate_alone = all(map(names.is_rate, group))
        if is_rate_alone and any(set(group) < set(report) for report in reports):
            continue  # It is a setting, printed at each start.
        is_spread = len(distinct(np.searchsorted(main, rows))) >= min(_FEWEST_REPEATS, len(main))
        if is_spread or (_losses(group, asked) and rows[-1] >= start):
            early = np.flatnonzero(rows < start)
            # Of such lines before the start, only the last can be an evaluation.
            first = len(early) - 1 if len(early) and not _counters(group) else 0
            kept.append({n: column.where(slice(first, None)) for n, column in group.items()})
        elif _losses(group) and any(group[name].values[-1] == 0 for name in _counters(group)):
            kept.append({n: column.where(slice(-1, None)) for n, column in group.items()})
    return kept


def _main_loop(groups: list[Group]) -> list[Group]:
    """A loss from a loop of another length, such as Keras' evaluate, is not the training loss."""
    parted = []
    for total in ("batch" + TOTAL, BAR + TOTAL):
        looped = [g for g in groups if total in g and any(map(_is_unmarked, _losses(g)))]
        if not looped:
            continue
        lengths, counts = np.unique(merged([g[total] for g in looped]).values, return_counts=True)
        # Training comes first, and has the more batches.
        usual = lengths[np.argmax(counts * lengths)]
        for group in looped:
            is_main = group[total].values == usual
            is_one_stretch = np.count_nonzero(np.diff(is_main)) <= 1
            if is_one_stretch and min(is_main.sum(), (~is_main).sum()) > _FEWEST_REPEATS:
                continue  # It is another run.
            other = {f"{n} (other loop)": group[n].where(~is_main) for n in _losses(group)}
            parted += [other] if not is_main.all() else []
            group.update({name: column.where(is_main) for name, column in group.items()})
    return [group for group in groups + parted if len(_rows(group))]


def _is_unmarked(loss: str) -> bool:
    return not names.SPLITS.intersection(names.words(loss))


def _apart(groups: list[Group]) -> list[Group]:
    """A summary may use the same name as the lines that it sums up. Give it another."""

    def kind(group: Group) -> str:
        counted = {names.counter(name) for name in _counters(group)}
        if any(counter is not None and counter <= Counter.BAR for counter in counted):
            return ""
        return " (epoch summary)" if Counter.EPOCH in counted else " (summary)"

    sizes: dict[str, dict[str, int]] = defaultdict(lambda: defaultdict(int))
    for group in groups:
        for name in _losses(group):
            sizes[name][kind(group)] += len(group[name]) * (1 if kind(group) else 3)
    usual = {name: max(kinds, key=kinds.__getitem__) for name, kinds in sizes.items()}

    apart = []
    for group in groups:
        odd = [n for n in _losses(group) if kind(group) != usual[n] and not names.is_held_out(n)]
        if odd:  # The rate beside a summary is a mean too.
            group = {n: column for n, column in group.items() if not names.is_rate(n)}
        mark = kind(group) or " (by batch)"
        apart.append({name + mark * (name in odd): column for name, column in group.items()})
    return apart


def _main_bar(groups: list[Group]) -> list[Group]:
    """Of the bars on lines of their own, keep the one that usually comes just before a loss."""
    bars = [group for group in groups if BAR + TOTAL in group and not _losses(group)]
    reports = [g for g in groups if any(not names.is_held_out(name) for name in _losses(g))]
    if not bars or not reports:
        return groups
    lengths = merged([group[BAR + TOTAL] for group in groups if BAR + TOTAL in group])
    seen, counts = np.unique(lengths.latest(max(map(_rows, reports), key=len)), return_counts=True)
    for group in bars:
        is_main = group[BAR + TOTAL].values == seen[np.argmax(counts)]
        for name in (BAR, BAR + TOTAL):
            group[name] = group[name].where(is_main)
    return groups
