"""Optimal schedules, their loss over time, and final loss against the horizon."""

import numpy as np
import pandas as pd

from optsched.asymptotics import exponents
from optsched.config.theory import Fig2
from optsched.figures.drawing import Drawing, horizon, plot_law, plot_slope, titled
from optsched.figures.style import EXCESS_LOSS, LABELS, THEORY, ordered_colors, panels


def draw(table: pd.DataFrame, section: Fig2) -> Drawing:
    """The figure, from the `table` that the study made for `section`."""
    figure, grid = panels(2, 3, width=3.1)
    facts = {}
    for (shapes, losses, laws), phase, letters in zip(
        grid, ("hard", "easy"), ("abc", "def"), strict=True
    ):
        pair, rows = section.pairs()[phase], table[table["phase"] == phase]
        runs = rows[rows["kind"] == "trajectory"].groupby("steps")
        for (steps, run), color in zip(runs, ordered_colors(len(runs)), strict=True):
            unit = run["predicted_peak"] if phase == "easy" else 1
            shapes.plot((run["step"] - 1) / steps, run["lr"] / unit, color=color)
            losses.loglog(run["step"], run["excess_loss"], color=color, label=horizon(steps))
        shapes.set(title=titled(letters[0], phase, pair), xlabel="$t/T$", ylim=(0, 1.05))
        shapes.set_ylabel(r"optimal rate $\eta$")
        if phase == "easy":
            z = np.linspace(0, 1, 100)
            shapes.plot(z, (1 - z) ** (2 * pair.b - 1), label="$(1-t/T)^{2b-1}$", **THEORY)
            shapes.set_ylabel(r"optimal rate $\eta\,/\,(2b\chi_0/T)$")
            shapes.legend()
        losses.set(title=f"({letters[1]}) loss over time", xlabel="step $t$", ylabel=EXCESS_LOSS)
        losses.legend(loc="lower left")

        predicted = exponents(pair.a, pair.b)
        for strategy, final in rows[rows["kind"] == "final"].groupby("strategy", sort=False):
            fit = plot_law(laws, final["steps"], final["excess_loss"], strategy)
            theory = getattr(predicted, strategy)
            label = f"theory: {predicted.constant:.3f}, {theory:.3f}" * (strategy == "optimal")
            plot_slope(laws, final["steps"], final["excess_loss"], theory, label or None)
            facts[f"{phase}, {LABELS[strategy]}: exponent"] = f"{fit} (theory {theory:.3f})"
        laws.set(title=f"({letters[2]}) final loss", xlabel="horizon $T$", ylabel=EXCESS_LOSS)
        laws.set_ylim(bottom=laws.get_ylim()[0] / 2.5)
        laws.legend(title="exponent", loc="lower left", alignment="left")
    return Drawing(figure, table, facts)
