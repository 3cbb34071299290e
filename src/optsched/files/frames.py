"""Result tables as CSV, Markdown and LaTeX."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from optsched.files.results import PathLike, atomic_path, write_sidecar, write_text

_LATEX = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "−": "-",
    "\n": " ",
    **{
        letter: f"$\\{name}$"
        for letter, name in zip(
            "βδηξσχλ±≤≥∞×·→",
            "beta delta eta xi sigma chi lambda pm leq geq infty times cdot to".split(),  # noqa: SIM905
            strict=True,
        )
    },
}
_WRAP_BEYOND = 40


def write_frame(frame: pd.DataFrame, path: PathLike, header: Mapping[str, Any]) -> None:
    """Write `frame` to `path` as CSV, and its provenance `header` beside it."""
    with atomic_path(path) as temporary:
        frame.map(_inert).to_csv(temporary, index=False, lineterminator="\n")
    write_sidecar(path, header)


def read_frame(path: PathLike) -> pd.DataFrame:
    """Read what `write_frame` wrote to `path`. Users' files go through `read_table`."""
    return pd.read_csv(path, low_memory=False)


def write_table(frame: pd.DataFrame, stem: PathLike, header: Mapping[str, Any]) -> None:
    """Write `frame` to `stem`.csv with its `header`, and to .md, .tex (for booktabs) and .rst."""
    write_frame(frame, f"{stem}.csv", header)
    rows = [list(frame.columns), *([_show(cell) for cell in row] for row in frame.to_numpy(object))]
    write_text(f"{stem}.md", _markdown(rows))
    write_text(f"{stem}.tex", _latex(rows))
    write_listing(f"{stem}.rst", {"": rows})


def write_listing(path: PathLike, tables: Mapping[str, list[list[str]]]) -> None:
    """Write titled `tables` to `path` as reStructuredText, for the report's captions to include."""
    lines = []
    for title, rows in tables.items():
        lines += [f".. list-table:: {title}", ""]
        for row in rows:
            for index, cell in enumerate(row):
                plain = re.sub(r"([\\*`|_:.+-])", r"\\\1", " ".join(cell.split()))
                lines.append(f"   {' ' if index else '*'} - {plain}")
        lines.append("")
    write_text(path, "\n".join(lines))


def _inert(cell: Any) -> Any:
    """Spreadsheets run text that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t")) else cell


def _show(cell: Any) -> str:
    if pd.isna(cell):
        return ""
    return f"{cell:.4g}" if isinstance(cell, float) else str(cell)


def _markdown(rows: list[list[str]]) -> str:
    lines = [
        [re.sub(r"([\\|*`<\[&$])", r"\\\1", cell).replace("\n", " ") for cell in row]
        for row in rows
    ]
    lines.insert(1, ["---"] * len(rows[0]))
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _latex(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    layout = "".join(r"p{0.28\linewidth}" if width > _WRAP_BEYOND else "l" for width in widths)
    escape = str.maketrans(_LATEX)
    head, *body = (" & ".join(cell.translate(escape) for cell in row) + r" \\" for row in rows)
    lines = [rf"\begin{{tabular}}{{{layout}}}", r"\toprule", head, r"\midrule", *body]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])
