"""The measured exponent, and what tuned schedules give away, over (a, b)."""

import numpy as np
import pandas as pd

from optsched.config.theory import PhaseMap
from optsched.figures.drawing import Drawing, plot_grid
from optsched.figures.style import LABELS, THEORY, panels

_FAMILIES = ["cosine", "linear", "wsd", "polynomial"]
_DARKEST_COST = 0.6


def draw(table: pd.DataFrame, section: PhaseMap) -> Drawing:
    """The figure, from the `table` that the study made for `section`."""
    figure, grid = panels(2, 3, width=3.4, height=2.9)
    plot_grid(grid[0, 0], table, "a", "b", "exponent", ".2f", vmin=0, vmax=1)
    grid[0, 0].set_title("(a) measured exponent of the optimum")
    miss = (table["exponent"] - table["predicted"]).abs()
    facts = {"distance from (a−1)/max(a, b)": f"median {miss.median():.4f}, most {miss.max():.4f}"}
    families = [name for name in _FAMILIES if name in table]  # Earlier releases had three.
    colors = {"cmap": "OrRd", "vmin": 0, "vmax": _DARKEST_COST}
    for axes, letter, family in zip(grid.flat[1:], "bcde", families, strict=False):
        plot_grid(axes, table, "a", "b", family, ".1%", **colors)
        axes.set_title(f"({letter}) cost of tuned {LABELS[family]}, $T$ = {section.steps:,}")
        behind = table[family]
        facts[f"{LABELS[family]} is behind by"] = (
            f"median {behind.median():.1%}, most {behind.max():.1%}"
        )
    table = table.assign(least=table[families].min(axis=1))
    least = plot_grid(grid[1, 2], table, "a", "b", "least", ".1%", **colors)
    winners = table.assign(best=table[families].idxmin(axis=1)).pivot(
        index="b", columns="a", values="best"
    )
    for text, winner in zip(grid[1, 2].texts, winners.to_numpy().flat, strict=True):
        text.set_text(f"{LABELS[winner].replace('polynomial', 'poly.')}\n{text.get_text()}")
    grid[1, 2].set_title("(f) the best of these, and its cost")
    facts["the best family is behind by"] = f"at most {least.max().max():.1%}"
    # The cells above this staircase have b > a.
    edge = np.searchsorted(section.b, section.a, side="right") - 0.5
    for axes in grid.flat:
        axes.stairs(edge, np.arange(len(edge) + 1) - 0.5, baseline=None, **THEORY)
        axes.set(xlabel="$a$ (hard above the dashes)", ylabel="$b$")
    return Drawing(figure, table, facts)
