"""Open a log of any format as named columns of numbers."""

import json
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optsched.errors import InputError
from optsched.files.results import PathLike
from optsched.files.table import parse_table
from optsched.files.text import read_text
from optsched.forecast.logs.columns import listed, step_candidates
from optsched.forecast.logs.events import is_event_file, read_scalars
from optsched.schedules.schedule import Floats

_USUAL_FILES = ("held_out.csv", "trainer_state.json", "metrics.csv", "metrics.jsonl")
_RUN_LABELS = ("run", "run_id", "run_name", "run name", "seed")
_TAG_NAMES = ("tag", "metric", "key")
_JSON_START = re.compile(r"\s*(\[\s*)?\{")
_REMARK = re.compile(r"^[ \t]*(#|//|```).*", re.MULTILINE)

Mask = NDArray[np.bool_]
Record = dict[str, Any]


@dataclass(frozen=True)
class Source:
    """`values` is NaN where a row has no entry; `present` tells that from a logged NaN."""

    path: str
    names: list[str]
    values: Callable[[str], Floats]
    present: Callable[[str], Mask]
    place: Callable[[int], str]


def open_source(path: PathLike, step_column: str | None) -> Source:
    if Path(path).is_dir():
        if usual := [Path(path) / name for name in _USUAL_FILES if (Path(path) / name).is_file()]:
            return open_source(usual[0], step_column)
        return _from_events(str(path), _event_files(Path(path)))
    if is_event_file(path):
        return _from_events(str(path), [Path(path)])
    text = read_text(path)
    if _JSON_START.match(_REMARK.sub("", text[:10_000])):
        return _from_records(str(path), *_json_records(str(path), _REMARK.sub("", text)))
    return _from_table(str(path), text, step_column)


def _from_table(path: str, text: str, step_column: str | None) -> Source:
    def is_header(names: list[str]) -> bool:
        named = step_column.strip().lower() in names if step_column else step_candidates(names)
        return len(names) > 1 and bool(named)

    wanted = repr(step_column) if step_column else "of steps (name it with `step_column`)"
    table = parse_table(path, text, is_header, f"a column {wanted}")
    for label in set(_RUN_LABELS) & set(table.names):
        if len(runs := sorted(set(table.texts(label)) - {""})) > 1:
            raise InputError(
                f"{path} holds several runs ({label} is {listed(runs)}); give each its own file."
            )
    values = cache(lambda name: table.numbers(name, gaps=True))

    def place(row: int) -> str:
        return f"line {table.lines[row]}"

    tag = next((name for name in _TAG_NAMES if name in table.names), None)
    if tag is None or "value" not in table.names:
        return Source(path, table.names, values, table.filled, place)
    tags = np.array([cell.lower() for cell in table.texts(tag)])
    others = [name for name in table.names if name not in (tag, "value")]
    return Source(
        path,
        [*others, *np.unique(tags).tolist()],
        lambda name: (
            values(name) if name in others else np.where(tags == name, values("value"), np.nan)
        ),
        lambda name: table.filled(name) if name in others else tags == name,
        place,
    )


def _json_records(path: str, text: str) -> tuple[list[Record], list[str]]:
    try:
        whole = json.loads(text)
    except (ValueError, RecursionError) as error:
        if text.lstrip().partition("\n")[0].rstrip(", \t")[-1] != "}":
            raise InputError(f"{path} is not valid JSON: {error}.") from error
        return _json_lines(path, text)
    if isinstance(whole, dict):
        whole = whole.get("log_history", whole)
    if isinstance(whole, dict):
        columns = {name: cells for name, cells in whole.items() if isinstance(cells, list)}
        if len(set(map(len, columns.values()))) > 1:
            raise InputError(f"{path} has lists of different lengths: {listed(list(columns))}.")
        rows = zip(*columns.values(), strict=True)
        whole = [dict(zip(columns, row, strict=True)) for row in rows] or [whole]
    if not isinstance(whole, list) or not all(isinstance(entry, dict) for entry in whole):
        raise InputError(f"{path} must hold a list of JSON objects, one for each logged step.")
    return whole, [f"entry {number + 1}" for number in range(len(whole))]


def _json_lines(path: str, text: str) -> tuple[list[Record], list[str]]:
    records, places = [], []
    lines = text.rstrip().split("\n")
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            record = json.loads(line.lstrip("\ufeff").rstrip(", \t"))
        except (ValueError, RecursionError):
            record = None
        if isinstance(record, dict):
            records.append(record)
            places.append(f"line {number}")
        elif number == len(lines):
            warnings.warn(f"{path}, line {number} is cut short, and is left out.", stacklevel=2)
        else:
            raise InputError(f"{path}, line {number}: this is not a JSON object.")
    return records, places


def _flattened(record: Record, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}/")
        elif value is not None and value != "":
            yield f"{prefix}{key}".strip().lower(), value


def _from_records(path: str, records: list[Record], places: list[str] | None) -> Source:
    columns: dict[str, dict[int, Any]] = {}
    for row, record in enumerate(records):
        for name, value in _flattened(record):
            columns.setdefault(name, {})[row] = value
    if not columns:
        raise InputError(f"{path} has no logged values.")

    def place(row: int) -> str:
        return places[row] if places else f"event {row + 1}"

    @cache
    def values(name: str) -> Floats:
        column = np.full(len(records), np.nan)
        for row, value in columns[name].items():
            try:
                column[row] = float("?" if isinstance(value, bool) else value)
            except (TypeError, ValueError, OverflowError):
                raise InputError(
                    f"{path}, {place(row)}: {name} is {value!r:.60}, which is not a number."
                ) from None
        return column

    def present(name: str) -> Mask:
        return np.isin(np.arange(len(records)), list(columns[name]))

    return Source(path, list(columns), values, present, place)


def _event_files(folder: Path) -> list[Path]:
    """One run's event files, oldest first: their names begin with the time."""
    files = sorted(filter(Path.is_file, folder.rglob("*tfevents*")), key=lambda file: file.name)
    if not files:
        raise InputError(
            f"{folder} is a folder with no TensorBoard events and none of "
            f"{', '.join(_USUAL_FILES)}; name the log files themselves."
        )
    own = [file for file in files if file.parent == folder]
    runs = sorted({str(file.parent) for file in files})
    if not own and len(runs) > 1:
        raise InputError(f"{folder} holds several runs: {listed(runs)}; name each of them.")
    return own or files


def _from_events(path: str, files: list[Path]) -> Source:
    records: list[Record] = []
    for file in files:
        for step, tag, value in read_scalars(file):
            if not records or records[-1]["step"] != step or tag in records[-1]:
                records.append({"step": step})
            # A scalar that is itself called a step must not hide the event's own.
            if not step_candidates([tag.lower()]):
                records[-1][tag] = value
    return _from_records(path, records, None)
