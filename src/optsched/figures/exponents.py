"""Local exponents against the horizon."""

import math

import pandas as pd

from optsched.asymptotics import exponents
from optsched.config.theory import Limits
from optsched.figures.drawing import Drawing, titled
from optsched.figures.style import COLORS, LABELS, THEORY, panels
from optsched.scaling import fit_exponent, local_exponents


def draw(table: pd.DataFrame, section: Limits) -> Drawing:
    """The figure, from the `table` that the study made for `section`."""
    figure, (row,) = panels(1, 2, width=3.6, height=3.2)
    table, facts, numbers = table[table["kind"] == "final"], {}, []
    for axes, letter, (phase, pair) in zip(row, "ab", section.pairs().items(), strict=True):
        theory = exponents(pair.a, pair.b)
        for strategy, rows in table[table["phase"] == phase].groupby("strategy", sort=False):
            limit = getattr(theory, "ramp_steps" if strategy == "joint" else strategy)
            steps, local = local_exponents(rows["steps"], rows["excess_loss"])
            fit = fit_exponent(rows["steps"], rows["excess_loss"], (section.fit_from, math.inf))
            label = f"{LABELS[strategy]}: {fit}"
            axes.semilogx(steps, local, "o-", color=COLORS[strategy], label=label)
            axes.axhline(limit, zorder=1, **THEORY)
            facts[f"{phase}, {LABELS[strategy]}"] = f"{fit} (theory {limit:.3f})"
            columns = {"steps": steps, "local_exponent": local, "limit": limit}
            numbers.append(pd.DataFrame({"phase": phase, "strategy": strategy, **columns}))
        axes.plot([], [], label="theory", **THEORY)
        axes.axvspan(
            section.fit_from, section.horizons.last, color="0.95", zorder=0, label="fitted range"
        )
        axes.set(title=titled(letter, phase, pair), xlabel="horizon $T$")
        axes.set_ylabel(r"local exponent $-\,d\log(L-\sigma^2)\,/\,d\log T$")
        axes.legend(loc="upper center", bbox_to_anchor=(0.45, -0.2), ncols=2, columnspacing=0.8)
    return Drawing(figure, pd.concat(numbers), facts)
