"""The pictures behind `--plot` for a fit to a table, a whole-run plan and a continuation."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, NullFormatter

from optsched.figures.style import COLORS, LABELS, ordered_colors, panels
from optsched.forecast import Continuation, RunPlan, Suggestions, TableFit, TableForecast
from optsched.forecast.counts import show_count
from optsched.forecast.form import Form
from optsched.forecast.plans.whole_run import Landscape, landscape
from optsched.forecast.results.whole_run import Trend
from optsched.schedules import Schedule
from optsched.schedules.grid import landmarks

_LEVELS = [0, 0.05, 0.1, 0.2, 0.5, 1, 2, 5]
_WAY_COLORS = ("#009E73", "#E69F00", "#CC79A7", "#D55E00", "#56B4E9", "#777777")


def draw_table_fit(fit: TableFit) -> Figure:
    """The final losses of the runs of `fit` by tokens, and how far it misses each by peak rate."""
    figure, axes = panels(1, 2, width=3.9, height=3.0)
    loss_axes, miss_axes = axes[0]
    losses = np.array([run.final_loss for run in fit.runs if run.final_loss is not None])
    sizes, tokens, rates = np.array([(r.parameters, r.tokens, r.peak_lr) for r in fit.stable]).T
    look = {"c": sizes, "norm": LogNorm(sizes.min() / 1.1, sizes.max() * 1.3), "s": 7}
    dots = loss_axes.scatter(tokens, losses, **look)
    miss_axes.scatter(rates, fit.misses, **look)
    miss_axes.axhline(0, color="grey", linewidth=0.8, zorder=0)
    length = "tokens" if "batch" in fit.columns else "steps"
    loss_axes.set(title="The fitted runs", xscale="log", xlabel=length, ylabel="final loss")
    miss_axes.set(title="Fit less truth", xscale="log", xlabel="peak rate", ylabel="final loss")
    _count_ticks(loss_axes.xaxis)
    if "parameters" in fit.columns:
        bar = figure.colorbar(dots, ax=miss_axes, label="parameters")
        shown = np.unique(sizes)[:: len(np.unique(sizes)) // 8 + 1]
        bar.set_ticks(shown, labels=list(map(show_count, shown)))
        bar.minorticks_off()
    return figure


def draw_table_forecast(found: TableForecast) -> Figure:
    """Each row's final loss, with its interval."""
    figure, ((axes,),) = panels(1, 1, width=6.0, height=3.0)
    value, low, high = np.array([(x.value, x.low, x.high) for x in found.losses]).T
    lines = [run.row.line for run in found.runs]
    axes.errorbar(lines, value, [value - low, high - value], fmt="o", color=COLORS["optimal"])
    axes.set(title="Forecasts, with 90% intervals", xlabel="line of the table", ylabel="final loss")
    axes.locator_params(axis="x", integer=True)
    return figure


def draw_suggestions(found: Suggestions) -> Figure:
    """How the doubt about the best plan falls as the suggested runs are added."""
    figure, ((axes,),) = panels(1, 1, width=4.5, height=3.0)
    spent = 100 * np.cumsum([0, *(run.cost for run in found.runs)])
    axes.plot(spent, [100, *(100 * run.doubt_left for run in found.runs)], "o-")
    axes.set(title="What the suggested runs would settle", ylabel="doubt left (%)", ylim=(0, 105))
    axes.set_xlabel("their compute (% of the planned run's)")
    return figure


def draw_plan(plan: RunPlan) -> Figure:
    """The forecast over rate and batch, with the fitted runs; the `plan`; and its trends."""
    fit = plan.forecaster()
    figure, axes = panels(2, 3, width=3.2, height=2.4)
    grid = axes[0, 0].get_gridspec()
    for unused in axes[:, :2].flat:
        unused.remove()
    _draw_landscape(figure.add_subplot(grid[:, :2]), fit, plan, landscape(fit, plan))
    rate_axes, trend_axes = axes[:, 2]
    _draw_schedule(rate_axes, plan.schedule, "recommended", COLORS["optimal"], linewidth=2.2)
    for other in plan.alternatives:
        _draw_schedule(rate_axes, other.schedule, LABELS[other.name], COLORS[other.name], ls="--")
    rate_axes.set(title="The schedules", xlabel="step", ylabel="learning rate")
    rate_axes.set_ylim(0, 1.25 * rate_axes.get_ylim()[1])
    rate_axes.legend(loc="upper center", ncols=2)
    rate_axes.locator_params(axis="x", nbins=4)
    trends = [(plan.by_steps, "steps", "T"), (plan.by_size, "size", "N")]
    for (trend, name, symbol), color in zip(trends, ordered_colors(3), strict=False):
        if trend is not None:
            own = plan.schedule.steps if symbol == "T" else plan.parameters
            _draw_trend(trend_axes, trend, own or 1, f"{name}: ${symbol}", color)
    trend_axes.set(title="How the best rate moves", xlabel="over the plan's", ylabel="best peak")
    trend_axes.set_xticks([1 / 8, 1 / 4, 1 / 2, 1, 2], ["1/8", "1/4", "1/2", "1", "2"])
    trend_axes.xaxis.set_minor_formatter(NullFormatter())
    trend_axes.legend()
    return figure


