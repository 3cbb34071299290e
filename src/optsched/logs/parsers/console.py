"""Console text: keep the lines that report progress, from among everything else that was printed.

Lines that differ only in their digits have the same shape. Each shape is parsed once, and the
numbers of all its lines are then cut out together, which is what makes a long log quick.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from optsched.errors import InputError
from optsched.logs import limits, names
from optsched.logs.names import Counter
from optsched.logs.parsers.phrases import BAR, LEADING_NUMBER, Span, fields
from optsched.logs.source import CONSOLE, Collector, Column, Source, distinct, merged
from optsched.schedules.schedule import Counts, Floats

_COLOUR = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
# Some ways of saving a log lose the escape character, or spell it out.
_BARE_COLOUR = re.compile(r"\[[0-9;]{1,20}m")
_SPELT_ESCAPES = ("^[[", "\\x1b[", "\\033[", "\\u001b[", "#033[")
_IDENTIFIER = re.compile(rb"(?<![\w.])(?=[0-9a-f-]{8})[0-9]*(?:[a-df]|e(?![-+]?\d+\b))[0-9a-f-]*\b")
_WORTH_READING = re.compile(
    rb"loss|lr|rate|step|it[er ]|epoch|ep\b|updat|batch|tr[al]|val|te[ls]|nll|bp[bc]|xent|cost|mse"
    rb"|entropy|0/0|l\.r"
)
_EXAMPLES = re.compile(r"s/sample - |train on \d+ samples")
_ACCUMULATION = re.compile(r"accum[a-z_ ]{0,25}['\"]?\s*[:=]\s*(\d{1,5})\b")
_OPENING = 200_000
_LONGEST_LINE = 20_000
_LONGEST_NUMBER = 40
_MOST_SHAPES = 50_000
_TOTAL = " (total)"
_FEWEST_REPEATS = 3

_LETTERS = np.isin(np.arange(256), list(b"abcdefghijklmnopqrstuvwxyz_"))
_NO_DIGITS = bytes.maketrans(b"123456789", b"0" * 9)

# The lines that hold the same names: a column for each name.
Group = dict[str, Column]


@dataclass(frozen=True)
class _Slot:
    """Where a number is in every line of a shape, by the runs of digits that it spans."""

    name: str
    first: int
    last: int
    lead: int
    constant: float | None = None


def parse(path: str, blocks: Iterator[tuple[int, str]], asked: frozenset[str]) -> Source:
    reader = _Reader(asked)
    opening = ""
    for _, block in blocks:
        reader.read(block)
        opening = opening or block[:_OPENING].lower()
        if reader.count > limits.MAX_VALUES:
            raise InputError(f"{path} has more than the limit of {limits.MAX_VALUES:,} values.")
    groups = [
        {name: merged(parts.pop(name)) for name in list(parts)} for parts in reader.groups.values()
    ]
    collector = Collector(path, CONSOLE, asked)
    totals = defaultdict(list)
    for group in _main_bar(_apart(_main_loop(_progress(groups, asked)))):
        for name, column in group.items():
            if name.endswith(_TOTAL):
                totals[name.removesuffix(_TOTAL)].append(column)
            elif collector.wants(name):
                collector.add(name, column.rows, column.values)
    source = collector.finish()
    source.counts_examples = bool(_EXAMPLES.search(opening))
    source.accumulation = int(setting[1]) if (setting := _ACCUMULATION.search(opening)) else 1
    source.totals = {name: merged(parts) for name, parts in totals.items()}
    source.names += [name for name in reader.others if name not in source.names]
    return source


class _Reader:
    def __init__(self, asked: frozenset[str]) -> None:
        self.asked = asked
        self.shapes: dict[bytes, list[_Slot]] = {}
        self.groups: dict[tuple[str, ...], dict[str, list[Column]]] = {}
        self.others: dict[str, None] = {}
        self.count = self.lines = 0
        self.has_identifiers = False

    def read(self, block: str) -> None:
        text = _plain(block)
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
        batches: dict[tuple[_Slot, ...], list[int]] = defaultdict(list)
        for shape, lines in members.items():
            if shape not in self.shapes:
                line = data[line_starts[lines[0]] : line_starts[lines[0] + 1] - 1] if shape else b""
                self.shapes[shape] = self._slots(bytes(line[:_LONGEST_LINE]), shape)
            batches[tuple(self.shapes[shape])] += lines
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

    def _slots(self, line: bytes, shape: bytes) -> list[_Slot]:
        if not self.asked and not _WORTH_READING.search(shape):
            return []
        text = line.decode()
        runs = [run.span() for run in re.finditer(r"\d+", text)]

        def slot(name: str, span: Span) -> _Slot:
            inside = [i for i, (start, end) in enumerate(runs) if span[0] < end and start < span[1]]
            if not inside:
                return _Slot(name, 0, 0, 0, float(text[slice(*span)]))
            return _Slot(name, inside[0], inside[-1], runs[inside[0]][0] - span[0])

        slots = []
        for field in fields(text, self.asked):
            if field.name in self.asked or _is_kept(field.name):
                slots.append(slot(field.name, field.span))
                if field.total and names.counter(field.name) is not None:
                    slots.append(slot(field.name + _TOTAL, field.total))
            elif len(self.others) < 100:
                self.others[field.name] = None
        return slots


def _plain(block: str) -> bytes:
    """The text in lower-case ASCII, without colours, and with a line for each redrawn bar."""
    block = _COLOUR.sub("", block)
    if _BARE_COLOUR.search(block):
        for escape in _SPELT_ESCAPES:
            block = block.replace(escape, "[")
        block = _BARE_COLOUR.sub("", block)
    block = unicodedata.normalize("NFKC", block)  # Wide colons, and spaces that do not break.
    text = block.replace("\u2212", "-").encode("ascii", "ignore").replace(b"\b", b"").lower()
    return text.replace(b"it/s]", b"it/s]\n").replace(b"s/it]", b"s/it]\n")


def _is_kept(name: str) -> bool:
    return names.is_measure(name) or names.counter(name) is not None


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


def _rows(group: Group) -> Counts:
    return next(iter(group.values())).rows


def _losses(group: Group, asked: frozenset[str] = frozenset()) -> list[str]:
    return [
        name
        for name in group
        if names.loss_rank(name) is not None or (name in asked and not _is_kept(name))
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
    for total in ("batch" + _TOTAL, BAR + _TOTAL):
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
    bars = [group for group in groups if BAR + _TOTAL in group and not _losses(group)]
    reports = [g for g in groups if any(not names.is_held_out(name) for name in _losses(g))]
    if not bars or not reports:
        return groups
    lengths = merged([group[BAR + _TOTAL] for group in groups if BAR + _TOTAL in group])
    seen, counts = np.unique(lengths.latest(max(map(_rows, reports), key=len)), return_counts=True)
    for group in bars:
        is_main = group[BAR + _TOTAL].values == seen[np.argmax(counts)]
        for name in (BAR, BAR + _TOTAL):
            group[name] = group[name].where(is_main)
    return groups
