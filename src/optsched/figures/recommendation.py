"""The picture behind `optsched recommend --plot`: which schedule ends lowest, and how surely."""

import warnings
from typing import Any

from matplotlib.figure import Figure

from optsched.figures.forecast import loss_axis
from optsched.figures.style import COLORS, LABELS, panels
from optsched.forecast import Log, Recommendation, predict
from optsched.schedules.grid import landmarks

# Rivals often lie on top of one another, so each has its own dashes as well as its own colour.
_DASHES = {"optimal": "-", "cosine": "--", "linear": "-.", "wsd": ":"}


def draw_recommendation(plan: Recommendation) -> Figure:
    """The final losses and their gaps above; the schedules and the whole curves below."""
    figure, axes = panels(2, 2, width=4.0, height=2.3)
    axes[0, 0].get_gridspec().set_height_ratios([2, 3])
    draw_final_losses(axes[0, 0], axes[0, 1], plan)
    rate_axes, loss_axes = axes[1]
    late_axes = loss_axes.inset_axes((0.3, 0.35, 0.67, 0.55))
    schedules = {"optimal": plan.schedule} | {o.name: o.schedule for o in plan.alternatives}
    for name, schedule in schedules.items():
        look = {
            "color": _color(name),
            "linestyle": _DASHES.get(name, "--"),
            "linewidth": 2.2 if name == "optimal" else 1.3,
            "label": _label(name),
        }
        rows = landmarks(len(schedule.lr), 1000)
        rate_axes.plot(schedule.starts[rows], schedule.lr[rows], **look)
        with warnings.catch_warnings(action="ignore"):  # `recommend` has given them already.
            curve = predict(plan.forecaster(), Log(schedule, name=name))
        points = landmarks(len(curve.step), 1000)
        loss_axes.plot(curve.step[points], curve.loss[points], **look)
        late = points[curve.step[points] >= curve.steps / 3]
        late_axes.plot(curve.step[late], curve.loss[late], **look)
    rate_axes.set(title="The schedules", xlabel="step", ylabel="learning rate", ylim=(0, None))
    figure.legend(handles=rate_axes.lines, loc="outside lower center", ncols=len(schedules))
    loss_axes.set(title="The forecast loss, over the whole run", xlabel="step")
    loss_axis(loss_axes)
    late_axes.set_title("the last two thirds", fontsize=7)
    late_axes.tick_params(labelsize=6.5)
    late_axes.locator_params(nbins=4)
    return figure


def draw_final_losses(level_axes: Any, gap_axes: Any, plan: Recommendation) -> None:
    """A row a schedule. Forecasts share most of their error, so gaps are surer than levels."""
    rivals = sorted(plan.alternatives, key=lambda other: other.loss.value)
    names = ["optimal", *(other.name for other in rivals)]
    _draw_interval(level_axes, 0, plan.loss, "optimal", f"{plan.loss.value:#.5g}")
    gap_axes.plot(0, 0, "o", color=_color("optimal"), markersize=5)
    for row, other in enumerate(rivals, start=1):
        _draw_interval(level_axes, row, other.loss, other.name, f"{other.loss.value:#.5g}")
        verdict = "behind" if other.distinguishable else "level"
        _draw_interval(gap_axes, row, other.gap, other.name, f"{other.gap.value:+.2g}, {verdict}")
    gap_axes.axvline(0, color="grey", linewidth=0.8, zorder=0)
    level_axes.set(title="Forecast final loss, with its 90% interval")
    gap_axes.set(title="Gap to the recommended plan, and its interval")
    for axes in (level_axes, gap_axes):
        axes.set_yticks(range(len(names)), map(_label, names))
        axes.set_ylim(len(names) - 0.5, -0.8)
        axes.locator_params(axis="x", nbins=5)
        axes.margins(x=0.12)


def _draw_interval(axes: Any, row: int, loss: Any, name: str, text: str) -> None:
    axes.plot([loss.low, loss.high], [row, row], color=_color(name), linewidth=2)
    axes.plot(loss.value, row, "o", color=_color(name), markersize=5)
    axes.annotate(
        text,
        (loss.value, row),
        xytext=(0, 5),
        textcoords="offset points",
        ha="center",
        fontsize=7,
        bbox={"facecolor": "white", "edgecolor": "none", "pad": 0},
    )


def _color(name: str) -> str:
    return COLORS.get(name, "grey")


def _label(name: str) -> str:
    return "recommended" if name == "optimal" else f"best {LABELS.get(name, name)}"
