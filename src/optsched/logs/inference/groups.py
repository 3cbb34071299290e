"""The lines of console text that hold the same names, as a column for each name."""

import numpy as np

from optsched.logs import names
from optsched.logs.source import Column, Mask, changed, distinct
from optsched.schedules.schedule import Counts

Group = dict[str, Column]


def rows_of(group: Group) -> Counts:
    return next(iter(group.values())).rows


def all_rows(groups: list[Group]) -> Counts:
    return distinct(np.concatenate([np.array([], np.int64), *map(rows_of, groups)]))


def losses_of(group: Group, asked: frozenset[str] = frozenset()) -> list[str]:
    return [n for n in group if names.is_loss(n) or (n in asked and not names.is_series(n))]


def counters_of(group: Group) -> list[str]:
    return [name for name in group if names.counter(name) is not None]


def is_unmarked(loss: str) -> bool:
    """Whether the name leaves open which data the loss is of."""
    return not names.SPLITS.intersection(names.words(loss))


def lines_where(group: Group, keep: Mask | slice) -> Group:
    return {name: column.where(keep) for name, column in group.items()}


def once_each(groups: list[Group], notes: list[str]) -> list[Group]:
    """A logger with two handlers, or a script on several ranks, prints every line several times."""
    kept = []
    for group in groups:
        firsts = np.flatnonzero(changed(*(column.values for column in group.values())))
        copies = np.diff(firsts)
        times = int(copies.min()) if len(copies) > 1 else 1
        # Two reports may also agree by chance, so the copies are counted off.
        are_adjacent = (np.diff(rows_of(group))[firsts[:-1]] <= times).all()
        is_repeated = times > 1 and are_adjacent and not (copies % times).any()
        kept.append(lines_where(group, slice(None, None, times)) if is_repeated else group)
        if is_repeated and losses_of(group):
            notes.append(f"lines are repeated {times} times; each is used once")
    return kept
