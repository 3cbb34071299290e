"""A plan beside what else could be done: other schedules, rates and batches."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from optsched.errors import InputError
from optsched.figures.forecasts import panel
from optsched.figures.forecasts.panel import ALARM, PLAN, Panel
from optsched.figures.style import COLORS, LABELS, ordered_colors
from optsched.forecast import Continuation, Plan, RunPlan, Suggestions
from optsched.forecast.numerics.posterior import band
from optsched.forecast.plans.space import space_of
from optsched.forecast.plans.surroundings import Landscape, landscape
from optsched.forecast.results.continuation import AS_PLANNED
from optsched.forecast.results.plan import Alternative

# Rivals often lie on top of one another, so each has its own dashes as well as its own colour.
_DASHES = ("--", "-.", ":")
_OTHER_COLORS = ("#009E73", "#E69F00", "#CC79A7", "#D55E00", "#56B4E9", "#777777", "#332288")
_LEVELS = [0, 0.05, 0.1, 0.2, 0.5, 1, 2, 5]


def schedule_panels(plan: Plan) -> list[Panel]:
    """The plan's schedule among its alternatives, and how far each of those ends behind it."""
    rates = "The learning rate at each step. Each alternative is tuned to its own best."
    gaps = (
        "Forecasts share most of their error, so a difference is surer than either loss. A bar "
        "that crosses 0 is as good as the plan."
    )
    if not plan.alternatives:
        caption = "The fitted runs state no rates, so this schedule is assumed, and not measured."
        return [Panel("The schedule (assumed)", caption, partial(_draw_schedules, plan))]
    return [
        Panel("The schedules", rates, partial(_draw_schedules, plan)),
        Panel("Final loss above the plan's", gaps, partial(_draw_gaps, plan)),
    ]


def setting_panels(plan: RunPlan) -> list[Panel]:
    """The forecast over the rate, and over the batch too if the fitted runs varied it."""
    fit = plan.forecaster()
    found, assumed = landscape(fit, plan), fit.choices.assumed
    if found is None:
        return []
    caption = "The forecast for the planned size and tokens, under a cosine decay."
    if "batch" in assumed or "rate" in assumed or len(found.batches) < 2:
        if "rate" in assumed:
            title = "The peak rate's effect is assumed, not measured"
        else:
            title = "Final loss by peak rate, at the plan's batch"
        return [Panel(title, caption, partial(_draw_by_rate, plan, found, "rate" in assumed))]
    return [
        Panel("Final loss by peak rate and batch", caption, partial(_draw_surface, plan, found))
    ]


def size_panels(plan: RunPlan) -> list[Panel]:
    """For a plan that chose its size, what other sizes would reach with the same compute."""
    if "parameters" not in plan.level or not (plan.parameters and plan.tokens):
        return []
    size, tokens, (low, high) = plan.parameters, plan.tokens, plan.level["parameters"]

    def draw(axes: Any) -> None:
        sizes, runs = [], []
        for other in np.geomspace(min(low / 1.5, size / 4), max(1.5 * high, 4 * size), 13):
            with suppress(InputError):  # That run would have too few steps, or too many.
                space = space_of(plan.forecaster(), other, tokens * size / other)
                runs.append(space.run(space.nearly_best()[1]))
                sizes.append(other)
        found = plan.forecaster().posterior(runs)
        value, least, most = band(found.mean, found.deviation)
        axes.plot(sizes, value, color=PLAN, linewidth=1.2)
        axes.fill_between(sizes, least, most, color=PLAN, alpha=0.15, linewidth=0)
        axes.axvspan(low, high, color="#eeeeee", zorder=0, label="as good as the best")
        axes.plot(size, plan.loss.value, "*", color=PLAN, markersize=11, label="the plan")
        axes.set(xscale="log", xlabel="parameters", ylabel="final loss")
        panel.count_ticks(axes.xaxis)
        axes.legend(loc="upper center")

    caption = "A larger model sees fewer tokens for the same compute. The band is a 90% one."
    return [Panel("Final loss by size, at the same compute", caption, draw)]


def suggestion_panels(found: Suggestions) -> list[Panel]:
    def draw(axes: Any) -> None:
        spent = 100 * np.cumsum([0, *(run.cost for run in found.runs)])
        axes.plot(spent, [100, *(100 * run.doubt_left for run in found.runs)], "o-", color=PLAN)
        axes.set(xlabel="their compute (% of the planned run's)", ylabel="doubt left (%)")
        axes.set_ylim(0, 105)

    return [Panel("What the suggested runs would settle", "Each dot adds one run.", draw)]


