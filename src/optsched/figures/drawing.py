"""A finished figure with its numbers, and the strokes that the theory's figures share."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from optsched.config.theory import Pair
from optsched.figures.style import COLORS, LABELS, THEORY, save
from optsched.files.frames import write_frame, write_listing
from optsched.files.results import provenance
from optsched.scaling import ExponentFit, fit_exponent


@dataclass(frozen=True)
class Drawing:
    """`numbers` is what was plotted, and `facts` are the headline results for the report."""

    figure: Figure
    numbers: pd.DataFrame
    facts: dict[str, str]

    def write(self, stem: str, parameters: Mapping[str, Any]) -> None:
        save(self.figure, f"{stem}.pdf", f"{stem}.png")
        write_frame(self.numbers, f"{stem}.csv", provenance("figure", parameters, facts=self.facts))
        settings = [[key, str(value).replace("'", "")] for key, value in parameters.items()]
        tables = {"Results": [list(fact) for fact in self.facts.items()], "Parameters": settings}
        write_listing(f"{stem}.rst", tables)


def titled(letter: str, phase: str, pair: Pair) -> str:
    return f"({letter}) {phase}: $a={pair.a:g}$, $b={pair.b:g}$"


def horizon(steps: float) -> str:
    return f"$T$ = {int(steps):,}"


def plot_law(axes: Any, x: pd.Series, y: pd.Series, strategy: str) -> ExponentFit:
    """Points in the strategy's colour, with their fitted exponent in the legend."""
    fit = fit_exponent(x, y)
    axes.loglog(x, y, "o-", color=COLORS[strategy], label=f"{LABELS[strategy]}: {fit}")
    return fit


def plot_slope(axes: Any, x: Any, y: Any, exponent: float, label: str | None = None) -> None:
    """The predicted power law, through the last point."""
    x, y = np.asarray(x, float), np.asarray(y, float)
    axes.loglog(x, y[-1] * (x / x[-1]) ** -exponent, label=label, **THEORY)


def plot_grid(
    axes: Any, table: pd.DataFrame, x: str, y: str, value: str, form: str, **colors: Any
) -> pd.DataFrame:
    """A heat map with its numbers written in, and one cell for each grid value."""
    grid = table.pivot(index=y, columns=x, values=value)
    image = axes.imshow(grid, origin="lower", aspect="auto", **colors)
    for (row, column), cell in np.ndenumerate(grid.to_numpy()):
        dark = np.isfinite(cell) and np.dot(image.to_rgba(cell)[:3], [0.3, 0.59, 0.11]) < 0.5
        text = format(cell, form).replace("-", "−") if np.isfinite(cell) else "div."
        color = "white" if dark else "black"
        axes.text(column, row, text, ha="center", va="center", fontsize=6.5, color=color)
    axes.set_xticks(range(grid.shape[1]), [f"{tick:.3g}" for tick in grid.columns])
    axes.set_yticks(range(grid.shape[0]), [f"{tick:.3g}" for tick in grid.index])
    return grid
