"""The one reader of delimited files: schedules, spectra and training logs."""

import csv
import io
import re
from array import array
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from optsched.errors import InputError
from optsched.files.results import PathLike
from optsched.files.text import printable, read_text

_DELIMITERS = ",;\t| "
_HEADER_WITHIN_LINES = 100
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+") for mark in ",."}
_SPACE_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ \u00a0\u202f'’]\d{3})+([.,]\d*)?")
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-", "no log"}
_CHUNK = 2**20
# Such as #DIV/0!, #N/A, #¡VALOR! and ####. In a row's first cell they look like a comment.
_SPREADSHEET_ERROR = re.compile(r"#(#+|\W?[^\W\da-z][^\sa-z]*)")
# What Python prints for a tensor, a NumPy number or a list of one.
_WRAPPED = re.compile(r"(?:tensor|tf\.Tensor|np\.float\d+)\(([^,()]+)(?:,.*)?\)|\[([^,\[\]]+)\]")
_RULE = re.compile(r"[-=:+ ]*---[-=:+ ]*")
_DECIMAL = re.compile(r"[+-]?[\d.,]*([.,])\d+([eE][+-]?\d+)?")


@dataclass(frozen=True)
class Header:
    """A table's column `names`, on line number `line`. Its rows begin at the character `end`."""

    names: list[str]
    delimiter: str
    line: int
    end: int


