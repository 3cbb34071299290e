"""The annealing fraction against the horizon."""

import pandas as pd

from optsched.asymptotics import exponents
from optsched.config.theory import Fig6
from optsched.errors import InputError
from optsched.figures.drawing import Drawing, plot_slope
from optsched.figures.style import COLORS, panels, plain_ticks
from optsched.scaling import fit_exponent


def draw(table: pd.DataFrame, section: Fig6) -> Drawing:
    """The figure, from the `table` that the study made for `section`."""
    figure, (row,) = panels(1, 2, width=3.4, height=2.9)
    predicted, facts = exponents(section.a, section.b).annealing_fraction, {}
    views = [
        ("paper", f"(a) $N$ = {section.features:,.0f}", 0.0),
        ("limit", r"(b) $N=\infty$, to long horizons", section.fit_from),
    ]
    for axes, (series, title, fit_from) in zip(row, views, strict=True):
        rows = table[table["series"] == series].dropna(subset="fraction")
        if (rows["steps"] >= fit_from).sum() < 2:
            raise InputError("The optimal rate never falls to theory.fig6.level; raise that.")
        fit = fit_exponent(rows["steps"], rows["fraction"], (fit_from, rows["steps"].max()))
        label = f"optimal: {fit}"
        axes.loglog(rows["steps"], rows["fraction"], "o-", color=COLORS["optimal"], label=label)
        closed = rows.dropna(subset="closed_form")
        slope = fit_exponent(closed["steps"], closed["closed_form"], fit.window)
        look = {"color": "0.5", "linewidth": 1, "label": f"closed form: {slope}"}
        axes.loglog(closed["steps"], closed["closed_form"], **look)
        limit = rf"theory as $T\to\infty$: {predicted:.3f}"
        plot_slope(axes, closed["steps"], closed["closed_form"], predicted, limit)
        low, high = axes.get_ylim()
        axes.set_ylim(low * (low / high) ** 0.25, high)
        if fit_from:
            axes.axvspan(*fit.window, color="0.95", zorder=0, label="fitted range")
        axes.set(title=title, xlabel="horizon $T$", ylabel="annealing fraction $1-t_s/T$")
        plain_ticks(axes.yaxis)
        axes.legend(title="exponent", loc="lower left", alignment="left")
        facts[f"exponent for T = {fit.window[0]:.3g} to {fit.window[1]:.3g}"] = str(fit)
    return Drawing(
        figure, table[table["series"] != "other"], {**facts, "theory": f"{predicted:.3f}"}
    )
