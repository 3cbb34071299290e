"""JSON Lines, and JSON documents that hold a history in one of the usual shapes."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from optsched.errors import InputError
from optsched.logs import limits, names
from optsched.logs.source import JSON, JSON_LINES, Collector, Source
from optsched.schedules.schedule import Counts

_REMARK = re.compile(r"^[ \t]*(#|//|```).*", re.MULTILINE)
_DOCUMENT = re.compile(r'\s*(\{\s*["}]|\[\s*(\{\s*["}]|\]\s*$|(\[\s*)?"?[-+.\deE]+"?\s*,))')
_BAR_OR_STAMP = re.compile(r"\s*\[[^\[\]{}]*\][ :]*[^\s,\]]")
_SPACE = re.compile(r"[\s,]*")
_COLON = re.compile(r"\s*:\s*")
_LINES_LOOKED_AT = 200
_BATCH = 1000
_STRETCH = 2**18
_DECODER = json.JSONDecoder()


def is_lines(start: str) -> bool:
    """Whether most of the first lines are each a JSON object."""
    lines = _first_lines(start)[:-1] or _first_lines(start)
    return 2 * sum(_record(line) is not None for line in lines) >= max(len(lines), 1)


def is_document(start: str) -> bool:
    lines = _first_lines(start)
    if len(lines) > 1 and _record(lines[0]) is not None:
        return False
    head = "\n".join(lines)[:10_000]
    return (bool(_DOCUMENT.match(head)) and not _BAR_OR_STAMP.match(head)) or head[:50] == "[" * 50


def parse_lines(path: str, blocks: Iterator[tuple[int, str]], asked: frozenset[str]) -> Source:
    collector = Collector(path, JSON_LINES, asked)
    skipped: list[int] = []
    last = 0
    for before, block in blocks:
        lines = block.removesuffix("\n").split("\n")
        rows = before + 1 + np.arange(len(lines))
        records = _all_records(lines)
        if records is None:
            each = list(map(_record, lines))
            is_text = [bool(_REMARK.sub("", line).strip()) for line in lines]
            is_record = np.array([record is not None for record in each])
            skipped += rows[np.array(is_text) & ~is_record].tolist()
            records, rows = [record for record in each if record is not None], rows[is_record]
        _add_records(collector, records, rows)
        last = int(rows.max(initial=last))
    if len(skipped) == 1 and skipped[0] > last:
        collector.source.notes.append(f"{path}, line {skipped[0]} is cut short, and is left out.")
    elif 3 * len(skipped) >= last and skipped[0] > 1:
        raise InputError(f"{path}, line {skipped[0]}: this is not a JSON object; remove the line.")
    elif skipped:
        collector.source.notes.append(
            f"{path} has lines that are not JSON objects, which are left out: "
            f"{len(skipped):,}, from line {skipped[0]}."
        )
    return _finished(collector)


def parse_document(path: str, pieces: Iterator[str], asked: frozenset[str]) -> Source:
    text = ""
    for piece in pieces:
        text += piece
        if len(text) > limits.MAX_DOCUMENT_CHARACTERS:
            raise InputError(
                f"{path} is larger than the limit of {limits.MAX_DOCUMENT_CHARACTERS >> 20} MiB "
                "for one JSON document; save it as JSON Lines."
            )
    if any(f"\n{mark}" in text or text.startswith(mark) for mark in ("#", "//", "```")):
        text = _REMARK.sub("", text)
    document = _Document(text, Collector(path, JSON, asked, "entry"))
    try:
        document.read()
    except RecursionError:
        raise _too_deep(path) from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON: {error}.") from error
    return _finished(document.collector)


def _first_lines(start: str) -> list[str]:
    lines = start.split("\n", _LINES_LOOKED_AT)[:_LINES_LOOKED_AT]
    return [line for line in lines if line.strip() and not _REMARK.match(line)]


def _record(line: str) -> dict[str, Any] | None:
    line = line.strip(", \t")
    try:
        return json.loads(line) if line.startswith("{") else None
    except (ValueError, RecursionError):
        return None


def _all_records(lines: list[str]) -> list[dict[str, Any]] | None:
    """One call of the parser is several times faster than one a line."""
    try:
        records = json.loads(f"[{','.join(lines)}]")
    except (ValueError, RecursionError):
        return None
    return records if len(records) == len(lines) and set(map(type, records)) == {dict} else None


def _finished(collector: Collector) -> Source:
    source = collector.finish()
    if not source.names:
        raise InputError(f"{source.path} has no logged values.")
    return source


def _too_deep(path: str) -> InputError:
    return InputError(
        f"{path} is nested deeper than the limit of {limits.MAX_NESTING} levels; "
        "save the history as a list of flat objects."
    )


def _add_records(
    collector: Collector, records: Sequence[Any], rows: Counts, prefix: str = "", depth: int = 0
) -> None:
    """Records with the same keys are turned into columns together."""
    if depth > limits.MAX_NESTING:
        raise _too_deep(collector.source.path)
    groups: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for index, keys in enumerate(map(tuple, records)):
        groups[keys].append(index)
    for keys, members in groups.items():
        columns = zip(*(records[index].values() for index in members), strict=True)
        for key, cells in zip(keys, columns, strict=True):
            _add_cells(collector, f"{prefix}{key}".strip().lower(), cells, rows[members], depth)


def _add_cells(
    collector: Collector, name: str, cells: Sequence[Any], rows: Counts, depth: int = 0
) -> None:
    kinds = set(map(type, cells))
    if dict in kinds:
        nested = [index for index, cell in enumerate(cells) if isinstance(cell, dict)]
        _add_records(collector, [cells[i] for i in nested], rows[nested], f"{name}/", depth + 1)
    if kinds <= {dict, type(None)}:
        return
    if name in names.LABELS:
        collector.add_label(name, rows, ("" if cell is None else str(cell) for cell in cells))
    if not collector.wants(name):
        return
    if not kinds <= {int, float}:
        kept = [i for i, cell in enumerate(cells) if not _is_blank(cell)]
        cells, rows = [_unwrapped(cells[i]) for i in kept], rows[kept]
    try:
        values = np.array(cells, dtype=np.float64)
    except (ValueError, OverflowError):
        row, cell = next(pair for pair in zip(rows, cells, strict=True) if not _is_number(pair[1]))
        problem = f"{names.printed(name)} is {cell!r:.60}, which is not a number"
        collector.source.faults.setdefault(name, str(collector.source.error(row, problem)))
        return
    collector.add(name, rows, values)


def _is_blank(cell: Any) -> bool:
    return cell is None or isinstance(cell, dict) or cell in ("", "N/A", "n/a", "No log", [])


def _unwrapped(cell: Any) -> Any:
    """A list with one value throughout is that value, as for the rates of parameter groups."""
    if isinstance(cell, list) and isinstance(cell[0], float) and cell.count(cell[0]) == len(cell):
        cell = cell[0]
    return repr(cell) if cell is None or isinstance(cell, bool | list | dict) else cell


def _is_number(cell: Any) -> bool:
    try:
        float(cell)
    except (ValueError, OverflowError):
        return False
    return True


@dataclass(frozen=True)
class _List:
    """A list of plain values, which is one column of a history."""

    group: tuple[str, ...]
    name: str
    cells: list[Any]


class _Document:
    """Walks the outer objects and lists, so that a long history is never all in memory at once."""

    def __init__(self, text: str, collector: Collector) -> None:
        self.text, self.collector = text, collector
        self.at = self.rows = 0
        self.lists: list[_List] = []

    def read(self) -> None:
        loose = []
        while self._peek():
            loose.append(self._value(()))
        self._add_lists()
        records = [record for record in loose if isinstance(record, dict)]
        if not self.rows:  # One record, or several written one after another.
            _add_records(self.collector, records, self._take_rows(len(records), ()))
        elif records and isinstance(total := records[0].get("max_steps"), int):
            _add_cells(self.collector, "max_steps", [total], np.array([1]))

    def _peek(self) -> str:
        self.at = _SPACE.match(self.text, self.at).end()  # type: ignore[union-attr]
        return self.text[self.at : self.at + 1]

    def _decode(self) -> Any:
        value, self.at = _DECODER.raw_decode(self.text, self.at)
        return value

    def _value(self, keys: tuple[str, ...]) -> Any:
        """Read one value. Histories in it go to the collector, and what is left is returned."""
        if len(keys) > limits.MAX_NESTING:
            raise _too_deep(self.collector.source.path)
        opening = self._peek()
        if opening == "{":
            return self._object(keys)
        return self._list(keys) if opening == "[" else self._decode()

    def _object(self, keys: tuple[str, ...]) -> dict[str, Any] | None:
        self.at += 1
        found = {}
        while self._peek() != "}":
            key, colon = self._decode(), _COLON.match(self.text, self.at)
            if not isinstance(key, str) or colon is None:
                raise json.JSONDecodeError("Expecting a key and a colon", self.text, self.at)
            self.at = colon.end()
            found[key] = self._decode() if key.isdecimal() else self._value((*keys, key))
        self.at += 1
        if len(found) < 2 or not all(map(str.isdecimal, found)):
            return found
        cells = list(found.values())
        if all(isinstance(cell, dict) for cell in cells):
            self._add_batch(keys, [{"step": key} | cell for key, cell in found.items()])
        elif list(found)[:2] == ["0", "1"]:  # The row numbers that pandas writes.
            self.lists.append(_List(keys[:-1], keys[-1] if keys else names.VALUE, cells))
        else:
            self._add_batch(keys, list(map(list, found.items())))
        return None

    def _list(self, keys: tuple[str, ...]) -> None:
        start, self.at = self.at, self.at + 1
        if self._peek() not in ("{", "["):
            self.at = start
            self.lists.append(_List(keys[:-1], keys[-1] if keys else names.VALUE, self._decode()))
            return
        while self._peek() != "]":
            self._add_batch(keys, self._many() or self._one_by_one())
        self.at += 1

    def _many(self) -> list[Any] | None:
        """A stretch of a list's entries in one call, if the guess at where one ends is right."""
        closing = "}," if self._peek() == "{" else "],"
        end = self.text.rfind(closing, self.at, self.at + _STRETCH) + 1
        try:
            entries = json.loads(f"[{self.text[self.at : end]}]")
        except ValueError:
            return None
        self.at = max(end, self.at)
        return entries

    def _one_by_one(self) -> list[Any]:
        entries: list[Any] = []
        while len(entries) < _BATCH and self._peek() != "]":
            entries.append(self._decode())
        return entries

    def _add_batch(self, keys: tuple[str, ...], batch: list[Any]) -> None:
        kinds, name = set(map(type, batch)), keys[-1].lower() if keys else names.VALUE
        if kinds == {dict}:
            if names.is_measure(name) and names.VALUE in batch[0]:
                batch = [{name if k == names.VALUE else k: v for k, v in r.items()} for r in batch]
                keys = keys[:-1]
            self._add_group(keys, batch)
        elif kinds == {list} and set(map(len, batch)) in ({2}, {3}):
            # TensorBoard's download has the time, the step and the value.
            self._add_group(keys[:-1], [{"step": row[-2], name: row[-1]} for row in batch])
        elif kinds == {list} and names.is_rate(name):
            self.lists.append(_List(keys[:-1], name, batch))
        elif batch and (not keys or dict in kinds):
            raise InputError(
                f"{self.collector.source.path} must hold a list of JSON objects, one for each "
                "logged step, or a list of [time, step, value]."
            )

    def _add_group(self, keys: tuple[str, ...], records: list[dict[str, Any]]) -> None:
        _add_records(self.collector, records, self._take_rows(len(records), keys))

    def _take_rows(self, count: int, keys: tuple[str, ...]) -> Counts:
        """Number the next rows. The keys above them name their split, or else their run."""
        rows = self.rows + 1 + np.arange(count)
        self.rows += count
        splits = [key for key in keys if names.SPLITS.intersection(names.words(key.lower()))]
        if splits:
            held_out = names.is_held_out(splits[-1].lower())
            self.collector.add_label("split", rows, ["val" if held_out else "train"] * count)
        if run := "/".join(key for key in keys if key not in splits):
            self.collector.add_label("run", rows, [run] * count)
        return rows

    def _add_lists(self) -> None:
        """Lists of one length under one key are the columns of one table."""
        tables: dict[tuple[tuple[str, ...], int], dict[str, list[Any]]] = defaultdict(dict)
        for entry in self.lists:
            if entry.cells and self.collector.wants(name := entry.name.strip().lower()):
                tables[entry.group, len(entry.cells)][name] = entry.cells
        longest: dict[tuple[str, ...], tuple[Counts, bool]] = {}
        for (group, length), columns in sorted(tables.items(), key=lambda item: -item[0][1]):
            has_steps = any(names.counter(name) is not None for name in columns)
            if group in longest and not has_steps:
                rows = self._spread(longest[group][0], length, list(columns))
            else:
                rows = self._take_rows(length, group)
                longest.setdefault(group, (rows, has_steps))
            for name, cells in columns.items():
                if rows is not None:
                    _add_cells(self.collector, name, cells, rows)

    def _spread(self, rows: Counts, length: int, columns: list[str]) -> Counts | None:
        """The rows for lists that are shorter than the rest, and have no steps of their own."""
        every, over = divmod(len(rows), length)
        outcome = "left out" if over else f"taken to be logged every {every:,} entries"
        self.collector.source.notes.append(
            f"{self.collector.source.path} has lists of different lengths: "
            f"{names.listed(columns)}, with no steps of their own, are {outcome}."
        )
        return None if over else rows[every - 1 :: every]
