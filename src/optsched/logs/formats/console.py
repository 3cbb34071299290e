"""Console text, as a column for each name in each kind of line.

Lines that differ only in their digits have the same shape. Each shape is parsed once, and the
numbers of all its lines are then cut out together, which is what makes a long log quick.
"""

import re
from bisect import bisect
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from optsched.errors import InputError
from optsched.logs import limits, names
from optsched.logs.formats.headed_rows import Heading, as_heading, row_fields
from optsched.logs.formats.phrases import MARKS, SPELLINGS, TOTAL, Field, Span, fields
from optsched.logs.formats.printed import plain
from optsched.logs.source import CONSOLE, Column, Source, merged
from optsched.schedules.schedule import Counts, Floats

_IDENTIFIER = re.compile(rb"(?<![\w.])(?=[0-9a-f-]{8})[0-9]*(?:[a-df]|e(?![-+]?\d+\b))[0-9a-f-]*\b")
_WORTH_READING = re.compile(
    rb"loss|lr|rate|step|it[er ]|epoch|ep\b|updat|batch|tr[al]|val|te[ls]|nll|bp[bc]|xent|cost|mse"
    rb"|entropy|0/0|l\.r"
)
_LONGEST_LINE = 20_000
_LONGEST_NUMBER = 40
_MOST_SHAPES = 50_000
_WORKING_BYTES = 2**23

_LETTERS = np.isin(np.arange(256), list(b"abcdefghijklmnopqrstuvwxyz_"))
_NO_DIGITS = bytes.maketrans(b"123456789", b"0" * 9)


@dataclass(frozen=True)
class _Slot:
    """Where a number is in every line of a shape, by the runs of digits that it spans."""

    name: str
    first: int
    last: int
    lead: int
    constant: float | None = None


@dataclass(frozen=True)
class _Shape:
    """The first `line` of a shape, the `heading` that it is, and its slots below each heading."""

    line: str
    heading: Heading | None
    slots: dict[Heading | None, tuple[_Slot, ...]]


def parse(path: str, blocks: Iterator[tuple[int, str]], asked: frozenset[str]) -> Source:
    # Once glibc has freed this much, it keeps each block's memory for the next, which saves a
    # fifth of the time on a long log.
    np.empty(_WORKING_BYTES, np.uint8)
    reader = _Reader(asked - set(SPELLINGS.values()))
    for _, block in blocks:
        reader.read(block)
        if reader.count > limits.MAX_VALUES:
            raise InputError(f"{path} has more than the limit of {limits.MAX_VALUES:,} values.")
    kinds = [{n: merged(parts.pop(n)) for n in list(parts)} for parts in reader.groups.values()]
    return Source(path, CONSOLE, list(reader.others), {}, asked=asked, kinds=kinds)


