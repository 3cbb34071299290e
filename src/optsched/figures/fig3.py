"""Optimal momentum, always beside optimal SGD at the same N and T."""

from typing import Any

import pandas as pd

from optsched.asymptotics import exponents
from optsched.config.theory import Fig3
from optsched.figures.drawing import Drawing, horizon, plot_law, titled
from optsched.figures.style import COLORS, EXCESS_LOSS, LABELS, THEORY, ordered_colors, panels
from optsched.scaling import fit_exponent

_NAMES = {**LABELS, "optimal": "SGD"}
_LINES = {"optimal": ":", "momentum": "-", "momentum_free": "-."}
# The curves often coincide, so later dots are smaller.
_DOTS = {"optimal": 7, "momentum": 4.8, "momentum_free": 2.6}


def draw(table: pd.DataFrame, section: Fig3) -> Drawing:
    """The figure, from the `table` that the study made for `section`."""
    figure, grid = panels(3, 3, width=3.1)
    runs, finals = (table[table["kind"] == kind] for kind in ("trajectory", "final"))
    facts: dict[str, str] = {}
    for (losses, betas, rates), phase, letters in zip(
        grid, ("easy", "hard"), ("abc", "def"), strict=False
    ):
        shown = runs[runs["phase"] == phase]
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


def _losses(axes: Any, runs: pd.DataFrame, finals: pd.DataFrame, phase: str) -> dict[str, str]:
    """Loss over time for each horizon, and the final losses joined up."""
    for (strategy, _), run in runs[runs["strategy"] != "momentum_free"].groupby(
        ["strategy", "steps"]
    ):
        axes.loglog(run["step"], run["excess_loss"], color=COLORS[strategy], lw=0.7, alpha=0.6)
    facts = {}
    for strategy, final in finals.groupby("strategy", sort=False):
        fit = plot_law(axes, final["steps"], final["excess_loss"], strategy)
        axes.lines[-1].set(label=f"{_NAMES[strategy]}: {fit}", markersize=_DOTS[strategy])
        facts[f"{phase}, {strategy.replace('optimal', 'SGD')}: exponent"] = str(fit)
    axes.set(xlabel="step $t$ (dots: horizon $T$)", ylabel=EXCESS_LOSS)
    low, high = axes.get_ylim()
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
    betas.set_ylim(low * (low / high) ** 0.4, 1.2)
    betas.legend(title="$T$", ncols=3, loc="lower center", columnspacing=0.8)
    rates.set(xlabel="$t/T$", ylabel=r"learning rate $\eta$", ylim=(0, None))
    rates.legend()


def _scan(losses: Any, laws: Any, finals: pd.DataFrame, section: Fig3) -> None:
    b = section.hard.b
    for strategy, rows in finals.groupby("strategy", sort=False):
        cases, fits = rows.groupby("a"), []
        for (a, final), color in zip(cases, ordered_colors(len(cases)), strict=True):
            label = f"{a / b:.2f}" if strategy == "momentum" else None
            look = {"linestyle": _LINES[strategy], "color": color, "label": label}
            losses.loglog(final["steps"], final["excess_loss"], linewidth=1.1, **look)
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
    losses.set(title="(h) SGD ···, capped —, free -·-", xlabel="horizon $T$", ylabel=EXCESS_LOSS)
    losses.set_ylim(bottom=losses.get_ylim()[0] / 3)
    losses.legend(title=f"$a/b$, at $b={b:g}$", ncols=3, loc="lower left", columnspacing=0.8)
