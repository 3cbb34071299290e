"""The best constant rate moves with the horizon, and not with the size."""

from typing import Any

import pandas as pd

from optsched.asymptotics import exponents
from optsched.config.theory import Fig1c
from optsched.figures.drawing import Drawing, horizon, plot_slope
from optsched.figures.style import ordered_colors, panels, plain_ticks
from optsched.scaling import fit_exponent

_MARKERS = "xs^vD"
# A smaller model's curve would be hidden under the largest one's.
_SMALLER: dict[str, Any] = {"linestyle": "", "marker": "x", "markevery": 4, "markersize": 4}


def draw_panel(axes: Any, table: pd.DataFrame) -> None:
    """Lines for the largest N, crosses for the others, and a dot at each best rate."""
    if "loss" not in table:  # As earlier releases wrote it, with a teacher for each student.
        table = table.assign(loss=table["excess_loss"])
    largest, horizons = table["features"].max(), table.groupby("steps")
    for (steps, curves), color in zip(horizons, ordered_colors(len(horizons)), strict=True):
        for features, curve in curves.groupby("features"):
            look = {"label": horizon(steps)} if features == largest else _SMALLER
            axes.loglog(curve["lr"], curve["loss"], color=color, **look)
        best = curves[curves["best"] & (curves["features"] == largest)]
        axes.plot(best["lr"], best["loss"], "o", color=color, markersize=4.5)
    axes.plot([], [], color="grey", label="smaller $N$", **_SMALLER)
    lowest, highest = table.loc[table["best"], "loss"].agg(["min", "max"])
    axes.set(
        xlabel=r"constant learning rate $\eta$",
        ylabel=r"loss above the label noise, $L-\sigma_0^2$",
    )
    axes.set_ylim(lowest / 1.3, highest * 150)
    axes.legend(ncols=2, loc="upper left", columnspacing=0.8)


def draw(table: pd.DataFrame, section: Fig1c) -> Drawing:
    """The figure, from the `table` that the study made for `section`."""
    figure, ((curves, rates),) = panels(1, 2, width=3.4, height=2.9)
    draw_panel(curves, table)
    curves.set_title(f"(a) final loss, $N$ = {table['features'].max():,.0f}")
    facts = {}
    for index, (features, best) in enumerate(table[table["best"]].groupby("features")):
        fit = fit_exponent(best["steps"], best["lr"])
        look = {"marker": _MARKERS[index % 5], "fillstyle": "none", "markersize": 5 + index}
        label = f"$N$ = {features:,.0f}: {fit}"
        rates.loglog(best["steps"], best["lr"], linestyle="", color="#D55E00", label=label, **look)
        facts[f"exponent of the best rate at N = {features:,.0f}"] = str(fit)
    predicted = exponents(section.a, section.b).constant
    plot_slope(rates, best["steps"], best["lr"], predicted, f"theory: {predicted:.3f}")
    rates.set(title="(b) the best rate", xlabel="horizon $T$", ylabel=r"best $\eta$")
    plain_ticks(rates.yaxis)
    rates.legend(title="exponent", loc="lower left")
    return Drawing(figure, table, facts)