@dataclass(frozen=True)
class Table:
    """`names` are trimmed and lower-cased; `lines` number the rows from 1.

    A column of `cells` is text, or floats already where the whole file is plain numbers.
    """

    path: str
    names: list[str]
    cells: Sequence[list[str] | NDArray[np.float64]]
    lines: Sequence[int]

    def error(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {printable(problem)}.")

    def numbers(self, name: str, *, gaps: bool = False) -> NDArray[np.float64]:
        """A column as floats. With `gaps`, empty cells are NaN, and NaN and inf are let through."""
        column = self._column(name)
        if isinstance(column, np.ndarray):
            return column.copy()
        try:
            values = self._plain(column)
        except ValueError:
            if gaps:
                column = ["" if cell.lower() in _MISSING else cell for cell in column]
            parsed = (self._parse(cell, name, row) for row, cell in enumerate(column))
            values = np.fromiter(parsed, float, len(column))
        if not gaps and not np.isfinite(values).all():
            row = int(np.argmin(np.isfinite(values)))
            found = f"is {column[row]!r}, not a finite number" if column[row] else "is empty"
            raise self.error(row, f"{name} {found}")
        return values

    def texts(self, name: str) -> list[str]:
        column = self._column(name)
        return column if isinstance(column, list) else [f"{value:.15g}" for value in column]

    def filled(self, name: str) -> NDArray[np.bool_]:
        """Which cells hold something. A written NaN does; an empty cell or N/A does not."""
        column = self._column(name)
        if isinstance(column, np.ndarray):
            return np.ones(len(column), dtype=bool)
        missing = {cell for cell in set(column) if len(cell) < 7 and cell.lower() in _MISSING}
        return ~np.fromiter(map(missing.__contains__, column), bool, len(column))

    def _plain(self, column: list[str]) -> NDArray[np.float64]:
        """Raises ValueError unless Python reads every cell as the file means it."""
        joined = "".join(column)
        if "_" in joined or ("." in joined and self._has_commas and self._decimal_marks == {","}):
            raise ValueError
        if "," in joined and "." not in joined and self._decimal_marks == {","}:
            column = [cell.replace(",", ".") for cell in column]
        return np.array([cell or "nan" for cell in column], dtype=np.float64)

    @cached_property
    def _has_commas(self) -> bool:
        return any("," in "".join(column) for column in self.cells if isinstance(column, list))

    def _column(self, name: str) -> list[str] | NDArray[np.float64]:
        if self.names.count(name) > 1:
            raise InputError(f"{self.path} has more than one column named {name!r}.")
        return self.cells[self.names.index(name)]

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that some cell proves to be decimal: 0,5 does, and 1,500 does not."""
        columns = [column for column in self.cells if isinstance(column, list)]
        return {
            mark
            for mark in ",."
            if any(
                mark in cell and _proven_mark(cell) == mark
                for column in columns
                if mark in "".join(column)
                for cell in column
            )
        }

    def _parse(self, cell: str, name: str, row: int) -> float:
        if not cell:
            return np.nan
        wrapped = _WRAPPED.fullmatch(cell)
        text = wrapped[1] or wrapped[2] if wrapped else cell
        text = text.replace("\uff0e", ".").replace("\u2212", "-")
        if _SPACE_GROUPED.fullmatch(text):
            text = re.sub(r"[ \u00a0\u202f'’]", "", text)
        decimal = _proven_mark(text)
        if not decimal and any(pattern.fullmatch(text) for pattern in _GROUPED.values()):
            if len(self._decimal_marks) == 1:
                (decimal,) = self._decimal_marks
            elif "," in text:
                raise self.error(
                    row,
                    f"{name} is {cell!r}, where the comma could mark decimals or thousands; "
                    "save the file with decimal points and no grouping",
                )
        if decimal:
            group = "." if decimal == "," else ","
            whole, mark, fraction = text.partition(decimal)
            if _GROUPED[group].fullmatch(whole):
                whole = whole.replace(group, "")
            text = whole + ("." if mark else "") + fraction
        try:
            return float(text.replace("_", "?") or "nan")  # Python alone reads 1_0 as ten.
        except ValueError:
            raise self.error(row, f"{name} is {cell!r}, which is not a number") from None


def read_table(path: PathLike, is_header: Callable[[list[str]], bool], expected: str) -> Table:
    """Read the table below the first row whose names satisfy `is_header`.

    `expected` describes that row for the error message, such as "the columns step and lr".
    """
    return parse_table(str(path), read_text(path), is_header, expected)


def parse_table(
    path: str, text: str, is_header: Callable[[list[str]], bool], expected: str
) -> Table:
    """`read_table` for text that has been read already."""
    if not text or text.isspace():
        raise InputError(f"{path} is empty.")
    header = next((found for found in headers(text) if is_header(found.names)), None)
    if header is None:
        first = text.lstrip()[:60].partition("\n")[0]
        raise InputError(f"{path} has no header with {expected}; it starts with {first!r}.")
    table = parse_rows(path, text[header.end :], header, header.line)
    if not len(table.lines):
        raise InputError(f"{path} has a header but no rows.")
    return table


def headers(text: str) -> Iterator[Header]:
    """Every way in which one of the first lines of `text` could be a header."""
    head = text[:1_000_000].split("\n", _HEADER_WITHIN_LINES)[:_HEADER_WITHIN_LINES]
    # Spaces are tried last, or a title that mentions the columns would pass for the header.
    for delimiters in (_DELIMITERS[:-1], " "):
        end = 0
        for number, line in enumerate(head, 1):
            end += len(line) + 1
            for delimiter in delimiters:
                row = csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True)
                if names := _names(next(row, [])):
                    yield Header(names, delimiter, number, end)


def parse_rows(path: str, body: str, header: Header, skip: int) -> Table:
    """The rows in `body`, which is the part of a file after its first `skip` lines."""
    names, delimiter = header.names, header.delimiter
    if (plain := _plain_numbers(body, delimiter, len(names))) is not None:
        return Table(path, names, list(plain.T), range(skip + 1, skip + 1 + len(plain)))
    if (even := _even_cells(body, header)) is not None:
        return Table(path, names, even, range(skip + 1, skip + 1 + len(even[0])))
    cells: list[list[str]] = [[] for _ in names]
    lines = array("q")
    for line, row in _rows(path, body, skip, delimiter):
        if len(row) < len(names) or any(row[len(names) :]):
            raise InputError(
                f"{path}, line {line}: the row has {len(row)} cells, "
                f"and the header has {len(names)}."
            )
        if row[0].lower() == names[0] and _names(row) == names:
            continue  # Files that were joined end to end repeat their header.
        lines.append(line)
        for column, cell in zip(cells, row, strict=False):
            column.append(cell)
    return Table(path, names, cells, lines)


def _even_cells(body: str, header: Header) -> list[list[str]] | None:
    """The columns by splitting alone, or None if some line is more than a plain row."""
    delimiter, width = header.delimiter, len(header.names)
    body = body.removesuffix("\n")
    if body.startswith('"') and body.endswith('"'):  # Some exports quote every cell.
        inner = body[1:-1].replace(f'"{delimiter}"', "\0").replace('"\n"', "\n")
        body = body if delimiter in inner else inner.replace("\0", delimiter)
    if delimiter == " " or any(mark in body for mark in ('"', "#", "`", "---")):
        return None
    lines = body.split("\n")
    if {line.count(delimiter) for line in lines} != {width - 1}:
        return None
    cells = delimiter.join(lines).split(delimiter)
    if " " in body or (delimiter != "\t" and "\t" in body) or not body.isascii():
        cells = list(map(str.strip, cells))
    columns = [cells[index::width] for index in range(width)]
    repeats_header = max(header.names, key=len) in body.lower()
    return None if repeats_header or not all(map(any, zip(*columns, strict=True))) else columns


def _plain_numbers(text: str, delimiter: str, width: int) -> NDArray[np.float64] | None:
    """The rows at C speed, or None if anything in them needs a closer look."""
    body = text.encode().rstrip(b"\n")
    if delimiter != "," and b"." not in body and re.search(rb"(?<![\d,])0,\d", body):
        body = body.replace(b",", b".")
    if not body or body.translate(None, b"0123456789eE+-.\n" + delimiter.encode()):
        return None
    try:
        values = np.loadtxt(io.BytesIO(body), delimiter=delimiter, ndmin=2)
    except ValueError:
        return None
    whole = values.shape == (body.count(b"\n") + 1, width) and np.isfinite(values).all()
    return values if whole else None


def _proven_mark(cell: str) -> str:
    match = _DECIMAL.fullmatch(cell)
    return match[1] if match and not _GROUPED[match[1]].fullmatch(cell) else ""


def _names(row: list[str]) -> list[str]:
    names = [cell.strip().lstrip("\ufeff#").strip().lower() for cell in row]
    while names and not names[-1]:
        names.pop()
    return names


def _lines(text: str) -> Iterator[str]:
    """StringIO takes four bytes a character, so it gets a chunk at a time."""
    start = 0
    while start < len(text):
        stop = text.find("\n", start + _CHUNK) + 1 or len(text)
        yield from io.StringIO(text[start:stop])
        start = stop


def _is_remark(row: list[str]) -> bool:
    """A comment, a ruled line, or the fence around a table that was pasted from Markdown."""
    if "---" in (row[0] or row[1]) and _RULE.fullmatch("".join(row)):
        return True
    if not row[0].startswith(("#", "```")):
        return False
    return len(row) == 1 or not _SPREADSHEET_ERROR.fullmatch(row[0])


def _rows(path: str, text: str, skip: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(_lines(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for raw in reader:
            row = [cell.strip() for cell in raw]
            if any(row) and not _is_remark(row):
                yield skip + reader.line_num, row
    except csv.Error as error:
        raise InputError(f"{path}, line {skip + reader.line_num}: {error}.") from error
