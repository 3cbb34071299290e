"""Read the scalars of a TensorBoard event file, without TensorBoard or TensorFlow.

A file is a run of records: an 8-byte length, its checksum, an `Event` protocol buffer and its
checksum. The field numbers below are those of event.proto, summary.proto and tensor.proto.
"""

import struct
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from optsched.errors import InputError
from optsched.files.jit import kernel
from optsched.files.results import PathLike

_EVENT_STEP, _EVENT_SUMMARY = 2, 5
_VALUE_TAG, _VALUE_SIMPLE, _VALUE_TENSOR = 1, 2, 8
_TENSOR_TYPE, _TENSOR_CONTENT = 1, 4
# For float and double tensors: the struct format, and the field that lists the values.
_TENSOR_TYPES = {1: ("<f", 5), 2: ("<d", 6)}
# Larger records hold images, graphs and histograms.
_LARGEST_RECORD = 2**20


def is_event_file(path: PathLike) -> bool:
    if not Path(path).is_file():
        return False
    try:
        with Path(path).open("rb") as stream:
            head = stream.read(12)
    except OSError:
        return False
    # The top bytes of a length are 0, which spares text files the checksum.
    return len(head) == 12 and head[4:8] == bytes(4) and _intact(head)


def read_scalars(path: Path) -> Iterator[tuple[int, str, float]]:
    """Step, tag and value, in the order written."""
    try:
        for record in _records(path):
            event = dict(_fields(record))
            for _, entry in _fields(event.get(_EVENT_SUMMARY, b"")):
                fields = dict(_fields(entry))
                if (value := _scalar(fields)) is not None:
                    yield event.get(_EVENT_STEP, 0), fields[_VALUE_TAG].decode(), value
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except (IndexError, KeyError, TypeError, UnicodeDecodeError, struct.error) as error:
        raise InputError(f"{path} holds records that are not TensorBoard events.") from error


def _records(path: Path) -> Iterator[bytes]:
    size = path.stat().st_size
    with path.open("rb") as stream:
        while head := stream.read(12):
            start, length = stream.tell() - len(head), int.from_bytes(head[:8], "little")
            if len(head) == 12 and not _intact(head):
                raise InputError(f"{path} is damaged at byte {start:,}.")
            if start + 16 + length > size:
                warnings.warn(f"The last event of {path} is cut short, and left out.", stacklevel=2)
                return
            if length > _LARGEST_RECORD:
                stream.seek(length + 4, 1)
            elif _intact(body := stream.read(length + 4)):
                yield body[:-4]
            else:
                raise InputError(f"{path} is damaged at byte {start:,}.")


def _scalar(value: dict[int, Any]) -> float | None:
    if _VALUE_SIMPLE in value:
        return struct.unpack("<f", value[_VALUE_SIMPLE])[0]
    tensor = dict(_fields(value.get(_VALUE_TENSOR, b"")))
    if tensor.get(_TENSOR_TYPE) not in _TENSOR_TYPES:
        return None
    layout, field = _TENSOR_TYPES[tensor[_TENSOR_TYPE]]
    content = tensor.get(_TENSOR_CONTENT) or tensor.get(field, b"")
    return struct.unpack(layout, content)[0] if len(content) == struct.calcsize(layout) else None


def _fields(message: bytes) -> Iterator[tuple[int, Any]]:
    """Each field's number, with its integer or its bytes."""
    at = 0
    while at < len(message):
        key, at = _varint(message, at)
        if key & 7 == 0:
            number, at = _varint(message, at)
            yield key >> 3, number
        else:
            size, at = _varint(message, at) if key & 7 == 2 else ({1: 8, 5: 4}[key & 7], at)
            yield key >> 3, message[at : at + size]
            at += size


def _varint(message: bytes, at: int) -> tuple[int, int]:
    number = shift = 0
    while message[at] & 0x80:
        number |= (message[at] & 0x7F) << shift
        shift, at = shift + 7, at + 1
    return number | message[at] << shift, at + 1


def _intact(chunk: bytes) -> bool:
    """Whether the last four bytes are the checksum of the rest."""
    content = np.frombuffer(chunk, np.uint8)[:-4]
    return _masked_crc32c(content) == int.from_bytes(chunk[-4:], "little")


@kernel
def _masked_crc32c(content: Any) -> int:
    crc = 0xFFFFFFFF
    for byte in content:
        crc ^= int(byte)
        for _ in range(8):
            crc = (crc >> 1) ^ (0x82F63B78 * (crc & 1))
    crc ^= 0xFFFFFFFF
    return ((crc >> 15 | crc << 17) + 0xA282EAD8) & 0xFFFFFFFF
