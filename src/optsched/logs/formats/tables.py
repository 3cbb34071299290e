"""Delimited files with a header, a block at a time, through the project's one table reader."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from optsched.errors import InputError
from optsched.files.table import Header, Table, headers, parse_rows
from optsched.logs import names
from optsched.logs.source import TABLE, Collector, Source
from optsched.schedules.schedule import Floats

_NAME_AND_VALUE = re.compile(r"[:=]\W{0,2}\d|^[-+.\d]+(e[-+]?\d+)?$|\b(step|iter|epoch|loss) +\d")
_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d[\d.,'’\s]*(e[-+]?\d+)?|nan|inf", re.I)
_ONE_WORD = re.compile(r"[\w/.@%()\[\]-]*")
_TIME_OF_DAY = re.compile(r"\d\d:\d\d:\d\d")
_STARTS_WITH_NUMBER = re.compile(r"\s*\d")
_ROWS_LOOKED_AT = 5


def find_header(text: str, asked: frozenset[str]) -> Header | None:
    """The first line that names a step, a loss or a rate, and has numbers below those names."""
    for header in headers(text):
        is_words = header.delimiter == " " or len(header.names) == 1
        if is_words and not all(_ONE_WORD.fullmatch(name) for name in header.names):
            continue
        known = [i for i, name in enumerate(header.names) if name in asked or names.is_useful(name)]
        metrics = (names.run_and_metric(name)[1] for name in header.names)
        with_values = sum(bool(_NAME_AND_VALUE.search(name)) for name in metrics)
        is_line_of_text = 2 * with_values >= len(header.names)
        if known and not is_line_of_text and _has_numbers_below(text, header, known):
            return None if _is_console_text(text, header) else header
    return None


def _is_console_text(text: str, header: Header) -> bool:
    """Whether the table has colours, a logger's prefixes, or gaps that spaces cannot show."""
    below = text[header.end : header.end + 100_000].split("\n")[:-1]
    if _TIME_OF_DAY.search("".join(header.names[:2])) and not any(map(_is_chart, header.names)):
        return True
    rows = [line for line in below if _STARTS_WITH_NUMBER.match(line)]
    if any("\x1b[" in row for row in rows):
        return True
    return header.delimiter == " " and any(
        len(_cells(row, header)) != len(header.names) for row in rows
    )


def _is_chart(name: str) -> bool:
    """A run in a chart's heading may be named after its time."""
    return name == "step" or name.endswith(("_step", "__min"))


def _has_numbers_below(text: str, header: Header, known: list[int]) -> bool:
    below = text[header.end : header.end + 1_000_000].split("\n", 100)[:100]
    rows = (line for line in below if re.search(r"\w", line) and not line.startswith(("#", "`")))
    lines = list(islice(rows, _ROWS_LOOKED_AT))
    if not lines:
        return len(known) > 1 and header.line <= _ROWS_LOOKED_AT and header.delimiter != " "
    hits = 0
    for line in lines:
        row = _cells(line, header)
        is_number = [bool(_NUMBER.fullmatch(cell)) for cell in row]
        if header.delimiter == " " or len(header.names) == 1:
            # Words in a sentence can have a number below them by chance.
            hits += len(row) == len(header.names) and 2 * sum(is_number) > len(row)
        else:
            hits += len(row) > 1 and any(is_number[i] for i in known if i < len(row))
    return 2 * hits >= len(lines)


def _cells(line: str, header: Header) -> list[str]:
    row = csv.reader([line[:100_000].rstrip()], delimiter=header.delimiter, skipinitialspace=True)
    return [cell.strip() for cell in next(row, [])]


def parse(
    path: str, blocks: Iterator[tuple[int, str]], header: Header, asked: frozenset[str]
) -> Source:
    collector = Collector(path, TABLE, asked)
    rows = 0
    left_out: list[int] = []
    for before, block in _outside_quotes(blocks):
        skipped = max(header.line - before, 0)
        body, before = "".join(block.split("\n", skipped)[skipped:]), before + skipped
        try:
            # Cells that are parted by spaces cannot be told from the words of a message.
            table = parse_rows(path, body, header, before) if header.delimiter != " " else None
        except InputError:
            table = None
        if table is None:
            lines = body.split("\n")
            for index in [i for i, line in enumerate(lines) if _is_no_row(line, header)]:
                left_out.append(before + index + 1)
                lines[index] = ""
            if rows and lines[-1] and len(_cells(lines[-1], header)) < len(header.names):
                note = f"{path}, line {before + len(lines)} is cut short, and is left out."
                collector.source.notes.append(note)
                lines.pop()
            table = parse_rows(path, "\n".join(lines), header, before)
        rows += len(table.lines)
        collect(table, collector)
    if not rows:
        raise InputError(f"{path} has a header but no rows.")
    if left_out:
        collector.source.notes.append(
            f"{path} has lines of text among its rows, which are left out: "
            f"{len(left_out):,}, from line {left_out[0]}."
        )
    return collector.finish()


def _is_no_row(line: str, header: Header) -> bool:
    """A message that was printed among the rows, such as "Saving a checkpoint"."""
    if line.startswith(("#", "`")) or not re.search("[A-Za-z]{4}", line):
        return False
    row = _cells(line, header)
    if header.delimiter == " " and not any(map(_NUMBER.fullmatch, row)):
        return [cell.lower() for cell in row] != header.names
    return len(row) != len(header.names) and not _NUMBER.fullmatch(row[0])


def _outside_quotes(blocks: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Join blocks that part within a quoted cell of several lines."""
    for before, block in blocks:
        if block.count('"') % 2:
            with suppress(StopIteration):
                block += next(blocks)[1]
        yield before, block


def _numbers(table: Table, name: str) -> Floats:
    try:
        return table.numbers(name, gaps=True)
    except InputError:
        counts = list(map(names.COUNT_OF_TOTAL.fullmatch, table.texts(name)))
        if names.counter(name) is None or not all(counts):
            raise
        return np.array([count[1] for count in counts if count], dtype=np.float64)


def collect(table: Table, collector: Collector) -> None:
    lines = np.array(table.lines, dtype=np.int64)
    for name in table.names:
        is_wanted = collector.wants(name) and name not in collector.source.faults
        try:
            if name in names.LABELS:
                collector.add_label(name, lines, table.texts(name))
            values = _numbers(table, name) if is_wanted else None
        except InputError as error:
            collector.source.faults[name], values = str(error), None
        if values is not None:
            filled = table.filled(name) if np.isnan(values).any() else slice(None)
            collector.add(name, lines[filled], values[filled])
