"""Compute-optimal scaling."""

import math

import pandas as pd

from optsched.asymptotics import exponents
from optsched.config.theory import Fig7
from optsched.figures.drawing import Drawing, plot_slope, titled
from optsched.figures.style import COLORS, ordered_colors, panels
from optsched.scaling import fit_exponent


def draw(table: pd.DataFrame, section: Fig7) -> Drawing:
    """The figure, from the `table` that the study made for `section`."""
    figure, (row,) = panels(1, 2, width=3.6, height=3.0)
    facts, window = {}, (section.fit_from, math.inf)
    for axes, letter, (phase, pair) in zip(row, "ab", section.pairs().items(), strict=True):
        rows = table[table["phase"] == phase]
        sizes, frontier = rows[rows["kind"] == "size"], rows[rows["kind"] == "frontier"]
        curves = sizes.groupby("features")
        for (features, curve), color in zip(curves, ordered_colors(len(curves)), strict=True):
            axes.loglog(
                curve["compute"], curve["loss"], color=color, label=f"$N$ = {features:,.0f}"
            )
        compute, theory = frontier["compute"], exponents(pair.a, pair.b)
        fit, size = (fit_exponent(compute, frontier[y], window) for y in ("loss", "features"))
        axes.loglog(
            compute, frontier["loss"], "o", color=COLORS["optimal"], label=f"best $N$: {fit}"
        )
        plot_slope(axes, compute, frontier["loss"], theory.compute, f"theory: {theory.compute:.3f}")
        axes.set(title=titled(letter, phase, pair), xlabel="compute $C=mNT$")
        axes.set_ylabel(r"loss $L-\sigma_0^2$")
        axes.legend(loc="lower left")
        facts[f"{phase}: exponent of the frontier"] = f"{fit} (theory {theory.compute:.3f})"
        facts[f"{phase}: exponent of the best N"] = (
            f"{-size.exponent:.3f} ± {size.uncertainty:.3f} (theory {theory.compute_features:.3f})"
        )
    return Drawing(figure, table[table["kind"] != "limit"], facts)
