"""Find out what a file is from its content, and hand it to the parser for that."""

import gzip
import io
import re
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain, repeat
from pathlib import Path
from typing import IO

from optsched.errors import InputError
from optsched.files.text import printable, text_pieces
from optsched.logs import limits, names
from optsched.logs.formats import (
    console,
    events,
    json_logs,
    mlflow,
    mlflow_database,
    mllog,
    parquet,
    pattern,
    tables,
    wandb,
)
from optsched.logs.formats.series import in_order_of_time
from optsched.logs.formats.unfinished import is_cut_short
from optsched.logs.options import LogOptions
from optsched.logs.source import EVENTS, MLFLOW, Collector, Source

_HEAD, _OPENING = 4096, 200_000
# What trainers call their logs, in order of preference.
USUAL_FILES = (
    *("held_out.csv", "trainer_state.json", "metrics.csv", "metrics.jsonl", "trainer_log.jsonl"),
    *("results.csv", "summary.csv", "scalars.json", "mlflow.db"),
)
_LONGEST_PARAM = 8000
_NOT_LOGS = {
    b"version https://git-lfs": "a Git LFS pointer, and not the log; fetch that with git lfs pull",
    b"/annex/objects/": "a git-annex pointer, and not the log; fetch that with git annex get",
    b"PK\x03\x04": "a zip archive, a spreadsheet or a checkpoint, and not a text file; "
    "unpack it, or export the log as CSV",
    b"\x89PNG": "a picture; give the numbers that it was drawn from",
    b"\x89HDF": "an HDF5 file; export the log as CSV",
    b"\x93NUMPY": "a NumPy array; save it as CSV, with a header",
    b"\x80\x04": "a pickle, which is not safe to open; export the log as CSV or JSON",
    b"\x80\x05": "a pickle, which is not safe to open; export the log as CSV or JSON",
}
_WEB_PAGE = re.compile(r"\s*(<\?xml[^>]*>\s*|<!--[^>]*>\s*)?<(!doctype html|html|head)\b", re.I)
_BINARY = re.compile("[\0-\6]")
_NOTEBOOK = re.compile(r'\s*\{\s*"cells"\s*:')


def parse(log: Path, options: LogOptions) -> Iterable[Source]:
    """The columns of a file or a store's folder. Only a database holds several sources."""
    path, asked = printable(str(log)), options.columns
    if log.is_dir():
        files = _event_files(log)
        return [_parse_events(path, files, asked) if files else _parse_metrics(path, log, asked)]
    with opened(log) as (head, stream):
        if head.startswith(mlflow_database.MARK):
            sources: Iterable[Source] = mlflow_database.parse(log, head, asked, options.run_name)
        elif head.startswith(parquet.MARK):
            sources = [parquet.parse(log, asked)]
        elif head.startswith(wandb.MARK):
            sources = [wandb.parse(path, stream, asked)]
        elif events.is_event_file(head):
            collector = Collector(path, EVENTS, asked, "event")
            scalars = events.read_scalars(path, stream, collector.source.notes)
            sources = [in_order_of_time(collector, scalars)]
        else:
            return [_parse_text(path, stream, asked, options.given.pattern)]
    if options.given.pattern:
        raise InputError(f"{path} is not text, so `pattern` does not apply to it.")
    return sources


def opening(file: Path) -> str:
    """The start of a text file; or "" if it is none, or cannot be read a second time."""
    if not file.is_file():
        return ""
    with suppress(InputError), opened(file) as (_, stream):
        start = next(text_pieces(stream), "")[:_OPENING]
        return "" if _BINARY.search(start[:400]) else start
    return ""


def is_store(folder: Path) -> bool:
    """Whether the folder is one run of TensorBoard or of MLflow's file store."""
    metrics = _metrics_folder(folder).rglob("[!.]*")
    return bool(_event_files(folder)) or any(f.is_file() and not f.suffix for f in metrics)


def subfolders(folder: Path) -> list[Path]:
    """Links come last, so that a folder is met first under its own name."""
    return sorted(filter(Path.is_dir, folder.glob("[!.]*")), key=lambda f: (f.is_symlink(), f))


