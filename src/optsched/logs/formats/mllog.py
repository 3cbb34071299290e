"""MLPerf's events: a JSON object after :::MLLOG, with a key, a value and metadata."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from optsched.logs import names
from optsched.logs.formats.json_records import add_records
from optsched.logs.source import MLLOG, Collector, Source

MARK = ':::MLLOG {"'
SCORED_BY_LOSS = re.compile(r"llama|gpt|flux|deepseek", re.I)
SERIES = frozenset({"eval_accuracy", "samples_count"})


def is_log(start: str) -> bool:
    """Some scripts mark only their start and end with events, and print their losses as text."""
    events = [line for line in start.split("\n") if MARK in line] if MARK in start else []
    if any(
        "loss" in line or SCORED_BY_LOSS.search(line.partition("_benchmark")[2][:40])
        for line in events
    ):
        return True
    return bool(events) and "loss" not in start.lower()


def parse(path: str, blocks: Iterator[tuple[int, str]], asked: frozenset[str]) -> Source:
    collector = Collector(path, MLLOG, asked | SERIES)
    for before, block in blocks:
        records, rows = [], []
        for row, line in enumerate(block.split("\n"), before + 1):
            if (start := line.find(MARK)) < 0:
                continue
            # Ranks may write over each other, and the last event may be cut short.
            with suppress(ValueError, KeyError, TypeError, RecursionError):
                event = json.loads(line[start + len(MARK) - 2 :])
                key, value = str(event["key"]).lower(), event["value"]
                values = value if isinstance(value, dict) else {key: value}
                if any(name in collector.asked or names.is_loss(name) for name in values):
                    records.append({**event["metadata"], **values})
                    rows.append(row)
                elif isinstance(value, str | int | float):
                    collector.source.settings[key] = value
        add_records(collector, records, np.array(rows, dtype=np.int64))
    return collector.finish()
