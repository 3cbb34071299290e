"""Momentum with two rates: its optimum, its exponent, and the conjecture for that."""

from typing import Any

import numpy as np
import pandas as pd

from optsched.asymptotics.laws import exponents, two_rates_exponent
from optsched.config.theory import TwoRates
from optsched.figures.drawing import Drawing, horizon, plot_law
from optsched.figures.style import COLORS, EXCESS_LOSS, THEORY, ordered_colors, panels
from optsched.scaling import local_exponents

_NAMES = {"optimal": "SGD", "two_rates": "two rates"}


def draw(table: pd.DataFrame, section: TwoRates) -> Drawing:
    """The figure, from the `table` that the study made for `section`."""
    figure, ((controls, losses, laws), (first, tested, limits)) = panels(
        2, 3, width=3.2, height=2.9
    )
    shown, finals = section.pairs[0], table[table["kind"] == "final"]
    runs = table.query("kind == 'trajectory' and a == @shown.a and b == @shown.b")
    _controls(controls, runs[runs["strategy"] == "two_rates"])
    for name, run in runs.groupby("strategy"):
        look = {"color": COLORS[name], "label": _NAMES[name]}
        losses.semilogy(run["step"] / run["steps"], run["excess_loss"], **look)
    for name, rows in finals.query("a == @shown.a and b == @shown.b").groupby("strategy"):
        fit = plot_law(laws, rows["steps"], rows["excess_loss"], name)
        laws.lines[-1].set_label(f"{_NAMES[name]}: {fit}")
    controls.set_title(f"(a) $a={shown.a:g}$, $b={shown.b:g}$, {horizon(section.steps)}")
    losses.set(title="(b) the loss along that run", xlabel="$t/T$", ylabel=EXCESS_LOSS)
    laws.set(title="(c) the final loss", xlabel="horizon $T$", ylabel=EXCESS_LOSS)
    losses.legend()
    laws.legend(title="fitted exponent", loc="lower left")

    facts = {}
    groups = (
        (first, section.pairs, "suggested it", "none"),
        (tested, section.test_pairs, "test it", "full"),
    )
    for letter, (axes, pairs, role, fill) in zip("de", groups, strict=True):
        points = []
        for pair, color in zip(pairs, ordered_colors(len(pairs)), strict=True):
            rows = finals.query("a == @pair.a and b == @pair.b and strategy == 'two_rates'")
            steps, local = local_exponents(rows["steps"], rows["excess_loss"])
            conjecture, sgd = two_rates_exponent(pair.a, pair.b), exponents(pair.a, pair.b).optimal
            axes.semilogx(
                steps, local - conjecture, "o-", color=color, label=f"{pair.a:g}, {pair.b:g}"
            )
            points.append((conjecture, local[-1], sgd))
            facts[
                f"a = {pair.a:g}, b = {pair.b:g}: SGD's limit, conjecture, last local exponent"
            ] = f"{sgd:.3f}, {conjecture:.3f}, {local[-1]:.3f}"
        axes.axhline(0, **THEORY)
        axes.set(title=f"({letter}) pairs that {role}", xlabel="horizon $T$")
        axes.set_ylabel("local exponent − conjecture")
        low, high = axes.get_ylim()
        axes.set_ylim(low, high + 0.4 * (high - low))
        axes.legend(title="$a$, $b$", ncols=3, loc="upper right", columnspacing=0.8)
        x, y, plain = np.transpose(points)
        limits.plot(
            x, y, "o", ms=5, color=COLORS["two_rates"], fillstyle=fill, label=f"pairs that {role}"
        )
        limits.plot(x, plain, "x", color=COLORS["optimal"], label="SGD's limit" * (letter == "e"))
    limits.axline((0.3, 0.3), slope=1, label="conjecture", **THEORY)
    limits.set(
        title="(f) the last local exponent",
        xlabel=r"$(a-1)\,/\max(a,\ b^2/(2b-1))$",
        ylabel="exponent",
    )
    limits.legend(loc="upper left")

    checks = table[table["kind"] == "check"].pivot(
        index=["a", "b"], columns="strategy", values="excess_loss"
    )
    change = (checks["more_knots"] / checks["two_rates"] - 1).abs()
    facts["twice the knots move the loss by"] = f"{change.median():.2%}, at most {change.max():.2%}"
    return Drawing(figure, pd.concat([table[table["kind"] != "trajectory"], runs]), facts)


def _controls(axes: Any, run: pd.DataFrame) -> None:
    z = (run["step"] - 0.5) / run["steps"]
    lines = {
        "lr": (r"$\eta$, on the velocity", "-"),
        "direct_lr": (r"$\gamma$, on the gradient", "-."),
        "beta": (r"$\beta$", ":"),
    }
    for column, (label, line) in lines.items():
        axes.semilogy(z, run[column], line, color=COLORS["two_rates"], label=label)
    lowest = run["beta"].min()
    axes.set(xlabel="$t/T$", ylabel="the three controls", ylim=(lowest / 300, 3 * run["lr"].max()))
    axes.legend(loc="lower center", ncols=2, columnspacing=0.8)