def _looks(plan: Plan) -> list[tuple[Alternative, str, str]]:
    """Each alternative, with its label and its colour."""
    return [
        (other, LABELS.get(other.name, plan.label(other)), COLORS.get(other.name, spare))
        for other, spare in zip(plan.alternatives, _OTHER_COLORS * 2, strict=False)
        if other.name != AS_PLANNED or other.gap.value
    ]


def _draw_schedules(plan: Plan, axes: Any) -> None:
    panel.draw_schedule(axes, plan.schedule, color=PLAN, linewidth=2.6, label="recommended")
    for number, (other, label, color) in enumerate(_looks(plan)):
        if not other.name.startswith("afresh"):
            look = {"color": color, "linestyle": _DASHES[number % 3], "linewidth": 1.2}
            panel.draw_schedule(axes, other.schedule, label=label, **look)
    if isinstance(plan, Continuation):
        axes.axvspan(0, plan.start, color="#eeeeee", zorder=0, label="done")
    if getattr(plan, "is_relative", False):
        axes.set_ylabel("share of the peak rate")
    rows = -(-len(axes.get_legend_handles_labels()[0]) // 2)
    axes.set_ylim(0, axes.dataLim.ymax / (0.95 - 0.068 * rows))
    axes.legend(loc="upper center", ncols=2)


def _draw_gaps(plan: Plan, axes: Any) -> None:
    looks = _looks(plan)
    for row, (other, _, color) in enumerate(looks):
        axes.plot([other.gap.low, other.gap.high], [row, row], color=color, linewidth=2)
        axes.plot(other.gap.value, row, "o", color=color, markersize=5)
    axes.axvline(0, color=PLAN, linewidth=1.2, zorder=0)
    axes.set_yticks(range(len(looks)), [label.replace(", ", ",\n") for _, label, _ in looks])
    axes.set(xlabel="difference, with its 90% interval", ylim=(len(looks) - 0.5, -0.5))
    axes.locator_params(axis="x", nbins=4)


def _cosine_peak(plan: RunPlan) -> float:
    return next(other.settings["peak"] for other in plan.alternatives if other.name == "cosine")


def _draw_by_rate(plan: RunPlan, found: Landscape, is_assumed: bool, axes: Any) -> None:
    row = int(np.argmin(np.abs(np.log(found.batches / (plan.batch or found.batches[0])))))
    losses, peak = found.losses[row], _cosine_peak(plan)
    look = {"color": "#777777", "linestyle": ":"} if is_assumed else {"color": COLORS["cosine"]}
    axes.plot(found.rates, losses, **look)
    best = np.interp(np.log(peak), np.log(found.rates), losses)
    axes.plot(peak, best, "*", color=PLAN, markersize=11, label="the best cosine peak")
    axes.axvspan(plan.lr_max, found.rates[-1], color="#eeeeee", zorder=0, label="above the cap")
    axes.set(xscale="log", xlabel="peak rate of a cosine decay", ylabel="final loss")
    axes.set(xlim=found.rates[[0, -1]], ylim=(0.995 * losses.min(), min(losses.max(), 1.1 * best)))
    panel.count_ticks(axes.xaxis, "{:g}".format)
    axes.legend(loc="upper center")


def _draw_surface(plan: RunPlan, found: Landscape, axes: Any) -> None:
    excess = 100 * (found.losses / found.losses.min() - 1)
    shades = ordered_colors(len(_LEVELS))[::-1]
    filled = axes.contourf(found.rates, found.batches, excess, _LEVELS, colors=shades, extend="max")
    axes.figure.colorbar(filled, ax=axes, label="above the best (%)", format="%g")
    if found.safe_lr is not None:
        axes.plot(found.safe_lr, found.batches, "--", color=ALARM, label="highest stable rate")
    star = {"color": "white", "markeredgecolor": "black", "markersize": 12}
    axes.plot(
        _cosine_peak(plan), plan.batch, "*", label="the plan's batch, at its best peak", **star
    )
    if "batch" in plan.level:
        look = {"color": "white", "linewidth": 1.2, "label": "batches that are as good"}
        axes.plot([_cosine_peak(plan)] * 2, plan.level["batch"], "_-", zorder=1.5, **look)
    axes.set(xscale="log", yscale="log", xlabel="peak rate of a cosine decay", ylabel="batch")
    axes.set(xlim=found.rates[[0, -1]], ylim=found.batches[[0, -1]])
    panel.count_ticks(axes.xaxis, "{:g}".format)
    panel.count_ticks(axes.yaxis)
    axes.legend(loc="upper left", frameon=True, facecolor="#cccccc", edgecolor="none")
