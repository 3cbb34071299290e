"""What a measured spectrum forecasts, beside what real training did."""

from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from optsched.figures.drawing import Drawing
from optsched.figures.style import COLORS, THEORY, panels, plain_ticks
from optsched.scaling import fit_exponent

_SHAPES = {
    "linear": ("linear", COLORS["linear"]),
    "cosine": ("cosine", COLORS["cosine"]),
    "one_minus_sqrt": (r"$1-\sqrt{\cdot}$", COLORS["power_law"]),
    "optimal": ("best_cooldown", COLORS["optimal"]),
}
_CASE = ["rate", "step", "length"]


def cooldowns(table: pd.DataFrame) -> Drawing:
    """A row of the figure for each model, from what `studies.cooldowns.outcomes` gives."""
    figure, axes = panels(table["model"].nunique(), 1, width=7.2, height=2.9)
    facts = {}
    for (panel,), (label, rows) in zip(axes, table.groupby("label", sort=False), strict=True):
        done = rows.dropna(subset=["forecast", "real"])
        if done.empty:
            facts[label] = _say_why(panel, label, rows)
            continue
        error = (done["forecast"] / done["real"] - 1).abs().mean()
        inside = done["real"].between(done["low"], done["high"]).sum()
        facts[label] = f"mean error {error:.0%}; {inside} of {len(done)} within their intervals"
        cases = done.groupby(_CASE)
        for offset, (shape, (name, color)) in enumerate(_SHAPES.items()):
            own = done[done["shape"] == shape]
            place = cases.ngroup()[own.index] + 0.18 * (offset - 1.5)
            panel.vlines(place, -own["high"], -own["low"], color=color, alpha=0.35, linewidth=3)
            panel.plot(place, -own["forecast"], "_", color=color, markersize=8, markeredgewidth=1.5)
            panel.plot(place, -own["real"], "o", color=color, label=name)
        ticks = [f"{rate:g}\n{step:,.0f}\n{length:,.0f}" for (rate, step, length), _ in cases]
        panel.set_xticks(range(len(ticks)), ticks)
        panel.annotate(
            "rate\nfrom step\nfor steps",
            (0, 0),
            (-3, -7),
            xycoords="axes fraction",
            textcoords="offset points",
            ha="right",
            va="top",
        )
        panel.set_title(f"{fill(label, 100)}\n{facts[label]}", parse_math=False)
        panel.set(ylabel="fall in loss", ylim=(min(0, -done["real"].max()), None))
        panel.legend(title="● real   ▬ forecast, 90% interval", loc="upper left", ncols=4)
    return Drawing(figure, table, facts)


def measured_peaks(table: pd.DataFrame) -> Drawing:
    """The best peak and its loss against the horizon, from `studies.cooldowns.best_peaks`."""
    figure, ((peaks, losses),) = panels(1, 2, width=3.4)
    label, facts = table["label"].iloc[0], {}
    figure.suptitle(fill(label, 100), fontsize=9, parse_math=False)
    if table["forecast_rate"].isna().all():
        losses.set_axis_off()
        return Drawing(figure, table, {label: _say_why(peaks, "", table)})
    styles = {
        "best": ("the sweep", {"color": COLORS["linear"], "marker": "o"}),
        "forecast": (f"the spectrum at step {table['measured_at'].iloc[0]:,}", THEORY),
    }
    # Much of a short run's decay is over by the checkpoint, which alone would tilt the forecast.
    middle = table["steps"].iloc[(len(table) - 1) // 2]
    for kind, (name, style) in styles.items():
        rows = table.dropna(subset=f"{kind}_rate")
        late = rows[rows["steps"] >= middle]
        if len(late) > 1:
            exponent = fit_exponent(late["steps"], late[f"{kind}_rate"]).exponent
            facts[f"ξ by {name}"] = shown = f"{round(exponent, 2) + 0:.2f}".replace("-", "−")
            name += rf": $\xi$ = {shown}"
        peaks.loglog(rows["steps"], rows[f"{kind}_rate"], label=name, **style)
        losses.semilogx(rows["steps"], rows[f"{kind}_loss"], **style)
    spread = np.exp(table["log_rate_error"])
    low, high = table["best_rate"] / spread, table["best_rate"] * spread
    peaks.vlines(table["steps"], low, high, color=COLORS["linear"], linewidth=1)
    peaks.set(title="(a) the best peak under decay", xlabel="horizon $T$", ylabel="peak rate")
    losses.set(title="(b) its loss", xlabel="horizon $T$", ylabel="loss")
    plain_ticks(peaks.yaxis)
    peaks.legend(title=f"exponents from $T$ = {middle:,}", loc="lower left")
    return Drawing(figure, table, facts)


def _say_why(panel: Any, title: str, rows: pd.DataFrame) -> str:
    notes = rows["note"].dropna()
    reason = f"Not measured. {notes.iloc[0]}" if len(notes) else "Every cooldown diverged."
    panel.text(0, 0.5, fill(reason, 60), parse_math=False)
    panel.set_title(title, parse_math=False)
    panel.set_axis_off()
    return reason
