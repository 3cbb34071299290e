"""Read the scalars of TensorBoard event files, without TensorBoard or TensorFlow.

A file is a run of records: an 8-byte length, its checksum, an `Event` protocol buffer and its
checksum. The field numbers below are those of event.proto, summary.proto and tensor.proto.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from optsched.errors import InputError
from optsched.files.jit import kernel
from optsched.logs import limits
from optsched.logs.formats.protobuf import field
from optsched.schedules.schedule import Floats

_EVENT_TIME, _EVENT_STEP, _EVENT_SUMMARY = 1, 2, 5
_VALUE_TAG, _VALUE_SIMPLE, _VALUE_TENSOR = 1, 2, 8
_TENSOR_TYPE, _TENSOR_CONTENT, _TENSOR_FLOATS, _TENSOR_DOUBLES = 1, 4, 5, 6
_FLOAT, _DOUBLE = 1, 2
_DAMAGED, _NOT_EVENTS = 1, 2
_BLOCK = 2**22


def is_event_file(head: bytes) -> bool:
    # The top bytes of a length are 0, which spares text files the checksum.
    is_length = len(head) >= 12 and head[4:8] == bytes(4)
    return is_length and _intact(np.frombuffer(head, np.uint8), 0, 8)


def read_scalars(path: str, stream: IO[bytes], notes: list[str]) -> Iterator[tuple[str, Floats]]:
    """Each tag with a block of its entries of time, step and value."""
    done, rest = 0, b""
    # A record of pictures may be longer than a block, so the reads grow with what is left over.
    while block := stream.read(_BLOCK + len(rest)):
        content = rest + block
        found, used, fault = _scan(np.frombuffer(content, np.uint8))
        if fault == _DAMAGED:
            raise InputError(f"{path} is damaged at byte {done + used:,}; copy it again.")
        if fault == _NOT_EVENTS:
            raise InputError(f"{path} holds records that are not TensorBoard events.")
        if done + len(content) > limits.MAX_FILE_BYTES:
            raise InputError(f"{path} unpacks to more than {limits.MAX_FILE_BYTES >> 20:,} MiB.")
        yield from _by_tag(content, found)
        done, rest = done + used, content[used:]
    if rest:
        notes.append(f"The last event of {path} is cut short, and left out.")


def _by_tag(content: bytes, found: Any) -> Iterator[tuple[str, Floats]]:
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
        yield tag.decode(errors="replace"), entries[indices]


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
        time_at, _ = field(data, start, end, _EVENT_TIME)
        step, _ = field(data, start, end, _EVENT_STEP)
        place, stop = field(data, start, end, _EVENT_SUMMARY)
        if stop < 0:
            return found[:count], at, _NOT_EVENTS
        while place < stop:
            first, place = field(data, place, stop, 1)
            if place <= 0:
                break
            tag_at, tag_end = field(data, first, place, _VALUE_TAG)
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
    at, stop = field(data, start, end, _VALUE_SIMPLE)
    if stop > 0 and stop - at == 4:
        return at, 4
    start, end = field(data, start, end, _VALUE_TENSOR)
    kind, _ = field(data, start, end, _TENSOR_TYPE)
    if kind != _FLOAT and kind != _DOUBLE:
        return 0, 0
    at, stop = field(data, start, end, _TENSOR_CONTENT)
    if stop <= at:
        at, stop = field(data, start, end, _TENSOR_FLOATS if kind == _FLOAT else _TENSOR_DOUBLES)
    return (at, stop - at) if stop > 0 and stop - at == 4 * kind else (0, 0)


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
