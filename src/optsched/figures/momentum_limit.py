"""Does momentum's lead over SGD last, in the hard phase with infinitely many features?"""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import PercentFormatter

from optsched.config.theory import MomentumLimit
from optsched.figures.drawing import Drawing
from optsched.figures.style import EXCESS_LOSS, THEORY, ordered_colors, panels, plain_ticks
from optsched.scaling import fit_exponent, local_exponents

_RUN = ["a", "b", "steps"]
_CHECKS = {"other_start": "a random start", "more_knots": "twice the knots"}


def draw(table: pd.DataFrame, section: MomentumLimit) -> Drawing:
    """The figure, from the `table` that the study made for `section`."""
    runs = _gains(table)
    best = runs.loc[runs.groupby([*_RUN, "strategy"])["gain"].idxmax()]
    figure, ((losses, under_cap, gains), (leads, forms, checks)) = panels(2, 3, width=3.1)
    pairs, facts, misses = best.groupby(["a", "b"]), {}, []
    for ((a, b), rows), color in zip(pairs, ordered_colors(len(pairs)), strict=True):
        capped, free = (rows[rows["strategy"] == name] for name in ("momentum", "momentum_free"))
        steps = free["steps"]
        losses.loglog(steps, free["excess_loss"], "o-", color=color)
        losses.loglog(steps, free["sgd_loss"], ":", color=color)
        under_cap.semilogx(steps, capped["gain"], "o-", color=color, label=f"{a:g}, {b:g}")
        gains.loglog(steps, free["gain"], "o-", color=color)
        leads.semilogx(*local_exponents(steps, 1 / free["gain"]), "o-", color=color)
        misses.append(_extrapolation_misses(free))
        forms.plot(["linear in log $T$", "a power of $T$"], misses[-1], "o-", color=color)
        curves = free["sgd_loss"], capped["excess_loss"], free["excess_loss"]
        fits = (fit_exponent(steps, loss, (steps.iloc[1], np.inf)) for loss in curves)
        facts[f"a = {a:g}, b = {b:g}: exponent of SGD, capped, free"] = ", ".join(map(str, fits))
    for form, miss in zip(("log T", "a power of T"), np.transpose(misses), strict=True):
        facts[f"the last gain, extrapolated as {form}"] = f"{min(miss):+.0%} to {max(miss):+.0%}"
    facts |= _plot_checks(checks, runs)

    losses.set(title=r"(a) $\eta$ free, and SGD (dotted)", ylabel=EXCESS_LOSS)
    under_cap.set(title=rf"(b) $\eta \leq {section.lr_max:g}$", ylabel="gain over SGD")
    under_cap.set_ylim(1, 1 + 1.5 * (under_cap.get_ylim()[1] - 1))
    under_cap.legend(title="$a$, $b$", ncols=3, loc="upper center", columnspacing=0.8)
    gains.set(title=r"(c) $\eta$ free", ylabel="gain over SGD")
    plain_ticks(gains.yaxis)
    leads.set(title="(d) the local slope of (c)", ylabel="lead in the exponent, over $(a-1)/b$")
    forms.set(title="(e) the last gain of (c), extrapolated", ylabel="error", xlim=(-0.4, 1.4))
    forms.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    for axes in (leads, forms):
        axes.axhline(0, **THEORY)
    for axes in (losses, under_cap, gains, leads, checks):
        axes.set_xlabel("horizon $T$")
    return Drawing(figure, runs, facts)


def _gains(table: pd.DataFrame) -> pd.DataFrame:
    """The gain is how many times more steps SGD would need, at its limiting exponent."""
    plain = table["strategy"] == "optimal"
    sgd = table.loc[plain, [*_RUN, "excess_loss"]].rename(columns={"excess_loss": "sgd_loss"})
    runs = table[~plain].merge(sgd)
    ratio = runs["sgd_loss"] / runs["excess_loss"]
    return runs.assign(gain=ratio ** (runs["b"] / (runs["a"] - 1)))


def _extrapolation_misses(rows: pd.DataFrame) -> list[float]:
    """Fit each form without the first horizon and the last third, and predict the last one."""
    seen, last = rows.iloc[1 : -(len(rows) // 3)], rows.iloc[-1]
    line = np.polyfit(np.log(seen["steps"]), seen["gain"], 1)
    law = fit_exponent(seen["steps"], seen["gain"])
    linear = np.polyval(line, np.log(last["steps"]))
    power = law.prefactor * last["steps"] ** -law.exponent
    return [linear / last["gain"] - 1, power / last["gain"] - 1]


def _plot_checks(axes: Any, runs: pd.DataFrame) -> dict[str, str]:
    """How far each check moves the loss from that of the search before it."""
    facts = {}
    for strategy, name, color in (("momentum", "capped", "0.55"), ("momentum_free", "free", "k")):
        rows = runs[runs["strategy"] == strategy]
        loss = rows.pivot(index=_RUN, columns="variant", values="excess_loss")
        before = {
            "other_start": loss.drop(columns=list(_CHECKS)).min(axis=1),
            "more_knots": loss.drop(columns="more_knots").min(axis=1),
        }
        for (variant, label), marker, shift in zip(_CHECKS.items(), "xo", (0.8, 1.25), strict=True):
            change = (loss[variant] / before[variant] - 1).abs()
            look = {"color": color, "fillstyle": "none", "label": f"{name}, {label}"}
            steps = shift * change.index.get_level_values("steps")
            axes.loglog(steps, change.clip(lower=1e-6), marker, **look)
            facts[f"{name}: {label} moves the loss by"] = (
                f"{change.median():.2%}, at most {change.max():.2%}"
            )
    axes.set(
        title="(f) checks on the optimiser", ylabel="relative change in the loss", ylim=(5e-7, 300)
    )
    axes.legend(loc="upper left")
    return facts
