"""Read a CSV of any size a block of rows at a time, by the rules of `files.table`."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from optsched.errors import InputError
from optsched.files.table import Header, Table, headers, parse_rows
from optsched.files.text import text_pieces
from optsched.measure.arrays import reading

_BLOCK_CHARACTERS = 2**23
_LONGEST_HEADER = 100_000


def csv_blocks(path: Path) -> Iterator[Table]:
    """The file's rows. With no header, the columns are named "column 1" and so on."""
    header, line, rows = None, 0, 0
    for text in _whole_lines(path):
        if header is None:
            header = _header(path, text)
            text, line = text[header.end :], header.line
        table = parse_rows(str(path), text, header, line)
        line, rows = line + text.count("\n"), rows + len(table.lines)
        if len(table.lines):
            yield table
    if not rows:
        raise InputError(f"{path} has no rows.")


def _whole_lines(path: Path) -> Iterator[str]:
    text = ""
    with reading(path), path.open("rb") as stream:
        for piece in text_pieces(stream):
            if "\0" in piece or len(text) > 4 * _BLOCK_CHARACTERS:
                raise InputError(f"{path} is not a .npz, .npy or CSV file; pickles are not read.")
            text += piece
            if len(text) > _BLOCK_CHARACTERS and (end := text.rfind("\n") + 1):
                yield text[:end]
                text = text[end:]
    if text.strip():
        yield text


def _header(path: Path, text: str) -> Header:
    """The first line that is as wide as the rows below it, split as they are."""
    lines = text.split("\n", 100)[:100]
    if max(map(len, lines)) > _LONGEST_HEADER:
        raise InputError(f"{path} has too many columns for a CSV; save it as .npz.")
    splits = [each for each in headers(text) if not lines[each.line - 1].startswith("sep=")]
    if not splits:
        raise InputError(f"{path} has no rows.")
    usual = Counter((each.delimiter, len(each.names)) for each in splits)
    # A decimal comma splits rows too, so the rarer delimiters come first.
    layouts = [layout for layout, count in usual.items() if count > splits[-1].line / 2] or [*usual]
    delimiter, width = min(layouts, key=lambda each: (each[1] == 1, ";\t|, ".index(each[0])))
    found = next(h for h in splits if (h.delimiter, len(h.names)) == (delimiter, width))
    for line in lines[: found.line - 1]:
        filled = sum(1 for cell in line.split(delimiter) if cell.strip())
        if filled > max(width / 2, 1) and not line.startswith(("#", "sep=")):  # It is no title.
            raise InputError(
                f"{path}, line {found.line}: its {width} cells differ from those above."
            )
    # pandas names the columns of a bare array 0, 1, 2 and so on.
    counted = [name for name in found.names if name] == [
        *map(str, range(width - ("" in found.names)))
    ]
    if (counted and width > 1) or not all(map(_is_number, found.names)):
        return found
    names = [f"column {number}" for number in range(1, width + 1)]
    start = found.end - len(lines[found.line - 1]) - 1
    return replace(found, names=names, line=found.line - 1, end=start)


def _is_number(cell: str) -> bool:
    try:
        float(cell.replace(",", "."))
    except ValueError:
        return False
    return True