def draw_continuation(plan: Continuation) -> Figure:
    """The rates of each way on in `plan`, and how far each ends behind the recommended one."""
    figure, axes = panels(1, 2, width=4.2, height=3.0)
    rate_axes, gap_axes = axes[0]
    _draw_schedule(rate_axes, plan.schedule, "recommended", COLORS["optimal"], linewidth=2.6)
    for row, (other, color) in enumerate(zip(plan.alternatives, _WAY_COLORS, strict=False)):
        dashes = ":" if other.name.startswith("afresh") else "--"
        _draw_schedule(rate_axes, other.schedule, other.name, color, ls=dashes)
        gap_axes.plot([other.gap.low, other.gap.high], [row, row], color=color, linewidth=2)
        gap_axes.plot(other.gap.value, row, "o", color=color, markersize=5)
    rate_axes.axvline(plan.start, color="grey", linewidth=0.8, zorder=0)
    title = f"The ways on from step {plan.start:,}"
    rate_axes.set(title=title, xlabel="step", ylabel="learning rate", ylim=(0, None))
    figure.legend(loc="outside lower center", ncols=4)
    gap_axes.axvline(0, color=COLORS["optimal"], linewidth=1.2, zorder=0)
    gap_axes.set_yticks(range(len(plan.alternatives)), [other.name for other in plan.alternatives])
    gap_axes.set_ylim(len(plan.alternatives) - 0.5, -0.5)
    gap_axes.set(title="Behind the recommended way", xlabel="final loss, with 90% interval")
    return figure


def _draw_landscape(axes: Any, fit: Form, plan: RunPlan, landscape: Landscape) -> None:
    rates, batches = landscape.rates, landscape.batches
    excess = 100 * (landscape.losses / landscape.losses.min() - 1)
    axes.set(xscale="log", xlabel="peak rate of a cosine decay")
    size = "" if plan.parameters is None else f" for {show_count(plan.parameters)} parameters"
    if len(batches) < 2:
        axes.plot(rates, landscape.losses[0], color=COLORS["cosine"])
        axes.set(title=f"Forecast{size}", ylabel="final loss")
        return
    colors = ordered_colors(len(_LEVELS))[::-1]
    filled = axes.contourf(rates, batches, excess, _LEVELS, colors=colors, extend="max")
    axes.figure.colorbar(filled, ax=axes, label="final loss above the best (%)", format="%g")
    stable = np.unique([(run.peak_lr, run.batch) for run in fit.stable], axis=0)
    diverged = [(r.settings.peak_lr, r.settings.batch) for r in fit.runs if r.diverged]
    keys: list[Line2D] = axes.plot(
        *stable.T, "o", color="white", markeredgecolor="black", mew=0.4, label="fitted runs"
    )
    if diverged:
        keys += axes.plot(*np.array(diverged).T, "x", color="#D55E00", ms=6, label="diverged")
    keys += axes.plot(landscape.safe_lr, batches, "--", color="#D55E00", label="highest safe rate")
    cosine = next(other for other in plan.alternatives if other.name == "cosine")
    star = {"color": "white", "markeredgecolor": "black", "markersize": 14}
    keys += axes.plot(cosine.settings["peak"], plan.batch, "*", **star, label="best cosine run")
    tokens = show_count((plan.batch or 1) * plan.schedule.steps)
    axes.set(title=f"Forecast{size}, on {tokens} tokens", yscale="log", ylabel="batch")
    axes.set(xlim=(rates[0], rates[-1]), ylim=(batches[0], batches[-1]))
    _count_ticks(axes.yaxis)
    axes.legend(handles=keys, loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=4)


def _draw_schedule(axes: Any, schedule: Schedule, label: str, color: str, **look: Any) -> None:
    rows = landmarks(len(schedule.lr), 1500)
    axes.plot(schedule.starts[rows], schedule.lr[rows], color=color, label=label, **look)


def _draw_trend(axes: Any, trend: Trend, own: float, label: str, color: Any) -> None:
    label += f"^{{{-trend.exponent:.2f}}}$"
    axes.loglog(np.array(trend.values) / own, trend.peak_lr, "o-", color=color, label=label)


def _count_ticks(axis: Any) -> None:
    axis.set_major_formatter(FuncFormatter(lambda value, _: show_count(value)))
    low, high = axis.get_view_interval()
    minor = FuncFormatter(lambda value, _: show_count(value) if f"{value:e}"[0] in "25" else "")
    axis.set_minor_formatter(minor if high < 300 * low else NullFormatter())
