"""Read the scalars of TensorBoard event files, without TensorBoard or TensorFlow.

A file is a run of records: an 8-byte length, its checksum, an `Event` protocol buffer and its
checksum. The field numbers below are those of event.proto, summary.proto and tensor.proto.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np

from optsched.errors import InputError
from optsched.files.jit import kernel
from optsched.logs import limits, names
from optsched.logs.source import EVENTS, Collector, Column, Source, merged
from optsched.schedules.schedule import Floats

_EVENT_TIME, _EVENT_STEP, _EVENT_SUMMARY = 1, 2, 5
_VALUE_TAG, _VALUE_SIMPLE, _VALUE_TENSOR = 1, 2, 8
_TENSOR_TYPE, _TENSOR_CONTENT, _TENSOR_FLOATS, _TENSOR_DOUBLES = 1, 4, 5, 6
_FLOAT, _DOUBLE = 1, 2
_DAMAGED, _NOT_EVENTS = 1, 2
# Larger records hold images, graphs and histograms.
_LARGEST_RECORD = 2**20
_BLOCK = 2**22


@dataclass
class Scalars:
    """For each tag, blocks of rows of time, step and value."""

    tags: dict[str, list[Floats]] = field(default_factory=lambda: defaultdict(list))
    notes: list[str] = field(default_factory=list)


def is_event_file(head: bytes) -> bool:
    # The top bytes of a length are 0, which spares text files the checksum.
    is_length = len(head) >= 12 and head[4:8] == bytes(4)
    return is_length and _intact(np.frombuffer(head, np.uint8), 0, 8)


def read_scalars(path: str, stream: IO[bytes]) -> Scalars:
    scalars, done, rest = Scalars(), 0, b""
    while block := stream.read(_BLOCK):
        content = rest + block
        found, used, fault = _scan(np.frombuffer(content, np.uint8))
        if fault == _DAMAGED:
            raise InputError(f"{path} is damaged at byte {done + used:,}; copy it again.")
        if fault == _NOT_EVENTS:
            raise InputError(f"{path} holds records that are not TensorBoard events.")
        if done > limits.MAX_FILE_BYTES:
            raise InputError(f"{path} unpacks to more than {limits.MAX_FILE_BYTES >> 20:,} MiB.")
        _sort_by_tag(content, found, scalars)
        done, rest = done + used, content[used:]
        size = int.from_bytes(rest[:8], "little") + 16
        if len(rest) >= 12 and size > _LARGEST_RECORD:
            if not _skip(stream, size - len(rest)):
                break
            done, rest = done + size, b""
    if rest:
        scalars.notes.append(f"The last event of {path} is cut short, and left out.")
    return scalars


def parse(path: str, files: Sequence[tuple[str, Scalars]], asked: frozenset[str]) -> Source:
    """One run from its files, oldest first, each with a prefix for its tags."""
    collector = Collector(path, EVENTS, asked, "event")
    collector.wants("step")
    series: dict[str, list[Floats]] = defaultdict(list)
    for prefix, scalars in files:
        collector.source.notes += scalars.notes
        for tag, blocks in scalars.tags.items():
            if collector.wants(name := (prefix + tag).strip().lower()):
                series[name] += blocks
    joined = {name: np.concatenate(blocks) for name, blocks in series.items()}
    times = np.concatenate([[], *(entries[:, 0] for entries in joined.values())])
    ranks = 1 + np.argsort(np.argsort(times, kind="stable"))
    steps = {}
    for name, entries in joined.items():
        rows, ranks = np.sort(ranks[: len(entries)]), ranks[len(entries) :]
        # A scalar that is itself called a step must not hide the event's own.
        if names.counter(name) in (None, names.Counter.EPOCH) or name in asked - {"step"}:
            collector.add(name, rows, entries[:, 2])
            steps[name] = Column(rows, entries[:, 1])
    source = collector.finish()
    if steps:
        _add_steps(source, steps)
    return source


def _add_steps(source: Source, steps: dict[str, Column]) -> None:
    """Keras names its tags for what their steps count: epoch_loss, and ..._vs_iterations."""
    by_epoch = {n: c for n, c in steps.items() if n.rpartition("/")[2].startswith("epoch_")}
    by_update = [n for n in steps if n.endswith("_vs_iterations")]
    losses = {name for name in steps if names.loss_rank(name) is not None}
    is_keras = bool(by_update) and len(steps[by_update[0]]) > 1
    by_batch = [n for n in steps if is_keras and n.rpartition("/")[2].startswith("batch_")]
    if not losses & set(by_epoch) or losses - {*by_epoch, *by_update, *by_batch}:
        source.columns["step"] = merged(list(steps.values()))
        return
    if by_batch:
        source.notes.append(
            f"In {source.path}, Keras' running means within epochs are left out: "
            f"{names.listed(by_batch)}."
        )
    epochs = merged(list(by_epoch.values()))
    gaps = np.unique(np.diff(steps[by_update[0]].values if by_update else [], prepend=0))
    is_each_epoch = len(gaps) == 1 and len(steps[by_update[0]]) == epochs.values.max() + 1
    source.columns = {name: source.columns[name] for name in by_epoch}
    source.columns["epoch"] = epochs
    source.names.append("epoch")
    if is_each_epoch and gaps[0] > 0:
        source.epoch_length = float(gaps[0])


def _skip(stream: IO[bytes], count: int) -> bool:
    while count > 0 and (block := stream.read(min(count, _BLOCK))):
        count -= len(block)
    return count <= 0


def _sort_by_tag(content: bytes, found: Any, scalars: Scalars) -> None:
    """`found` has a row a scalar: see `_scan`."""
    time_at, step, tag_at, tag_end, value_at, size = found.T
    raw = np.frombuffer(content + bytes(8), np.uint8)

    def numbers(at: Any, kind: str) -> Floats:
        cells = raw[at[:, None] + np.arange(np.dtype(kind).itemsize)]
        with np.errstate(invalid="ignore"):
            return cells.view(kind)[:, 0].astype(np.float64)

    values = np.where(size == 4, numbers(value_at, "<f4"), numbers(value_at, "<f8"))
    entries = np.column_stack([numbers(time_at, "<f8"), step, values])
    members = defaultdict(list)
    for index, (start, end) in enumerate(zip(tag_at.tolist(), tag_end.tolist(), strict=True)):
        members[content[start:end]].append(index)
    for tag, indices in members.items():
        scalars.tags[tag.decode(errors="replace")].append(entries[indices])


@kernel
def _scan(data: Any) -> tuple[Any, int, int]:
    """The scalars in the whole records of `data`, the bytes that those take, and any fault.

    A scalar's row has the place of its time, its step, the start and end of its tag, and the place
    and size of its value.
    """
    found = np.empty((len(data) // 7 + 1, 6), np.int64)
    count = at = 0
    while at + 12 <= len(data):
        if not _intact(data, at, at + 8) or data[at + 7]:
            return found[:count], at, _DAMAGED
        length = 0
        for byte in range(7):
            length |= int(data[at + byte]) << 8 * byte
        start, end = at + 12, at + 12 + length
        if end + 4 > len(data):
            break
        if not _intact(data, start, end):
            return found[:count], at, _DAMAGED
        time_at, _ = _field(data, start, end, _EVENT_TIME)
        step, _ = _field(data, start, end, _EVENT_STEP)
        place, stop = _field(data, start, end, _EVENT_SUMMARY)
        if stop < 0:
            return found[:count], at, _NOT_EVENTS
        while place < stop:
            first, place = _field(data, place, stop, 1)
            if place <= 0:
                break
            tag_at, tag_end = _field(data, first, place, _VALUE_TAG)
            value_at, size = _scalar(data, first, place)
            if size and tag_end > 0:
                time_at = time_at if 0 < time_at < end else len(data)
                for column, entry in enumerate((time_at, step, tag_at, tag_end, value_at, size)):
                    found[count, column] = entry
                count += 1
        at = end + 4
    return found[:count], at, 0


@kernel
def _scalar(data: Any, start: int, end: int) -> tuple[int, int]:
    """The place and size of the one number in a `Value`. The size is 0 if it holds none."""
    at, stop = _field(data, start, end, _VALUE_SIMPLE)
    if stop > 0 and stop - at == 4:
        return at, 4
    start, end = _field(data, start, end, _VALUE_TENSOR)
    kind, _ = _field(data, start, end, _TENSOR_TYPE)
    if kind != _FLOAT and kind != _DOUBLE:
        return 0, 0
    at, stop = _field(data, start, end, _TENSOR_CONTENT)
    if stop <= at:
        at, stop = _field(data, start, end, _TENSOR_FLOATS if kind == _FLOAT else _TENSOR_DOUBLES)
    return (at, stop - at) if stop > 0 and stop - at == 4 * kind else (0, 0)


@kernel
def _field(data: Any, at: int, end: int, wanted: int) -> tuple[int, int]:
    """The start and end of a field's bytes, or its integer and 0.

    An absent field gives (0, 0), and a broken message (0, −1).
    """
    while at < end:
        key, at = _varint(data, at, end)
        kind, size = key & 7, 0
        if kind == 0 or kind == 2:
            size, at = _varint(data, at, end)
        elif kind == 1 or kind == 5:
            size = 8 if kind == 1 else 4
        else:
            return 0, -1
        if at > end or (kind != 0 and not 0 <= size <= end - at):
            return 0, -1
        if key >> 3 == wanted:
            return (size, 0) if kind == 0 else (at, at + size)
        at += size if kind else 0
    return 0, 0


@kernel
def _varint(data: Any, at: int, end: int) -> tuple[int, int]:
    """The number, and the place after it, which is past `end` if the number is cut short."""
    number = shift = 0
    while at < end and shift < 64:
        number |= int(data[at] & 0x7F) << shift
        shift, at = shift + 7, at + 1
        if data[at - 1] < 0x80:
            return number, at
    return 0, end + 1


@kernel
def _intact(data: Any, start: int, end: int) -> bool:
    """Whether the four bytes after `end` are the masked CRC-32C of those from `start`."""
    crc, written = 0xFFFFFFFF, 0
    for at in range(start, end):
        crc ^= int(data[at])
        for _ in range(8):
            crc = (crc >> 1) ^ (0x82F63B78 * (crc & 1))
    crc ^= 0xFFFFFFFF
    for byte in range(4):
        written |= int(data[end + byte]) << 8 * byte
    return ((crc >> 15 | crc << 17) + 0xA282EAD8) & 0xFFFFFFFF == written
