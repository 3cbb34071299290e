"""Does momentum's lead over SGD last, in the hard phase with infinitely many features?"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import zeta

from optsched.config.theory import MomentumLimit
from optsched.figures.drawing import Drawing
from optsched.figures.style import THEORY, ordered_colors, panels
from optsched.scaling import local_exponents

_RUN = ["a", "b", "steps"]
_CHECKS = {"other_start": "a random start", "more_knots": "twice the knots"}


def draw(table: pd.DataFrame, section: MomentumLimit) -> Drawing:
    runs = _gains(table)
    best = runs.loc[runs.groupby([*_RUN, "strategy"])["gain"].idxmax()]
    capped, free = (best[best["strategy"] == name] for name in ("momentum", "momentum_free"))
    free = free.assign(predicted_gain=_left_out_predictions(free, section.batch))
    figure, ((under_cap, gains, leads), (losses, forms, checks)) = panels(2, 3, width=3.1)
    pairs = sorted(free.groupby(["a", "b"]), key=lambda group: _slope(*group[0], section.batch))
    facts, misses = {}, []
    for ((a, b), rows), color in zip(pairs, ordered_colors(len(pairs)), strict=True):
        steps, held = rows["steps"], capped[(capped["a"] == a) & (capped["b"] == b)]
        under_cap.semilogx(steps, held["gain"], "o-", color=color, label=f"{a:g}, {b:g}")
        gains.semilogx(steps, rows["gain"], "o", color=color)
        gains.semilogx(steps, rows["predicted_gain"], **THEORY | {"color": color})
        middles, lead = local_exponents(steps, rows["excess_loss"] / rows["sgd_loss"])
        leads.semilogx(middles, lead / ((a - 1) / b), "o-", color=color)
        losses.loglog(steps, rows["excess_loss"], "o-", color=color)
        losses.loglog(steps, rows["sgd_loss"], ":", color=color)
        misses.append(_extrapolation_misses(rows))
        forms.plot(["linear in log $T$", "a power of $T$"], misses[-1], "o-", color=color)
        facts[f"a = {a:g}, b = {b:g}: last gain, capped and free; last lead in the exponent"] = (
            f"{held['gain'].iloc[-1]:.3f}, {rows['gain'].iloc[-1]:.2f}; {lead[-1]:.3f}"
        )
    for form, miss in zip(("log T", "a power of T"), np.transpose(misses), strict=True):
        facts[f"the last gain, extrapolated as {form}"] = f"{min(miss):+.0%} to {max(miss):+.0%}"
    errors = (free["predicted_gain"] / free["gain"] - 1).abs()
    facts["the formula on a pair left out"] = f"{errors.mean():.0%}, at worst {errors.max():.0%}"
    factor, onset = _fit_formula(free, section.batch)
    facts["the formula on all pairs"] = f"c = {factor:.2f}, T0 = {onset:.0f}"
    facts |= _plot_checks(checks, runs)

    under_cap.set(title=rf"(a) $\eta \leq {section.lr_max:g}$", ylabel="gain over SGD")
    under_cap.set_ylim(1, 1 + 2.2 * (capped["gain"].max() - 1))
    under_cap.legend(title="$a$, $b$", ncols=3, loc="upper center", columnspacing=0.8)
    gains.set(title=r"(b) $\eta$ free", ylabel="gain over SGD")
    gains.plot([], [], label="formula, fitted to the other pairs", **THEORY)
    gains.legend(loc="upper left")
    leads.set(title=r"(c) $\eta$ free: lead in the exponent", ylabel="lead, over $(a-1)/b$")
    leads.axhline(0, **THEORY)
    losses.set(title=r"(d) $\eta$ free, and SGD (dotted)", ylabel=r"excess loss $L-\sigma^2$")
    forms.set(title="(e) the last gain, extrapolated", ylabel="error", xlim=(-0.4, 1.4))
    forms.axhline(0, **THEORY)
    forms.yaxis.set_major_formatter("{x:+.0%}")
    for axes in (under_cap, gains, leads, losses, checks):
        axes.set_xlabel("horizon $T$")
    return Drawing(figure, runs.join(free["predicted_gain"]), facts)


def _gains(table: pd.DataFrame) -> pd.DataFrame:
    """The gain is how many times more steps SGD would need, at its limiting exponent."""
    plain = table["strategy"] == "optimal"
    sgd = table.loc[plain, [*_RUN, "excess_loss"]].rename(columns={"excess_loss": "sgd_loss"})
    runs = table[~plain].merge(sgd)
    ratio = runs["sgd_loss"] / runs["excess_loss"]
    return runs.assign(gain=ratio ** (runs["b"] / (runs["a"] - 1)))


def _slope(a: Any, b: Any, batch: int) -> Any:
    return batch / zeta(b) * (1 - a / b)


def _fit_formula(rows: pd.DataFrame, batch: int) -> tuple[float, float]:
    """c and T₀ in gain = 1 + c·(m/ζ(b))·(1 − a/b)·log(T/T₀), by relative least squares."""
    slope = _slope(rows["a"], rows["b"], batch)
    factor, offset = np.polyfit(
        np.log(rows["steps"]), (rows["gain"] - 1) / slope, 1, w=slope / rows["gain"]
    )
    return factor, np.exp(-offset / factor)


def _left_out_predictions(free: pd.DataFrame, batch: int) -> pd.Series:
    predictions = []
    for (a, b), rows in free.groupby(["a", "b"]):
        factor, onset = _fit_formula(free.drop(rows.index), batch)
        predictions.append(1 + factor * _slope(a, b, batch) * np.log(rows["steps"] / onset))
    return pd.concat(predictions)


def _extrapolation_misses(rows: pd.DataFrame) -> list[float]:
    """Fit each form without the first horizon and the last third, and predict the last one."""
    x, gain = np.log(rows["steps"].to_numpy()), rows["gain"].to_numpy()
    seen = slice(1, -(len(x) // 3))
    linear, power = (
        np.polyval(np.polyfit(x[seen], y[seen], 1), x[-1]) for y in (gain, np.log(gain))
    )
    return [linear / gain[-1] - 1, np.exp(power) / gain[-1] - 1]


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
    axes.set(title="(f) checks on the optimiser", ylabel="change in the loss", ylim=(5e-7, 300))
    axes.legend(loc="upper left")
    return facts
