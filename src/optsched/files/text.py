"""Decode a text file, whichever way it was saved, and show its text safely."""

import codecs
import io
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from optsched.errors import InputError
from optsched.files.results import PathLike

MAX_BYTES = 256 * 2**20
_PIECE = 2**20

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_text(path: PathLike) -> str:
    """The file's text, with line ends as LF and no byte-order mark."""
    try:
        with Path(path).open("rb") as stream:
            too_large = Path(path).stat().st_size > MAX_BYTES
            raw = b"" if too_large else stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if too_large or len(raw) > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_BYTES >> 20} MiB.")
    # A legacy code page can only spoil letters in titles and names, never a number.
    text = raw.decode(_encoding(raw), errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file; export it as CSV.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def text_pieces(stream: IO[bytes]) -> Iterator[str]:
    """The text of `stream`, about a megabyte at a time, with line ends as LF.

    The encoding is judged from the first piece. A piece may end in the middle of a line.
    """
    raw = stream.read(_PIECE)
    characters = codecs.getincrementaldecoder(_encoding(raw))(errors="replace")
    decoder = io.IncrementalNewlineDecoder(characters, translate=True)
    while raw:
        following = stream.read(_PIECE)
        text = decoder.decode(raw, final=not following).replace("\ufeff", "")
        yield text if following else text.rstrip("\x1a")
        raw = following


def printable(text: str) -> str:
    """`text` with control codes spelt out, so that a file's text cannot drive the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:400]
    if head[1::2].count(0) > len(head) / 3:
        return "utf-16-le"
    if head[::2].count(0) > len(head) / 3:
        return "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(raw)  # It may end within a character.
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"
