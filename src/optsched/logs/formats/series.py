"""Stores that keep each series apart, as entries of a time, a step and a value."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from optsched.logs import names
from optsched.logs.source import Collector, Source
from optsched.schedules.schedule import Floats


def in_order_of_time(collector: Collector, blocks: Iterable[tuple[str, Floats]]) -> Source:
    """A row for each entry of the series that are wanted, with the store's own step beside it."""
    collector.wants("step")
    parts = defaultdict(list)
    for tag, entries in blocks:
        if collector.wants(name := tag.strip().lower()):
            parts[name].append(entries)
    series = {name: np.concatenate(parts.pop(name)) for name in list(parts)}
    times = np.concatenate([[], *(entries[:, 0] for entries in series.values())])
    ranks = 1 + np.argsort(np.argsort(times, kind="stable"))
    has_steps = any(entries[:, 1].any() for entries in series.values())
    for name, entries in series.items():
        rows, ranks = np.sort(ranks[: len(entries)]), ranks[len(entries) :]
        # A series that is itself called a step must not hide the store's own.
        is_rival = has_steps and names.counter(name) not in (None, names.Counter.EPOCH)
        if not is_rival or name in collector.asked - {"step"}:
            collector.add(name, rows, entries[:, 2])
            if has_steps:
                collector.add("step", rows, entries[:, 1])
    collector.source.has_bare_steps = True
    return collector.finish()
