"""Optimal momentum, always beside optimal SGD at the same N and T."""

from typing import Any

import pandas as pd

from optsched.asymptotics import exponents
from optsched.config.theory import Fig3
from optsched.figures.drawing import Drawing, horizon, plot_law, titled
from optsched.figures.style import (
    COLORS,
    EXCESS_LOSS,
    LABELS,
    THEORY,
    ordered_colors,
    panels,
    plain_ticks,
)
from optsched.scaling import fit_exponent

_NAMES = {**LABELS, "optimal": "SGD"}
_LINES = {"optimal": ":", "momentum": "-"}
# The curves often coincide, so later dots are smaller.
_DOTS = {"optimal": 7, "momentum": 4.8, "momentum_free": 2.6}


def draw(table: pd.DataFrame, section: Fig3) -> Drawing:
    """The figure, from the `table` that the study made for `section`."""
    figure, grid = panels(3, 3, width=3.3, height=2.7)
    runs, finals = (table[table["kind"] == kind] for kind in ("trajectory", "final"))
    facts: dict[str, str] = {}
    for (losses, betas, rates), phase, letters in zip(
        grid, ("easy", "hard"), ("abc", "def"), strict=False
    ):
        shown = runs[(runs["phase"] == phase) & runs["steps"].isin(_drawn_horizons(runs))]
        facts |= _losses(losses, shown, finals[finals["phase"] == phase], phase)
        losses.set_title(titled(letters[0], phase, section.pairs()[phase]))
        _controls(betas, rates, shown[shown["strategy"] != "momentum_free"])
        betas.set_title(f"({letters[1]}) momentum, capped")
        rates.set_title(f"({letters[2]}) its rate, beside SGD's")

    free = runs.query("phase == 'hard' and strategy == 'momentum_free' and steps == steps.max()")
    for column, label, line in (("lr", r"$\eta$", "-"), ("beta", r"$\beta$", "-.")):
        look = {"color": COLORS["momentum_free"], "linestyle": line, "label": label}
        grid[2, 0].semilogy(free["step"] / free["steps"], free[column], **look)
    grid[2, 0].set(title=rf"(g) hard, $\eta$ free, {horizon(free['steps'].max())}", xlabel="$t/T$")
    grid[2, 0].set_ylabel(r"$\eta$ and $\beta$")
    grid[2, 0].legend(ncols=2)
    _scan(grid[2, 1], grid[2, 2], finals[finals["phase"] == "scan"], section)
    return Drawing(figure, table[table["kind"] != "limit"], facts)


def _drawn_horizons(runs: pd.DataFrame) -> list[float]:
    """The shortest, the middle and the longest. More would hide each other."""
    horizons = sorted(set(runs["steps"]))
    return [horizons[0], horizons[len(horizons) // 2], horizons[-1]]


def _losses(axes: Any, runs: pd.DataFrame, finals: pd.DataFrame, phase: str) -> dict[str, str]:
    """Loss over time in the longest run, and the final losses joined up."""
    longest = runs.query("strategy != 'momentum_free' and steps == steps.max()")
    for strategy, run in longest.groupby("strategy"):
        axes.loglog(run["step"], run["excess_loss"], color=COLORS[strategy], lw=0.9)
    facts = {}
    for strategy, final in finals.groupby("strategy", sort=False):
        fit = plot_law(axes, final["steps"], final["excess_loss"], strategy)
        axes.lines[-1].set(label=f"{_NAMES[strategy]}: {fit}", markersize=_DOTS[strategy])
        facts[f"{phase}, {strategy.replace('optimal', 'SGD')}: exponent"] = str(fit)
    axes.set(xlabel="step $t$ (dots: horizon $T$)", ylabel=EXCESS_LOSS)
    low, high = axes.get_ylim()
    if high < 20 * low:
        plain_ticks(axes.yaxis)
    axes.set_ylim(low * (low / high) ** 0.3, high)
    axes.legend(loc="lower left")
    return facts


def _controls(betas: Any, rates: Any, runs: pd.DataFrame) -> None:
    horizons = runs.groupby("steps")
    for (steps, both), color in zip(horizons, ordered_colors(len(horizons)), strict=True):
        for strategy, run in both.groupby("strategy"):
            z = (run["step"] - 1) / steps
            rates.plot(z, run["lr"], _LINES[strategy], color=color)
            if strategy == "momentum":
                betas.semilogy(z, run["beta"], color=color, label=f"{steps:,}")
    for strategy in ("momentum", "optimal"):
        rates.plot([], [], _LINES[strategy], color="grey", label=_NAMES[strategy])
    betas.set(xlabel="$t/T$", ylabel=r"$\beta$ (SGD has 1)")
    low, high = betas.get_ylim()
    betas.set_ylim(low * (low / high) ** 0.25, 1.2)
    betas.legend(title="$T$", ncols=3, loc="lower center", columnspacing=0.8)
    rates.set(xlabel="$t/T$", ylabel=r"learning rate $\eta$", ylim=(0, None))
    rates.legend()


def _scan(losses: Any, laws: Any, finals: pd.DataFrame, section: Fig3) -> None:
    b, sgd = section.hard.b, finals[finals["strategy"] == "optimal"]
    for strategy, rows in finals.groupby("strategy", sort=False):
        cases, fits = rows.groupby("a"), []
        for (a, final), color in zip(cases, ordered_colors(len(cases)), strict=True):
            if strategy != "optimal":
                ratio = final["excess_loss"].to_numpy() / sgd[sgd["a"] == a]["excess_loss"]
                free = strategy == "momentum_free"
                look = {"color": color, "label": f"{a / b:.2f}" if free else None}
                losses.semilogx(final["steps"], ratio, "o-" if free else ":", **look)
            fits.append(fit_exponent(final["steps"], final["excess_loss"]))
        laws.errorbar(
            [a / b for a in section.scan_a],
            [fit.exponent for fit in fits],
            [fit.uncertainty for fit in fits],
            marker="o",
            markersize=_DOTS[strategy],
            color=COLORS[strategy],
            label=_NAMES[strategy],
        )
    limits = [exponents(a, b).optimal for a in section.scan_a]
    laws.plot([a / b for a in section.scan_a], limits, label=r"SGD as $T\to\infty$", **THEORY)
    laws.set(title="(i) fitted exponents", xlabel="$a/b$", ylabel="exponent")
    laws.legend()
    losses.set(title=r"(h) $\eta$ free, and capped (dotted)", xlabel="horizon $T$")
    losses.set_ylabel("loss over SGD's")
    losses.legend(title=f"$a/b$, at $b={b:g}$", ncols=2, loc="lower left", columnspacing=0.8)
