"""One panel, the grid that holds several, and the strokes that they share."""

import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from optsched.cautions import Caution, Severity
from optsched.figures import style
from optsched.files.phrases import as_options
from optsched.files.text import printable
from optsched.forecast.counts import show_count
from optsched.schedules import Schedule
from optsched.schedules.grid import landmarks

PLAN, ALARM = style.COLORS["optimal"], style.COLORS["constant"]
DOTS: dict[str, Any] = {"marker": ".", "linestyle": "", "alpha": 0.6, "markersize": 3}

_WIDTH, _HEIGHT = 4.3, 2.8
_LETTERS_AN_INCH, _LINE = 15, 0.16
_DISTINCT = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_LONGEST_NAME = 32


@dataclass(frozen=True)
class Panel:
    """A picture on one pair of axes.

    Attributes:
        title: What it shows, in a few words.
        caption: How to read it, for a page.
        draw: Draws it on the axes that it is given.
    """

    title: str
    caption: str
    draw: Callable[[Any], None]


def grid(panels: Sequence[Panel], heading: str = "", warnings: Sequence[Caution] = ()) -> Figure:
    """`panels` two or three abreast, under a `heading` and any `warnings`."""
    columns = min(len(panels), 2 if len(panels) <= 4 else 3)
    rows, letters = -(-len(panels) // columns), int(_LETTERS_AN_INCH * _WIDTH * columns)
    lines = [(line, {"weight": "bold"}) for line in textwrap.wrap(heading, int(0.85 * letters))]
    for each in warnings:
        is_mild = each.severity == Severity.REMARK
        text = f"{'Note' if is_mild else 'Warning'}: {as_options(printable(each.problem))}"
        look = {"color": "#555555" if is_mild else "#A23B00"}
        lines += [(line, look) for line in textwrap.wrap(text, letters)]
    top = _LINE * len(lines) + 0.1 * bool(lines)
    height = _HEIGHT * rows + top
    figure, axes = style.panels(rows, columns, width=_WIDTH, height=height / rows)
    figure.get_layout_engine().set(rect=(0, 0, 1, 1 - top / height))
    for number, (line, look) in enumerate(lines):
        place = 0.01, 1 - (0.06 + _LINE * number) / height
        figure.text(*place, line, va="top", parse_math=False, **look)
    for panel, each in zip(panels, axes.flat, strict=False):
        each.set_title(panel.title, parse_math=False)
        panel.draw(each)
    for unused in axes.flat[len(panels) :]:
        unused.remove()
    return figure


def colors(count: int) -> Any:
    """Runs have no order, so a few get colours that are as far apart as can be."""
    return _DISTINCT[:count] if count <= len(_DISTINCT) else style.ordered_colors(count)


def short_names(names: Sequence[str]) -> list[str]:
    """The shortest ends of these paths that tell them apart."""
    for depth in (1, 2, 3):
        ends = ["/".join(PurePath(printable(name)).parts[-depth:]) for name in names]
        if len(set(ends)) == len(ends):
            break
    return [end if len(end) <= _LONGEST_NAME else f"…{end[1 - _LONGEST_NAME :]}" for end in ends]


def as_label(name: str) -> str:
    """Matplotlib reads $ as mathematics, and hides a label that starts with an underscore."""
    return " " + name.replace("$", r"\$")


def draw_schedule(axes: Any, schedule: Schedule, **look: Any) -> None:
    rows = landmarks(len(schedule.lr), 900)
    axes.plot(schedule.starts[rows], schedule.lr[rows], **look)
    axes.set(xlabel="step", ylabel="learning rate")
    axes.set_ylim(0, 1.05 * axes.dataLim.ymax)
    step_ticks(axes)


def step_ticks(axes: Any) -> None:
    axes.locator_params(axis="x", nbins=5)
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: show_count(value)))


def count_ticks(axis: Any, show: Callable[[float], str] = show_count) -> None:
    """Label a logarithmic `axis` in plain numbers, between the decades too if it is short."""
    axis.set_major_formatter(FuncFormatter(lambda value, _: show(value)))
    low, high = axis.get_view_interval()
    leads = (
        "2357" if high < 6 * low else "25" if high < 30 * low else "3" if high < 300 * low else ""
    )
    minor = FuncFormatter(lambda value, _: show(value) if f"{value:e}"[0] in leads else "")
    axis.set_minor_formatter(minor if leads else NullFormatter())


def limit_losses(axes: Any, parts: Sequence[Any]) -> None:
    """Show all of every part but its spikes, with a margin."""
    finite = [values[np.isfinite(values)] for values in map(np.asarray, parts)]
    if finite := [values for values in finite if values.size]:
        low = min(values.min() for values in finite)
        high = max(np.quantile(values, 0.995) for values in finite)
        margin = 0.06 * (high - low) or 0.01 * high
        axes.set_ylim(low - margin, high + margin)
