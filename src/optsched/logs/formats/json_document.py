"""Find the history in a JSON document, whichever of the usual shapes it has."""

import json
import re
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from optsched.errors import InputError
from optsched.logs import limits, names
from optsched.logs.formats.json_records import add_cells, add_records, flattened, too_deep
from optsched.logs.source import Collector
from optsched.schedules.schedule import Counts

_SPACE = re.compile(r"[\s,]*")
_COLON = re.compile(r"\s*:\s*")
_NUMBERED = re.compile(r"(epoch|step|iter|iteration)[ _-]?(\d+)", re.I)
_BATCH = 1000
_STRETCH = 2**18
_DECODER = json.JSONDecoder()


@dataclass(frozen=True)
class _List:
    """A list of plain values, which is one column of a history."""

    group: tuple[str, ...]
    name: str
    cells: list[Any]


def _by_metric(lists: list[_List]) -> list[_List]:
    """In {"loss": {"train": [...]}, "acc": {"train": [...]}} the outer keys are not runs."""
    splits = [entry for entry in lists if entry.group and entry.name.lower() in names.SPLITS]
    if all(names.loss_rank(entry.group[-1].lower()) is None for entry in splits):
        return lists
    moved = {id(e): _List(e.group[:-1], f"{e.name}/{e.group[-1]}", e.cells) for e in splits}
    return [moved.get(id(entry), entry) for entry in lists]


class Document:
    """Walks the outer objects and lists, so that a long history is never all in memory at once."""

    def __init__(self, text: str, collector: Collector) -> None:
        self.text, self.collector = text, collector
        self.at = self.rows = 0
        self.lists: list[_List] = []
        self.is_cut = False
        # A history may end with a summary of the run's speed, which shows its batch.
        self.speeds: dict[str, Any] = {}

    def read(self) -> None:
        loose = []
        while self._peek():
            loose.append(self._value(()))
        self._add_lists()
        records = [record for record in loose if isinstance(record, dict)]
        if not self.rows:  # One record, or several written one after another.
            add_records(self.collector, records, self._take_rows(len(records), ()))
        elif records:
            self.collector.source.settings = flattened(records[0] | self.speeds)
            if isinstance(total := records[0].get("max_steps"), int):
                add_cells(self.collector, "max_steps", [total], np.array([1]))

    def _peek(self) -> str:
        self.at = _SPACE.match(self.text, self.at).end()  # type: ignore[union-attr]
        return self.text[self.at : self.at + 1]

    def _goes_on(self, closing: str) -> bool:
        """A document that is still being written ends within its history."""
        if not self._peek() and not self.is_cut:
            self.is_cut = True
            self.collector.source.note("the JSON is cut short, and is read as far as it is whole")
        return self._peek() not in (closing, "")

    def _decode(self) -> Any:
        value, self.at = _DECODER.raw_decode(self.text, self.at)
        return value

    def _value(self, keys: tuple[str, ...]) -> Any:
        """Read one value. Histories in it go to the collector, and what is left is returned."""
        if len(keys) > limits.MAX_NESTING:
            raise too_deep(self.collector.source.path)
        opening = self._peek()
        if opening == "{":
            return self._object(keys)
        return self._list(keys) if opening == "[" else self._decode()

    def _object(self, keys: tuple[str, ...]) -> dict[str, Any] | None:
        self.at += 1
        found = {}
        while self._goes_on("}"):
            key, colon = self._decode(), _COLON.match(self.text, self.at)
            if not isinstance(key, str) or colon is None:
                raise json.JSONDecodeError("Expecting a key and a colon", self.text, self.at)
            self.at = colon.end()
            found[key] = self._decode() if key.isdecimal() else self._value((*keys, key))
        self.at += 1
        numbered = [match for key in found if (match := _NUMBERED.fullmatch(key))]
        if len(numbered) == len(found) > 1 and set(map(type, found.values())) == {dict}:
            self._add_batch(keys, [{key[1]: key[2]} | found[key[0]] for key in numbered])
            return None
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
        while self._goes_on("]"):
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
        while len(entries) < _BATCH and self._goes_on("]"):
            try:
                entries.append(self._decode())
            except json.JSONDecodeError:
                rest = self.text[self.at : self.at + _STRETCH]
                if len(rest) == _STRETCH or rest.count("]") > rest.count("["):
                    raise
                self.at = len(self.text)
        return entries

    def _add_batch(self, keys: tuple[str, ...], batch: list[Any]) -> None:
        kinds, name = set(map(type, batch)), keys[-1].lower() if keys else names.VALUE
        if kinds == {dict}:
            if names.is_measure(name) and names.VALUE in batch[0]:
                batch = [{name if k == names.VALUE else k: v for k, v in r.items()} for r in batch]
                keys = keys[:-1]
            self._add_group(keys, batch)
            self.speeds |= {
                k: x for r in batch[-3:] for k, x in r.items() if k.endswith("_per_second")
            }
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
        add_records(self.collector, records, self._take_rows(len(records), keys))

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
        for entry in _by_metric(self.lists):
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
                    add_cells(self.collector, name, cells, rows)

    def _spread(self, rows: Counts, length: int, columns: list[str]) -> Counts | None:
        """The rows for lists that are shorter than the rest, and have no steps of their own."""
        every, over = divmod(len(rows), length)
        outcome = "left out" if over else f"taken to be logged every {every:,} entries"
        self.collector.source.notes.append(
            f"{self.collector.source.path} has lists of different lengths: "
            f"{names.listed(columns)}, with no steps of their own, are {outcome}."
        )
        return None if over else rows[every - 1 :: every]
