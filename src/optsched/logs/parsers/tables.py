"""Delimited files with a header, a block at a time, through the project's one table reader."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from optsched.errors import InputError
from optsched.files.table import Header, Table, headers, parse_rows
from optsched.logs import names
from optsched.logs.source import TABLE, Collector, Source

_NAME_AND_VALUE = re.compile(r"[:=]\W{0,2}\d|^[-+.\d]+(e[-+]?\d+)?$|\b(step|iter|epoch|loss) +\d")
_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d[\d.,'’\s]*(e[-+]?\d+)?|nan|inf", re.I)
_ROWS_LOOKED_AT = 5


def find_header(text: str, asked: frozenset[str]) -> Header | None:
    """The first line that names a step, a loss or a rate, and has numbers below those names."""
    for header in headers(text):
        if len(header.names) == 1 and not re.fullmatch(r"[\w/]+", header.names[0]):
            continue
        known = [i for i, name in enumerate(header.names) if name in asked or names.is_useful(name)]
        metrics = (names.run_and_metric(name)[1] for name in header.names)
        is_text = 2 * sum(bool(_NAME_AND_VALUE.search(name)) for name in metrics)
        if known and is_text < len(header.names) and _has_numbers_below(text, header, known):
            return header
    return None


def _has_numbers_below(text: str, header: Header, known: list[int]) -> bool:
    below = text[header.end : header.end + 100_000].split("\n", 100)[:100]
    lines = [line for line in below if re.search(r"\w", line) and not line.startswith(("#", "`"))]
    if not lines:
        return len(known) > 1 and header.line <= _ROWS_LOOKED_AT and header.delimiter != " "
    hits = 0
    for line in lines[:_ROWS_LOOKED_AT]:
        row = next(csv.reader([line], delimiter=header.delimiter, skipinitialspace=True))
        cells = [row[i].strip() for i in known if i < len(row)]
        is_as_wide = len(header.names) > 1 or len(row) == 1
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
        # Words in a sentence can have a number below them by chance.
        needed = len(known) if header.delimiter == " " else 1
        hits += is_as_wide and numbers >= needed
    return 2 * hits > len(lines[:_ROWS_LOOKED_AT])


def parse(
    path: str, blocks: Iterator[tuple[int, str]], header: Header, asked: frozenset[str]
) -> Source:
    collector = Collector(path, TABLE, asked)
    rows = 0
    for before, block in _outside_quotes(blocks):
        skipped = max(header.line - before, 0)
        body = "".join(block.split("\n", skipped)[skipped:])
        try:
            table = parse_rows(path, body, header, before + skipped)
        except InputError:
            if (
                block.endswith("\n")
                or not rows
                or body.count(header.delimiter) >= len(header.names)
            ):
                raise
            collector.source.notes.append(f"{path}, line {before + 1} is cut short, and left out.")
            continue
        rows += len(table.lines)
        _collect(table, collector)
    if not rows:
        raise InputError(f"{path} has a header but no rows.")
    return collector.finish()


def _outside_quotes(blocks: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Join blocks that part within a quoted cell of several lines."""
    for before, block in blocks:
        if block.count('"') % 2:
            with suppress(StopIteration):
                block += next(blocks)[1]
        yield before, block


def _collect(table: Table, collector: Collector) -> None:
    lines = np.array(table.lines, dtype=np.int64)
    for name in table.names:
        wanted = collector.wants(name)
        try:
            if name in names.LABELS:
                collector.add_label(name, lines, table.texts(name))
            if wanted and name not in collector.source.faults:
                values = table.numbers(name, gaps=True)
                filled = table.filled(name) if np.isnan(values).any() else slice(None)
                column = lines[filled], values[filled]
            else:
                continue
        except InputError as error:
            collector.source.faults[name] = str(error)
            continue
        collector.add(name, *column)