class _Reader:
    def __init__(self, asked: frozenset[str]) -> None:
        self.asked = asked
        self.shapes: dict[bytes, _Shape] = {}
        self.heading: Heading | None = None
        self.groups: dict[tuple[str, ...], dict[str, list[Column]]] = {}
        self.others: dict[str, None] = {}
        self.count = self.lines = 0
        self.has_identifiers = False

    def read(self, block: str) -> None:
        text = plain(block)
        if self.has_identifiers:
            text = _IDENTIFIER.sub(b"id", text)
        data = np.frombuffer(b"\n" + text + b"\n" * _LONGEST_NUMBER, np.uint8)
        is_digit = (data - np.uint8(ord("0"))) < 10
        edges = np.flatnonzero(is_digit[1:] != is_digit[:-1]) + 1
        starts, ends = edges[::2], edges[1::2]
        line_starts = np.flatnonzero(data == ord("\n")) + 1
        first_runs = np.searchsorted(starts, line_starts)
        members = defaultdict(list)
        for number, shape in enumerate(_shapes(data, is_digit, starts, ends)):
            members[shape].append(number)
        if len(members) > max(len(line_starts) / 2, 1000) and not self.has_identifiers:
            self.has_identifiers = True  # A hash on each line gives each a shape of its own.
            return self.read(block)
        if len(self.shapes) > _MOST_SHAPES:
            self.shapes.clear()
        for shape, lines in members.items():
            if shape not in self.shapes:
                line = data[line_starts[lines[0]] : line_starts[lines[0] + 1] - 1] if shape else b""
                self.shapes[shape] = self._parsed(
                    bytes(line[:_LONGEST_LINE]).decode(), shape, len(lines)
                )
        batches: dict[tuple[_Slot, ...], list[int]] = defaultdict(list)
        for slots, lines in self._slotted(members):
            batches[slots] += lines
        for slots, lines in batches.items():
            index = np.sort(lines)
            for slot in slots:
                if slot.constant is None:
                    runs = first_runs[index]
                    values = _numbers(
                        data, starts[runs + slot.first] - slot.lead, ends[runs + slot.last]
                    )
                else:
                    values = np.full(len(index), slot.constant)
                group = self.groups.setdefault(tuple(s.name for s in slots), defaultdict(list))
                group[slot.name].append(Column(self.lines + index, values))
                self.count += len(index)
        self.lines += len(line_starts)

    def _parsed(self, line: str, shape: bytes, count: int) -> _Shape:
        is_worth_reading = self.asked or _WORTH_READING.search(shape)
        found = fields(line, self.asked) if is_worth_reading else []
        slots = self._slots(line, found)
        is_report = any(names.is_measure(slot.name) for slot in slots)
        if (is_report or count > 2) and len(self.others) < 100:  # Not those of source code.
            self.others |= {
                f.name: None for f in found if not names.is_series(f.name) and f.name not in MARKS
            }
        return _Shape(line, None if is_report else as_heading(line), {None: slots})

    def _slotted(
        self, members: dict[bytes, list[int]]
    ) -> Iterator[tuple[tuple[_Slot, ...], list[int]]]:
        """The slots of each shape's lines, which may depend on the last heading above them."""
        shapes = [(self.shapes[shape], lines) for shape, lines in members.items()]
        marks = {line: shape.heading for shape, lines in shapes if shape.heading for line in lines}
        starts = sorted(marks)
        headings = [
            h if h and h.readings else None for h in (self.heading, *map(marks.get, starts))
        ]
        self.heading = headings[-1]
        if not any(headings):
            yield from ((shape.slots[None], lines) for shape, lines in shapes)
            return
        for shape, lines in shapes:
            below: dict[int, list[int]] = defaultdict(list)
            for line in lines:
                below[bisect(starts, line)].append(line)
            for index, rows in below.items():
                heading = headings[index]
                if heading and heading not in shape.slots:
                    cells = row_fields(shape.line, heading, self.asked)
                    shape.slots[heading] = self._slots(shape.line, cells) or shape.slots[None]
                yield shape.slots[heading], rows

    def _slots(self, text: str, found: list[Field]) -> tuple[_Slot, ...]:
        runs = [run.span() for run in re.finditer(r"\d+", text)]

        def slot(name: str, span: Span) -> _Slot:
            inside = [i for i, (start, end) in enumerate(runs) if span[0] < end and start < span[1]]
            if not inside:
                return _Slot(name, 0, 0, 0, float(text[slice(*span)] or 0))
            return _Slot(name, inside[0], inside[-1], runs[inside[0]][0] - span[0])

        slots = []
        for field in found:
            if field.name in self.asked or field.name in MARKS or names.is_series(field.name):
                slots.append(slot(field.name, field.span))
                if field.total and names.counter(field.name) is not None:
                    slots.append(slot(field.name + TOTAL, field.total))
        return tuple(slots)


def _shapes(data: Any, is_digit: Any, starts: Counts, ends: Counts) -> list[bytes]:
    """Each line with every run of digits as one 0, but for those that end a name, as in lr_1."""
    masked = np.frombuffer(data.tobytes().translate(_NO_DIGITS), np.uint8).copy()
    keep = ~is_digit
    keep[starts] = True
    named = _LETTERS[data[starts - 1]] & (ends - starts <= 2)
    for at in (starts[named], ends[named] - 1):
        masked[at], keep[at] = data[at], True
    return masked[keep].tobytes().split(b"\n")[1:-1]


def _numbers(data: Any, starts: Counts, ends: Counts) -> Floats:
    width = min(int((ends - starts).max()), _LONGEST_NUMBER)
    places = starts[:, None] + np.arange(width)
    cells = np.where(places < ends[:, None], data[places], 0).astype(np.uint8)
    texts = cells.view(f"S{width}")[:, 0].tolist()
    if (cells == ord(",")).any():
        texts = [text.replace(b",", b"") for text in texts]
    # A number that was cut at the width may end in the sign of its exponent.
    if width == _LONGEST_NUMBER:
        texts = [text.rstrip(b"e+-") for text in texts]
    return np.fromiter(map(float, texts), float, len(texts))