def _parse_text(path: str, stream: IO[bytes], asked: frozenset[str], regex: str | None) -> Source:
    pieces = _within_limit(path, text_pieces(stream))
    start, notes = next(pieces, ""), list[str]()
    _refuse_other_text(path, start)
    pieces, could_be_json = chain([start], pieces), "{" in start or "[" in start
    blocks = _whole_lines(path, pieces, notes)
    if regex:
        source = pattern.parse(path, blocks, regex)
    elif could_be_json and json_logs.is_document(start):
        text = "".join(_within_limit(path, pieces, is_document=True))
        source = json_logs.parse_document(path, text, asked)
    elif could_be_json and json_logs.is_lines(start):
        source = json_logs.parse_lines(path, blocks, asked)
    elif mllog.is_log(start):
        source = mllog.parse(path, blocks, asked)
    elif mlflow.is_metric(start):
        name = Path(path).name.lower()
        name = name if name in asked or names.is_useful(name) else names.VALUE
        series = zip(repeat(name), mlflow.read_metric(path, blocks))
        source = in_order_of_time(Collector(path, MLFLOW, asked, "entry"), series)
    elif header := tables.find_header(start, asked):
        source = tables.parse(path, blocks, header, asked)
    else:
        source = console.parse(path, blocks, asked)
    source.notes += notes
    source.opening = "" if regex else start[:_OPENING]
    return source


def _event_files(folder: Path) -> list[tuple[str, Path]]:
    """One run's files, each with a prefix for its tags. Their names begin with the time."""
    found = [("", file) for file in folder.glob("*tfevents*")]
    for child in subfolders(folder):
        # Keras writes train and validation, and PyTorch's add_scalars loss_train and loss_val.
        words = set(names.words(child.name.lower()))
        is_part = words & names.SPLITS and words <= names.SPLITS | {"loss", "inner"}
        if not is_part or re.search(r"\d", child.name):
            continue
        # Ultralytics calls a whole run "train".
        if not any((child / name).is_file() for name in USUAL_FILES):
            found += [(f"{child.name.lower()}/", file) for file in child.glob("*tfevents*")]
    return sorted((entry for entry in found if entry[1].is_file()), key=lambda e: e[1].name)


def _parse_events(path: str, files: list[tuple[str, Path]], asked: frozenset[str]) -> Source:
    collector, series = Collector(path, EVENTS, asked, "event"), []
    for prefix, file in files:
        with opened(file) as (_, stream):
            read = events.read_scalars(printable(str(file)), stream, collector.source.notes)
            series += [(prefix + tag, entries) for tag, entries in read]
    return in_order_of_time(collector, series)


def _metrics_folder(folder: Path) -> Path:
    return folder if folder.name == "metrics" else folder / "metrics"


def _parse_metrics(path: str, run: Path, asked: frozenset[str]) -> Source:
    """A run of MLflow's file store has a file for each metric, and for each of its params."""
    collector, series = Collector(path, MLFLOW, asked, "entry"), []
    source, metrics = collector.source, _metrics_folder(run)
    collector.wants("step")
    for name, file in _files_in(metrics):
        if collector.wants(name):
            with opened(file) as (_, stream):
                shown = printable(str(file))
                blocks = _whole_lines(
                    shown, _within_limit(shown, text_pieces(stream)), source.notes
                )
                series += [(name, entries) for entries in mlflow.read_metric(shown, blocks)]
    params = _files_in(metrics.with_name("params"))
    source.settings = {name: opening(file)[:_LONGEST_PARAM].strip() for name, file in params}
    return in_order_of_time(collector, series)


def _files_in(folder: Path) -> list[tuple[str, Path]]:
    files = sorted(filter(Path.is_file, folder.rglob("[!.]*")))
    return [(file.relative_to(folder).as_posix().lower(), file) for file in files]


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


def _whole_lines(path: str, pieces: Iterator[str], notes: list[str]) -> Iterator[tuple[int, str]]:
    """Blocks of whole lines, each after the number of lines that came before it."""
    before, above, rest = 0, "", ""
    for piece in pieces:
        if len(rest) + (piece + "\n").index("\n") > limits.MAX_LINE_CHARACTERS:
            raise InputError(
                f"{path}, line {before + 1} is longer than the limit of "
                f"{limits.MAX_LINE_CHARACTERS:,} characters; remove that line."
            )
        block, end, rest = (rest + piece).rpartition("\n")
        if end:
            yield before, block + end
            before, above = before + block.count("\n") + 1, block
    if is_cut_short(rest, above):
        notes.append(
            f"{path}, line {before + 1} is cut short, and is left out; if it is whole, end it "
            "with a newline."
        )
    elif rest:
        yield before, rest


def _too_large(path: str, most: int) -> InputError:
    way = "thin it out" if most == limits.MAX_FILE_BYTES else "save this document as JSON Lines"
    return InputError(f"{path} is larger than the limit of {most >> 20:,} MiB; {way}.")
