"""Averaging against decay, with a column for each phase."""

from typing import Any

import numpy as np
import pandas as pd

from optsched.config.theory import Averaging
from optsched.figures.drawing import Drawing, horizon, titled
from optsched.figures.style import COLORS, EXCESS_LOSS, LABELS, THEORY, panels, plain_ticks
from optsched.scaling import fit_exponent

_NAMES = {
    **LABELS,
    "optimal": "optimal decay",
    "average": "joint optimum",
    "anytime": "best anytime rates",
    "anytime_average": "anytime, tail average",
}
_COLORS = {**COLORS, "anytime": COLORS["constant"], "anytime_average": COLORS["tail_average"]}
_AVERAGES = ("tail_average", "exponential_average", "average")
_RATIO = "loss over optimal decay's"


def draw(table: pd.DataFrame, section: Averaging) -> Drawing:
    """The figure, from the `table` that the study made for `section`."""
    figure, grid = panels(4, 2, width=3.6, height=2.3)
    facts: dict[str, str] = {}
    for column, letters, (phase, pair) in zip(
        grid.T, ("aceg", "bdfh"), section.pairs().items(), strict=True
    ):
        rows = table[table["phase"] == phase]
        finals, anytime = (
            rows[rows["kind"] == kind].pivot(
                index="steps", columns="strategy", values="excess_loss"
            )
            for kind in ("final", "anytime")
        )
        found = _laws(column[0], finals, section.fit_from) | _ratios(column[1], finals)
        _optimum(column[2], rows[rows["kind"] == "trajectory"])
        found |= _anytime(column[3], anytime)
        facts |= {f"{phase}, {name}": text for name, text in found.items()}
        column[0].set_title(titled(letters[0], phase, pair))
        column[1].set_title(f"({letters[1]}) averaging against decay")
        column[2].set_title(f"({letters[2]}) the joint optimum, {horizon(section.steps)}")
        column[3].set_title(f"({letters[3]}) one run, stopped at any $T$")
    return Drawing(figure, table[table["kind"] != "limit"], facts)


def _laws(axes: Any, finals: pd.DataFrame, fit_from: float) -> dict[str, str]:
    facts = {}
    for name, size in (("constant", 3), ("optimal", 6), ("tail_average", 4), ("average", 2)):
        fit = fit_exponent(finals.index, finals[name], (fit_from, np.inf))
        label = f"{_NAMES[name]}: {fit}"
        axes.loglog(finals[name], "o-", color=COLORS[name], markersize=size, lw=1, label=label)
        facts[f"{_NAMES[name]}: exponent"] = str(fit)
    axes.set(xlabel="horizon $T$", ylabel=EXCESS_LOSS)
    axes.set_ylim(bottom=axes.get_ylim()[0] / 10)
    axes.legend(title="exponent", loc="lower left", alignment="left")
    return facts


def _ratios(axes: Any, finals: pd.DataFrame) -> dict[str, str]:
    """A gain is the log of the best constant rate's loss over a strategy's."""
    facts = {}
    for name in _AVERAGES:
        ratio = finals[name] / finals["optimal"]
        share = 1 - np.log(ratio) / np.log(finals["constant"] / finals["optimal"])
        gains = f"{share.min():.0%} to {share.max():.0%}"
        axes.semilogx(ratio, "o-", color=COLORS[name], label=f"{_NAMES[name]}: {gains}")
        facts[f"{_NAMES[name]}: {_RATIO}"] = f"{ratio.min():.3f} to {ratio.max():.3f}"
        facts[f"{_NAMES[name]}: share of decay's gain in the log loss"] = gains
    axes.axhline(1, **THEORY)
    low, high = axes.get_ylim()
    axes.set(xlabel="horizon $T$", ylabel=_RATIO)
    easy = low < 0.8  # Then there is room below the dashes.
    axes.set_ylim(low if easy else low - 0.7 * (high - low), high)
    place = {"loc": "upper right", "bbox_to_anchor": (1, 0.94)} if easy else {"loc": "lower right"}
    axes.legend(title="share of decay's gain", alignment="left", **place)
    return facts


def _optimum(axes: Any, runs: pd.DataFrame) -> None:
    decay, joint = (runs[runs["strategy"] == name] for name in ("optimal", "average"))
    z = (joint["step"] - 0.5) / joint["steps"]
    weights = joint["average_weight"] / joint["average_weight"].quantile(0.9)
    top = 1.3 * max(decay["lr"].max(), joint["lr"].max())
    axes.fill_between(z, weights * top / 5, color="0.85", lw=0, label="its weights, rescaled")
    axes.plot(z, joint["lr"], color=COLORS["average"], label="its rate")
    look = {"color": COLORS["optimal"], "linestyle": ":", "label": _NAMES["optimal"]}
    axes.plot((decay["step"] - 0.5) / decay["steps"], decay["lr"], **look)
    axes.set(xlabel="$t/T$", ylabel=r"learning rate $\eta$", ylim=(0, top))
    axes.legend(loc="upper center", ncols=2, columnspacing=0.8)


def _anytime(axes: Any, losses: pd.DataFrame) -> dict[str, str]:
    facts = {}
    for name in ("anytime", "anytime_average", "average"):
        ratio = losses[name] / losses["optimal"]
        label = _NAMES[name] + (", told $T$" if name == "average" else "")
        axes.loglog(ratio, "o-", color=_COLORS[name], label=label)
        if name != "average":
            knowing = losses[name] / losses["optimal" if name == "anytime" else "average"]
            facts[f"{_NAMES[name]}: loss over that of the optimum that knows T"] = (
                f"{knowing.min():.2f} to {knowing.max():.2f}, median {knowing.median():.2f}"
            )
    axes.axhline(1, **THEORY)
    plain_ticks(axes.yaxis)
    low, high = axes.get_ylim()
    axes.set(xlabel="horizon $T$", ylabel=_RATIO, ylim=(low, high * (high / low) ** 0.4))
    axes.legend(loc="upper left")
    return facts
