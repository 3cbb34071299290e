"""Bias and variance over time."""

from typing import Any

import pandas as pd

from optsched.config.theory import Fig5
from optsched.figures.drawing import Drawing, titled
from optsched.figures.style import COLORS, EXCESS_LOSS, panels

_PARTS: dict[str, dict[str, Any]] = {
    "excess_loss": {"label": "total", "color": COLORS["optimal"], "linewidth": 2},
    "bias": {"label": "bias", "color": "#333333"},
    "variance": {"label": "variance", "color": "#999999", "linestyle": "-."},
}


def draw(table: pd.DataFrame, section: Fig5) -> Drawing:
    """The figure, from the `table` that the study made for `section`."""
    figure, (row,) = panels(1, 2, width=3.4, height=2.7)
    facts = {}
    for axes, letter, (phase, pair) in zip(row, "ab", section.pairs().items(), strict=True):
        run = table[table["phase"] == phase]
        for column, look in _PARTS.items():
            axes.semilogy(run["step"], run[column], **look)
            facts[f"{phase}: final {look['label']}"] = f"{run[column].iloc[-1]:.4g}"
        axes.set(title=titled(letter, phase, pair), xlabel="step $t$", ylabel=EXCESS_LOSS)
        axes.legend(ncols=3, loc="upper right")
    return Drawing(figure, table, facts)
