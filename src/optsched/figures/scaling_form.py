"""The exponent of T^−ξ (1 − t/T)^δ over (ξ, δ)."""

from typing import Any

import pandas as pd
from matplotlib.patches import Rectangle

from optsched.asymptotics import exponents
from optsched.config.theory import ScalingForm
from optsched.figures.drawing import Drawing, plot_grid, titled
from optsched.figures.style import panels


def draw(table: pd.DataFrame, section: ScalingForm) -> Drawing:
    """The figure, from the `table` that the study made for `section`."""
    figure, (row,) = panels(1, 2, width=3.6, height=2.9)
    if "kind" in table:  # Release 0.1.0 wrote only the grid.
        table = table[table["kind"] == "grid"].dropna(axis="columns", how="all")
    facts = {}
    for axes, letter, (phase, pair) in zip(row, "ab", section.pairs().items(), strict=True):
        rows, theory = table[table["phase"] == phase], exponents(pair.a, pair.b)
        grid = plot_grid(axes, rows, "delta", "xi", "exponent", "z.2f", vmin=0, vmax=theory.optimal)
        first = (grid.columns <= pair.b - 1).sum()
        corner = first - 0.5, abs(grid.index - theory.peak_rate).argmin() - 0.5
        outline: dict[str, Any] = {
            "fill": False,
            "clip_on": False,
            "linestyle": "--",
            "linewidth": 1.2,
        }
        axes.add_patch(Rectangle(corner, grid.shape[1] - first, 1, **outline))
        axes.set_title(f"{titled(letter, phase, pair)}; optimum {theory.optimal:.2f}")
        axes.set(xlabel=r"decay power $\delta$", ylabel=r"prefactor exponent $\xi$")
        miss = (rows["exponent"] - rows["predicted"]).abs()
        facts[f"{phase}: distance from the predicted exponents"] = (
            f"median {miss.median():.3f}, largest {miss.max():.3f}"
        )
    figure.suptitle(r"Loss exponent of $\eta=T^{-\xi}(1-t/T)^\delta$; dashed: optimal in theory")
    return Drawing(figure, table, facts)
