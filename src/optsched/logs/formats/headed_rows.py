"""Tables within console text, where a header names the bare numbers of the lines below it."""

import re
from dataclasses import dataclass

from optsched.logs import names
from optsched.logs.formats.phrases import NUMBER, Field, counter_spelling, fields, without_prefix
from optsched.logs.names import Counter

_NAME = re.compile(r"#|[a-z][\w/.@%()-]*( [a-z(][\w/.@%()-]*){0,3}")
_CELL = re.compile(rf"({NUMBER}|-?nan|-?inf)(?:/(\d+))?")
_BAR = re.compile(r": +\d+%")
_WIDE_GAP = re.compile(r" {2,}")
_SPACED_CELL = re.compile(r"no log|\S+")
_DELIMITERS = "\t|,;"
# skorch's column cp holds a mark or nothing, which spaces cannot show.
_MARKED, _MARKS = "cp", ("+", "*")
# YOLOv5 and its kin leave out the word.
_YOLO_LOSSES = frozenset({"box", "obj", "cls", "giou", "total"})


@dataclass(frozen=True)
class Heading:
    """The ways to read a header's names. There are none if its table has no losses."""

    readings: tuple[tuple[str, ...], ...]
    delimiter: str


def as_heading(line: str) -> Heading | None:
    """The line as the header of a table, if it is nothing but names."""
    line = _BAR.split(without_prefix(line))[0].strip()
    delimiter = next((mark for mark in _DELIMITERS if mark in line), " ")
    if delimiter == " ":
        splits = [_WIDE_GAP.split(line), line.split()]
        splits = [[cell for cell in cells if cell != _MARKED] for cells in splits]
    else:
        splits = [[cell.strip() for cell in line.strip("|").split(delimiter)]]
    splits = [cells for cells in splits if all(map(_NAME.fullmatch, filter(None, cells)))]
    readings = tuple(filter(_is_of_losses, map(_spelt_out, splits)))
    is_other_table = bool(splits) and len(_WIDE_GAP.split(line)) > 2
    return Heading(readings, delimiter) if readings or is_other_table else None


def row_fields(line: str, heading: Heading, asked: frozenset[str]) -> list[Field]:
    """The named numbers of the line, or none if it is no row of the table."""
    start = len(line) - len(without_prefix(line))
    end = bar.start() if (bar := _BAR.search(line, start)) else len(line)
    spans = _cells(line, start, end, heading.delimiter)
    columns = next((columns for columns in heading.readings if len(columns) == len(spans)), ())
    found = {}
    for name, span in zip(columns, spans, strict=False):
        cell = _CELL.fullmatch(line, *span)
        spelling = name if name in asked else counter_spelling([name]) or name
        if cell:
            found[spelling] = Field(spelling, cell.span(1), cell.span(2) if cell[2] else None)
        elif names.counter(name) in (Counter.STEP, Counter.EPOCH) and span[0] < span[1]:
            return []
    losses = [field for name, field in found.items() if names.is_loss(name)]
    if all(line[slice(*field.span)].isdigit() for field in losses):
        return []  # Whole numbers, as of a confusion matrix.
    in_bar = fields(" " * end + line[end:], asked) if bar else []
    return [*found.values(), *(field for field in in_bar if field.name not in found)]


def _spelt_out(cells: list[str]) -> tuple[str, ...]:
    if cells[:2] == ["e", "#"]:  # spaCy
        return ("epoch", "step", *cells[2:])
    if "gpu_mem" in cells:
        return tuple(f"{cell}_loss" if cell in _YOLO_LOSSES else cell for cell in cells)
    return tuple(cells)


def _is_of_losses(columns: tuple[str, ...]) -> bool:
    has_loss = any(names.is_loss(name) for name in columns)
    # A word such as "train" alone is half of a name, or of a sentence.
    is_whole = not names.SPLITS.intersection(columns) or "loss" not in columns
    return has_loss and is_whole and sum(map(names.is_useful, columns)) > 1


def _cells(line: str, start: int, end: int, delimiter: str) -> list[tuple[int, int]]:
    if delimiter == " ":
        cells = _SPACED_CELL.finditer(line, start, end)
        return [cell.span() for cell in cells if cell[0] not in _MARKS]
    text = line[start:end].rstrip().rstrip("|")
    inner = text.lstrip().lstrip("|")
    at, spans = start + len(text) - len(inner), []
    for cell in inner.split(delimiter):
        first = at + len(cell) - len(cell.lstrip())
        spans.append((first, first + len(cell.strip())))
        at += len(cell) + 1
    return spans
