"""Weights & Biases' local run-ID.wandb, without wandb, whose library has no public reader.

The file is LevelDB's log: blocks of 32 KiB, whose fragments each have a checksum, a length and a
kind. Joined, they are `Record`s. The field numbers below are those of wandb_internal.proto.
"""

import json
import struct
import zlib
from collections.abc import Iterator
from itertools import islice
from typing import IO, Any

import numpy as np

from optsched.errors import InputError
from optsched.files.jit import kernel
from optsched.logs import limits
from optsched.logs.formats.json_records import add_cells, flattened
from optsched.logs.formats.protobuf import field
from optsched.logs.source import WANDB, Collector, NotALogError, Source

MARK = b":W&B"
_BLOCK, _HEADER = 2**15, struct.Struct("<IHB")
_WHOLE, _LAST = 1, 4
_HISTORY, _CONFIG, _RUN, _RUN_CONFIG = 2, 5, 17, 4
_ITEM, _KEY, _NESTED_KEY, _VALUE = 1, 1, 2, 16
_BATCH = 20_000


def parse(path: str, stream: IO[bytes], asked: frozenset[str]) -> Source:
    collector, done = Collector(path, WANDB, asked, "record"), 0
    records = _records(collector.source, stream)
    while batch := list(islice(records, _BATCH)):
        content, ends = b"".join(batch), np.cumsum(list(map(len, batch)))
        data = np.frombuffer(content, np.uint8)
        items = _items(data, ends)
        for key in dict.fromkeys(items[:, 0].tolist()):
            own = items[items[:, 0] == key]
            name = _name(content, data, *own[0, 3:5].tolist())
            is_nested = content[own[0, 5] : own[0, 5] + 1] == b"{"
            if not own[0, 1]:
                collector.source.settings |= flattened(_values(path, content, own[-1:])[0], name)
            elif is_nested or collector.wants(name):
                cells = _values(path, content, own)
                if not (isinstance(cells[0], dict) and "_type" in cells[0]):  # A picture or table.
                    add_cells(collector, name, cells, done + own[:, 2] + 1)
        done += len(batch)
    if not collector.finish().names:
        raise NotALogError(f"{path} has no losses: the run logged nothing to its history.")
    return collector.source


def _records(source: Source, stream: IO[bytes]) -> Iterator[bytes]:
    """The run may be under way, so a last record may be cut anywhere."""
    parts, done, at = [], 0, _HEADER.size
    while block := stream.read(_BLOCK):
        if done > limits.MAX_FILE_BYTES:
            raise InputError(f"{source.path} unpacks to over {limits.MAX_FILE_BYTES >> 20:,} MiB.")
        while at + _HEADER.size <= len(block):
            checksum, length, kind = _HEADER.unpack_from(block, at)
            start, at = at + _HEADER.size, at + _HEADER.size + length
            if not kind and not length:
                break  # Padding.
            if zlib.crc32(block[start - 1 : at]) != checksum:
                how = "is cut short" if len(block) < at <= _BLOCK else "is damaged"
                source.note(f"the record at byte {done + start:,} {how}; the log is read up to it")
                return
            parts.append(block[start:at])
            if kind in (_WHOLE, _LAST):
                yield b"".join(parts)
                parts = []
        done, at = done + _BLOCK, 0


def _name(content: bytes, data: Any, start: int, end: int) -> str:
    words = []
    for number in (_KEY, _NESTED_KEY):
        at = start
        while (span := field(data, at, end, number))[1] > 0:
            words.append(content[span[0] : span[1]].decode(errors="replace"))
            at = span[1]
    return "/".join(filter(None, words)).strip().lower()


def _values(path: str, content: bytes, items: Any) -> list[Any]:
    cells = [content[start:end] for start, end in items[:, 5:].tolist()]
    try:
        values = json.loads(b"[%b]" % b",".join(cells))
    except (ValueError, RecursionError):
        values = []
    if len(values) != len(cells):
        raise InputError(f"{path} holds a value that is not JSON, as those of wandb are.")
    return values


@kernel
def _items(data: Any, ends: Any) -> Any:
    """A row for each item of history or config in the records that end at `ends`.

    It has a hash of the key, 1 for history, the record, the item's span and its value's span.
    """
    found, count = np.empty((len(data) // 6 + 1, 7), np.int64), 0
    for record in range(len(ends)):
        start, is_history = ends[record - 1] if record else 0, 1
        at, stop = field(data, start, ends[record], _HISTORY)
        if stop <= 0:
            at, stop = field(data, start, ends[record], _CONFIG)
            is_history = 0
        if stop <= 0:
            at, stop = field(data, start, ends[record], _RUN)
            at, stop = field(data, at, stop, _RUN_CONFIG)
        while at < stop:
            first, at = field(data, at, stop, _ITEM)
            if at <= 0:
                break
            value, value_end = field(data, first, at, _VALUE)
            key = is_history
            for number in (_KEY, _NESTED_KEY):
                word, word_end = field(data, first, at, number)
                while word_end > 0:
                    for place in range(word - 1, word_end):
                        key = (key * 1021 + int(data[place]) + 1) % 9007199254740881
                    word, word_end = field(data, word_end, at, number)
            if value_end > value:
                for column, x in enumerate((key, is_history, record, first, at, value, value_end)):
                    found[count, column] = x
                count += 1
    return found[:count]
