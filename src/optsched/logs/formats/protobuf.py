"""Find the fields of a protocol buffer, without its schema."""

from typing import Any

from optsched.files.jit import kernel


@kernel
def field(data: Any, at: int, end: int, wanted: int) -> tuple[int, int]:
    """The start and end of a field's bytes, or its integer and 0.

    An absent field gives (0, 0), and a broken message (0, −1).
    """
    while at < end:
        key, at = varint(data, at, end)
        kind, size = key & 7, 0
        if kind == 0 or kind == 2:
            size, at = varint(data, at, end)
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
def varint(data: Any, at: int, end: int) -> tuple[int, int]:
    """The number, and the place after it, which is past `end` if the number is cut short."""
    number = shift = 0
    while at < end and shift < 64:
        number |= int(data[at] & 0x7F) << shift
        shift, at = shift + 7, at + 1
        if data[at - 1] < 0x80:
            return number, at
    return 0, end + 1
