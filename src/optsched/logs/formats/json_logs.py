"""Tell JSON Lines from a JSON document, and read either."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from optsched.errors import InputError
from optsched.logs.formats.json_document import Document
from optsched.logs.formats.json_records import add_records, too_deep
from optsched.logs.source import JSON, JSON_LINES, Collector, Source

_REMARK = re.compile(r"^[ \t]*(#|//|```).*", re.MULTILINE)
_DOCUMENT = re.compile(r'\s*(\{\s*["}]|\[\s*(\{\s*["}]|\]\s*$|(\[\s*)?"?[-+.\deE]+"?\s*,))')
_BAR_OR_STAMP = re.compile(r"\s*\[[^\[\]{}]*\][ :]*[^\s,\]]")
_LINES_LOOKED_AT = 200
# Remarks around a document are looked for this far from its ends.
_ENDS = 2**20


def is_lines(start: str) -> bool:
    """Whether most of the first lines are each a JSON object."""
    lines = _first_lines(start)[:-1] or _first_lines(start)
    return 2 * sum(_record(line) is not None for line in lines) >= max(len(lines), 1)


def is_document(start: str) -> bool:
    lines = _first_lines(start)
    if len(lines) > 1 and _record(lines[0]) is not None:
        return False
    head = "\n".join(lines)[:10_000]
    return (bool(_DOCUMENT.match(head)) and not _BAR_OR_STAMP.match(head)) or head[:50] == "[" * 50


def parse_lines(path: str, blocks: Iterator[tuple[int, str]], asked: frozenset[str]) -> Source:
    collector = Collector(path, JSON_LINES, asked)
    skipped: list[int] = []
    last, is_cut = 0, False
    for before, block in blocks:
        lines = block.removesuffix("\n").split("\n")
        rows = before + 1 + np.arange(len(lines))
        records = _all_records(lines)
        if records is None:
            each = list(map(_record, lines))
            is_text = [bool(_REMARK.sub("", line).strip()) for line in lines]
            is_record = np.array([record is not None for record in each])
            skipped += rows[np.array(is_text) & ~is_record].tolist()
            is_cut = block.rstrip().rpartition("\n")[2].lstrip().startswith("{")
            records, rows = [record for record in each if record is not None], rows[is_record]
        add_records(collector, records, rows)
        last = int(rows.max(initial=last))
    if len(skipped) == 1 and skipped[0] > last and is_cut:
        collector.source.notes.append(f"{path}, line {skipped[0]} is cut short, and is left out.")
    elif 3 * len(skipped) >= last and 1 < skipped[0] < last:
        raise InputError(f"{path}, line {skipped[0]}: this is not a JSON object; remove the line.")
    elif skipped:
        collector.source.notes.append(
            f"{path} has lines that are not JSON objects, which are left out: "
            f"{len(skipped):,}, from line {skipped[0]}."
        )
    return _finished(collector)


def parse_document(path: str, text: str, asked: frozenset[str]) -> Source:
    if _REMARK.search(text[:_ENDS]) or _REMARK.search(text[-_ENDS:].partition("\n")[2]):
        text = _REMARK.sub("", text)
    document = Document(text, Collector(path, JSON, asked, "entry"))
    try:
        document.read()
    except RecursionError:
        raise too_deep(path) from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON: {error}.") from error
    if document.is_cut and not document.rows:
        raise InputError(f"{path} is not valid JSON: it is cut short.")
    return _finished(document.collector)


def _first_lines(start: str) -> list[str]:
    lines = start.split("\n", _LINES_LOOKED_AT)[:_LINES_LOOKED_AT]
    return [line for line in lines if line.strip() and not _REMARK.match(line)]


def _record(line: str) -> dict[str, Any] | None:
    line = line.strip(", \t")
    try:
        return json.loads(line) if line.startswith("{") else None
    except (ValueError, RecursionError):
        return None


def _all_records(lines: list[str]) -> list[dict[str, Any]] | None:
    """One call of the parser is several times faster than one a line."""
    try:
        records = json.loads(f"[{','.join(lines)}]")
    except (ValueError, RecursionError):
        return None
    return records if len(records) == len(lines) and set(map(type, records)) == {dict} else None


def _finished(collector: Collector) -> Source:
    source = collector.finish()
    if not source.names:
        raise InputError(f"{source.path} has no logged values.")
    return source
