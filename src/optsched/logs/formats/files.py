"""Find out what a file is from its content, and hand it to the parser for that."""

import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, repeat
from pathlib import Path
from typing import IO

from optsched.errors import InputError
from optsched.files.text import printable, text_pieces
from optsched.logs import limits, names
from optsched.logs.formats import console, events, json_logs, mlflow, tables
from optsched.logs.formats.series import in_order_of_time
from optsched.logs.source import EVENTS, MLFLOW, Collector, Source

_HEAD, _OPENING = 4096, 200_000
_NOT_LOGS = {
    b"version https://git-lfs": "a Git LFS pointer, and not the log; fetch that with git lfs pull",
    b"/annex/objects/": "a git-annex pointer, and not the log; fetch that with git annex get",
    b"PK\x03\x04": "a zip archive, a spreadsheet or a checkpoint, and not a text file; "
    "unpack it, or export the log as CSV",
    b"PAR1": "a Parquet file; export it as CSV",
    b"SQLite format": "an SQLite database; export the run's metrics as CSV",
    b":W&B": "Weights & Biases' own binary file; export the run's history as CSV",
    b"\x89PNG": "a picture; give the numbers that it was drawn from",
    b"\x89HDF": "an HDF5 file; export the log as CSV",
    b"\x93NUMPY": "a NumPy array; save it as CSV, with a header",
    b"\x80\x04": "a pickle, which is not safe to open; export the log as CSV or JSON",
    b"\x80\x05": "a pickle, which is not safe to open; export the log as CSV or JSON",
}
_WEB_PAGE = re.compile(r"\s*(<\?xml[^>]*>\s*|<!--[^>]*>\s*)?<(!doctype html|html|head)\b", re.I)
_BINARY = re.compile("[\0-\6]")
_NOTEBOOK = re.compile(r'\s*\{\s*"cells"\s*:')


def parse_file(file: Path, asked: frozenset[str]) -> Source:
    """The columns of `file`. `asked` are names to keep even if they look like no step or loss."""
    path = printable(str(file))
    with opened(file) as (head, stream):
        if events.is_event_file(head):
            collector = Collector(path, EVENTS, asked, "event")
            return in_order_of_time(
                collector, events.read_scalars(path, stream, collector.source.notes)
            )
        pieces = _within_limit(path, text_pieces(stream))
        start = next(pieces, "")
        _refuse_other_text(path, start)
        source = _parse_text(path, start, chain([start], pieces), asked)
        source.opening = start[:_OPENING]
        return source


def _parse_text(path: str, start: str, pieces: Iterator[str], asked: frozenset[str]) -> Source:
    could_be_json = "{" in start or "[" in start
    if could_be_json and json_logs.is_document(start):
        return json_logs.parse_document(
            path, "".join(_within_limit(path, pieces, is_document=True)), asked
        )
    blocks = _whole_lines(path, pieces)
    if could_be_json and json_logs.is_lines(start):
        return json_logs.parse_lines(path, blocks, asked)
    if mlflow.is_metric(start):
        name = Path(path).name.lower()
        name = name if name in asked or names.is_useful(name) else names.VALUE
        series = zip(repeat(name), mlflow.read_metric(path, blocks))
        return in_order_of_time(Collector(path, MLFLOW, asked, "entry"), series)
    if header := tables.find_header(start, asked):
        return tables.parse(path, blocks, header, asked)
    return console.parse(path, blocks, asked)


def parse_event_files(path: str, files: list[tuple[str, Path]], asked: frozenset[str]) -> Source:
    """The event files of one run, oldest first, each with a prefix for its tags."""
    collector, series = Collector(path, EVENTS, asked, "event"), []
    for prefix, file in files:
        with opened(file) as (_, stream):
            read = events.read_scalars(printable(str(file)), stream, collector.source.notes)
            series += [(prefix + tag, entries) for tag, entries in read]
    return in_order_of_time(collector, series)


def parse_metric_files(path: str, folder: Path, asked: frozenset[str]) -> Source:
    """The metrics folder of an MLflow run, which has a file a metric."""
    collector, series = Collector(path, MLFLOW, asked, "entry"), []
    collector.wants("step")
    for file in sorted(filter(Path.is_file, folder.rglob("[!.]*"))):
        name, shown = file.relative_to(folder).as_posix().lower(), printable(str(file))
        if collector.wants(name):
            with opened(file) as (_, stream):
                blocks = _whole_lines(shown, _within_limit(shown, text_pieces(stream)))
                series += [(name, entries) for entries in mlflow.read_metric(shown, blocks)]
    return in_order_of_time(collector, series)


@contextmanager
def opened(file: Path) -> Iterator[tuple[bytes, IO[bytes]]]:
    """A file's first bytes, and a stream of all of them. Files that hold no log are named."""
    path = printable(str(file))
    try:
        with file.open("rb") as raw:
            if file.stat().st_size > limits.MAX_FILE_BYTES:
                raise _too_large(path, limits.MAX_FILE_BYTES)
            zipped = raw.peek(2).startswith(b"\x1f\x8b")
            stream = io.BufferedReader(gzip.GzipFile(fileobj=raw)) if zipped else raw
            head = stream.peek(_HEAD)[:_HEAD]
            for mark, what in _NOT_LOGS.items():
                if head.startswith(mark) and not events.is_event_file(head):
                    raise InputError(f"{path} is {what}.")
            yield head, stream
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file: {error}.") from error
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


def _refuse_other_text(path: str, start: str) -> None:
    head = start[:_HEAD]
    if not start.strip():
        raise InputError(f"{path} is empty.")
    if len(_BINARY.findall(head.strip("\0")[:400])) > 1:
        raise InputError(f"{path} is not a text file, nor TensorBoard events; export it as CSV.")
    if _WEB_PAGE.match(head):
        raise InputError(f"{path} is a web page, and not the log; download the raw file instead.")
    if _NOTEBOOK.match(head):
        raise InputError(f"{path} is a notebook; save the training cell's output as a text file.")


def _within_limit(path: str, pieces: Iterator[str], *, is_document: bool = False) -> Iterator[str]:
    """A pipe or a compressed file does not show its size in advance."""
    size = 0
    for piece in pieces:
        size += len(piece)
        if size > (
            most := limits.MAX_DOCUMENT_CHARACTERS if is_document else limits.MAX_FILE_BYTES
        ):
            raise _too_large(path, most)
        yield piece.replace("\0", "")  # A crash can leave a stretch of them in a log.


def _whole_lines(path: str, pieces: Iterator[str]) -> Iterator[tuple[int, str]]:
    """Blocks of whole lines, each after the number of lines that came before it."""
    before, rest = 0, ""
    for piece in pieces:
        if len(rest) + (piece + "\n").index("\n") > limits.MAX_LINE_CHARACTERS:
            raise InputError(
                f"{path}, line {before + 1} is longer than the limit of "
                f"{limits.MAX_LINE_CHARACTERS:,} characters; remove that line."
            )
        block, end, rest = (rest + piece).rpartition("\n")
        if end:
            yield before, block + end
            before += block.count("\n") + 1
    if rest:
        yield before, rest


def _too_large(path: str, most: int) -> InputError:
    way = "thin it out" if most == limits.MAX_FILE_BYTES else "save this document as JSON Lines"
    return InputError(f"{path} is larger than the limit of {most >> 20:,} MiB; {way}.")
