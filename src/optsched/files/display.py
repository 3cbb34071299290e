"""Results for people. A report is sentences and tables, shown in a terminal or in a notebook."""

import html
import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from optsched.errors import require_extra
from optsched.files.text import printable

# No table is wrapped, so that a row stays one line for grep.
_WIDTH = 100_000
_MOST_NOTEBOOK_ROWS = 30


@dataclass(frozen=True)
class Grid:
    """A table of text.

    Attributes:
        header: The columns' names. It is empty for a list of names and values.
        rows: The cells.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


Report = Sequence[str | Grid]


class Shown:
    """A result that shows itself: one line as its `repr`, and a report when printed.

    A dataclass that inherits this needs `repr=False`.
    """

    def headline(self) -> str:
        """The result, in one short line."""
        raise NotImplementedError

    def report(self) -> Report:
        """The sentences and tables that describe the result."""
        return [self.headline()]

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {printable(self.headline())}>"

    def __str__(self) -> str:
        return as_text(self.report())

    def _repr_html_(self) -> str:
        return as_html(self.report(), most_rows=_MOST_NOTEBOOK_ROWS)


def as_text(report: Report) -> str:
    """`report` for a terminal: a line a sentence, and a blank line around each table."""
    text = ""
    for part in report:
        text += f"\n{_table_text(part)}\n\n" if isinstance(part, Grid) else f"{printable(part)}\n"
    return text.replace("\n\n\n", "\n\n").strip("\n")


def as_html(report: Report, *, most_rows: int | None = None) -> str:
    """`report` as paragraphs and tables, of at most `most_rows` each. All text stays text."""
    return "\n".join(
        _table_html(part, most_rows) if isinstance(part, Grid) else f"<p>{escape(part)}</p>"
        for part in report
        if part
    )


def escape(text: str) -> str:
    """`text`, safe to put in a page."""
    return html.escape(printable(text))


def data_frame(data: Any) -> Any:
    """A pandas frame of `data`. pandas is optional, so it is imported only here."""
    require_extra("pandas", "notebook", "to_frame()")
    import pandas as pd

    return pd.DataFrame(data)


def _table_text(grid: Grid) -> str:
    # Rich takes a twentieth of a second to import, which JSON output should not pay.
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table.grid(padding=(0, 2))
    for row in filter(None, (grid.header, *grid.rows)):
        table.add_row(*(Text(printable(cell)) for cell in row))
    text = io.StringIO()
    Console(file=text, width=_WIDTH, color_system=None, force_jupyter=False).print(table)
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def _table_html(grid: Grid, most_rows: int | None) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    shown = grid.rows[:most_rows]
    head = f"<thead>{row('th', grid.header)}</thead>" if grid.header else ""
    body = "\n".join(row("td", cells) for cells in shown)
    more = f"<p>And {left:,} more rows.</p>" if (left := len(grid.rows) - len(shown)) else ""
    return f"<table>{head}<tbody>{body}</tbody></table>{more}"
