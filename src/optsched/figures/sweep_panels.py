"""Panels that the figures of the deep-learning experiments share."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatter, LogLocator, NullFormatter

from optsched.figures.style import COLORS, ordered_colors
from optsched.training.runs.sweep import MODEL_NAMES

_SCHEDULE_COLORS = {**COLORS, "polynomial": COLORS["linear"]}
_LOSS_NAMES = {"held_out": "held-out loss", "training": "training loss"}
# Poor rates would otherwise squash the minima, which are what the panels are for.
_HEADROOM = 0.6
_CURVE = ["model", "scale", "data", "width", "schedule", "shape", "steps", "rate"]


def select(frame: pd.DataFrame, **values: Any) -> pd.DataFrame:
    """The rows whose columns have these values."""
    for column, value in values.items():
        frame = frame[frame[column] == value]
    return frame


def models_in(frame: pd.DataFrame) -> dict[str, str]:
    """The models that a table holds, with their names, in the figures' order."""
    tables = {model: select(frame, model=model) for model in MODEL_NAMES}
    return {
        model: str(next(iter(table.get("network", [])), MODEL_NAMES[model]))
        for model, table in tables.items()
        if not table.empty
    }


def loss_name(frame: pd.DataFrame) -> str:
    """What the `loss` column of one model's table measures."""
    return _LOSS_NAMES[next(iter(frame.get("measure", [])), "held_out")]


def schedule_name(schedule: str, shape: float) -> str:
    """A schedule's name in a legend."""
    if schedule == "cosine" and shape:
        return f"cosine to {shape:.0%}"
    if schedule == "polynomial":
        return "linear decay" if shape == 1 else f"decay of power {shape:g}"
    return {"wsd": rf"$\delta$ = {shape:g}", "cosine": "cosine to 0"}.get(schedule, schedule)


def schedule_color(schedule: str, shape: float) -> str:
    """A cosine with a floor has a colour of its own, as it is drawn beside one without."""
    return COLORS["joint"] if schedule == "cosine" and shape else _SCHEDULE_COLORS[schedule]


def name_the_data(figure: Any, points: pd.DataFrame) -> None:
    """Title the figure with its data and scale, and explain its marks."""
    setups, names = points.drop_duplicates("model"), models_in(points)
    own = setups.get("experiment", setups["model"]) != setups["model"]
    stand_in = ~(own | setups["paper_setup"])
    # Where only one of two rows is a stand-in, its own line says so.
    note, mixed = ", a stand-in for the paper's experiment", not stand_in.all()
    sources = "\n".join(
        f"{names[row.model]} on {row.data}{note * (mixed and stands_in)}"
        for row, stands_in in zip(setups.itertuples(), stand_in, strict=True)
    )
    title = f"{setups['scale'].iloc[0].capitalize()} scale{'' if mixed else note}\n{sources}"
    figure.suptitle(title, fontsize=8.5, parse_math=False)
    marks = {"*": "best rate", "D": "best rate on the edge of the grid", "x": "diverged"}
    handles = [Line2D([], [], color="0.3", **_mark(m), label=text) for m, text in marks.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=3)


def _mark(marker: str) -> dict[str, Any]:
    fill = "none" if marker == "D" else "full"
    size = {"*": 8, "D": 6, "x": 4.5}[marker]
    return {"marker": marker, "linestyle": "", "markersize": size, "fillstyle": fill}


def mark_best(axes: Any, x: Any, y: Any, on_edge: Any, color: Any) -> None:
    """Mark best rates: a star, or a diamond on the edge of the grid."""
    for marker, chosen in (("*", ~on_edge), ("D", on_edge)):
        axes.plot(x[chosen], y[chosen], color=color, zorder=3, **_mark(marker))


def log_axis(axis: Any) -> None:
    """Plain labels at 1, 2 and 5, since these axes span a decade or two."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    low, high = axis.get_view_interval()
    if high / low < 5:
        axis.set_minor_formatter(_Plain(minor_thresholds=(np.inf, np.inf)))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 60 else (1,)))
        axis.set_minor_formatter(NullFormatter())
    axis.set_major_formatter(_Plain())


class _Plain(LogFormatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}"


def draw_rate_sweep(
    axes: Any,
    points: pd.DataFrame,
    best: pd.DataFrame,
    by: str,
    label: Callable[[Any], str],
    colors: Any = None,
) -> None:
    """Final loss against rate, a line for each value of the column `by`. Bars span the seeds."""
    values = sorted(points[by].unique())
    colors = ordered_colors(len(values)) if colors is None else colors
    for row, (value, color) in enumerate(zip(values, colors, strict=True)):
        losses = select(points, **{by: value}).pivot(index="rate", columns="seed", values="loss")
        mean = losses.mean(axis=1, skipna=False)
        axes.plot(mean, "o-", color=color, label=label(value))
        alive = losses.dropna()
        axes.vlines(alive.index, alive.min(axis=1), alive.max(axis=1), color=color, linewidth=0.7)
        lost = mean.index[mean.isna()]
        heights = np.full(len(lost), 0.97 - 0.04 * row)
        axes.plot(lost, heights, color=color, transform=axes.get_xaxis_transform(), **_mark("x"))
        top = select(best, **{by: value})
        mark_best(axes, top["best_rate"], top["best_loss"], top["on_edge"], color)
    axes.set(xlabel="learning rate", ylabel=f"final {loss_name(points)}")
    if points.empty:
        return
    axes.set(xscale="log", xlim=(points["rate"].min() / 1.2, points["rate"].max() * 1.2))
    log_axis(axes.xaxis)
    low, worst = points["loss"].min(), points["loss"].max()
    if low < worst:
        high = min(worst, best["best_loss"].max() * (1 + _HEADROOM))
        legend = 0.1 + 0.13 * math.ceil(len(values) / 2)
        axes.set_ylim(low - 0.05 * (high - low), high + legend * (high - low))
    axes.legend(loc="upper left", ncols=2, columnspacing=0.8)


def best_curves(curves: pd.DataFrame, best: pd.DataFrame) -> pd.DataFrame:
    """The curve at each row of `best`'s rate, averaged over seeds."""
    return _mean_curves(curves.merge(best.rename(columns={"grid_rate": "rate"})[_CURVE]))


def common_curves(curves: pd.DataFrame, best: pd.DataFrame) -> pd.DataFrame:
    """One model's curves at one rate, averaged over seeds.

    It is the rate nearest `common_rate`, or else the best annealed rate at the longest horizon.
    """
    annealed = best[best["schedule"] != "constant"].sort_values("steps")["grid_rate"]
    wanted = pd.Series([*curves.get("common_rate", [])[:1], *annealed[::-1]], dtype=float).dropna()
    rates = curves["rate"].unique()
    rate = rates[np.abs(np.log(rates / wanted.iloc[0])).argmin()] if len(wanted) else rates.min()
    # The first steps' high losses would squash the ends, which are what the schedules change.
    return _mean_curves(select(curves[curves["step"] >= curves["steps"].min() / 2], rate=rate))


def _mean_curves(curves: pd.DataFrame) -> pd.DataFrame:
    """A curve ends where any of its seeds diverged."""
    by_step = curves[curves["step"] > 0].groupby([*_CURVE, "step"])["loss"]
    whole = by_step.count() == curves["seed"].nunique()
    return by_step.mean()[whole].reset_index()


def stack(**tables: pd.DataFrame) -> pd.DataFrame:
    """The plotted numbers of a figure, as one table whose first column says which they are."""
    return pd.concat(tables, names=["table"]).reset_index(level="table").convert_dtypes()
