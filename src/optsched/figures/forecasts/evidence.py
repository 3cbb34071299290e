"""What a fit rests on: its runs, the trend through them, and how it fared on runs left out."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.ticker import PercentFormatter

from optsched.figures.forecasts import curves, panel
from optsched.figures.forecasts.panel import ALARM, PLAN, Panel
from optsched.figures.style import ordered_colors
from optsched.forecast import Forecaster, Plan, RunPlan
from optsched.forecast.counts import show_count
from optsched.forecast.form import Form
from optsched.forecast.numerics.posterior import Loss
from optsched.forecast.plans.surroundings import frontier
from optsched.forecast.results.backtest import LeftOutRun
from optsched.forecast.results.base import show_loss
from optsched.logs.log import UPDATES
from optsched.schedules import Schedule, cosine
from optsched.schedules.grid import midpoints, stairs
from optsched.schedules.schedule import Floats

_TREND_POINTS = 12
# With no plan, the trend goes on to this many times the longest run.
_REACH = 4
_MOST_SIZES = 8


def trend_panel(fit: Form, plan: Plan | None = None) -> Panel:
    """The fitted runs' final losses, and the forecast that leads from them to any `plan`."""
    caption = (
        "Each dot is a run that was fitted. The line is the forecast for "
        + (
            "a well-tuned run as it is scaled up"
            if fit.columns
            else "one shape of schedule at each length"
        )
        + ", inside its 90% band."
    )
    return Panel("The fitted runs, and the trend", caption, partial(_draw_trend, fit, plan))


def backtest_panels(runs: Sequence[LeftOutRun]) -> list[Panel]:
    """How the `runs` that a fit had not seen ended, against its forecasts."""

    def draw(axes: Any) -> None:
        _, _, loss, value, low, high, law = np.array(runs, dtype=float).T
        look = {"color": PLAN, "markersize": 4 if len(runs) < 50 else 2, "label": "this fit"}
        bars = np.array([value - low, high - value]) / loss
        axes.errorbar(loss, value / loss - 1, bars, fmt="o", ecolor="#b3d4e8", **look)
        if np.isfinite(law).any():
            axes.plot(loss, law / loss - 1, "x", color=ALARM, mew=0.7, label="Chinchilla's law")
            axes.legend(loc="best")
        axes.axhline(0, color="black", linewidth=0.8)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.set(xlabel="real final loss", ylabel="forecast above the real loss")
        axes.locator_params(axis="x", nbins=5)

    caption = (
        "The fit was made again without these runs, and then forecast them. A bar is a 90% "
        "interval, so nine in ten should cross the line."
    )
    return [Panel("The backtest: runs that were left out", caption, draw)] * bool(runs)


def left_out(fit: Form) -> tuple[LeftOutRun, ...]:
    """The runs of the backtest of `fit`. It may take seconds."""
    return fit.left_out() if isinstance(fit, Forecaster) else ()


def run_panels(fit: Form) -> list[Panel]:
    """The fitted curves, where the fit keeps them."""
    kept = [run.curve for run in fit.stable_runs if run.curve is not None]
    unit = "step" if fit.step_unit == UPDATES else fit.step_unit
    traces = [curves.trace_of_run(fit, run) for run in kept]
    return curves.trace_panels(traces, unit) if traces else []


def _draw_trend(fit: Form, plan: Plan | None, axes: Any) -> None:
    by_compute = len({run.parameters for run in fit.stable}) > 1
    measure = "compute" if by_compute else "tokens" if fit.knows_tokens else "steps"
    known = [run for run in fit.stable_runs if run.final_loss is not None]
    sizes = sorted({run.settings.parameters for run in known})
    for size, color in zip(sizes, ordered_colors(len(sizes)), strict=True):
        own = [run for run in known if run.settings.parameters == size]
        is_named = len(sizes) <= _MOST_SIZES or size in (sizes[0], sizes[-1])
        label = f"{show_count(size)} parameters" if by_compute else "fitted runs"
        dots = [getattr(run.settings, measure) for run in own], [run.final_loss for run in own]
        look = {"color": color, "markersize": 4 if len(known) < 100 else 2}
        axes.plot(*dots, "o", label=label if is_named else None, **look)
    places, losses = _trend(fit, plan, measure)
    value, low, high = np.array([(x.value, x.low, x.high) for x in losses]).T
    axes.plot(places, value, color=PLAN, linewidth=1.2, label="trend")
    axes.fill_between(places, low, high, color=PLAN, alpha=0.15, linewidth=0)
    shown = [value, [low[-1], min(high[-1], 1.5 * value[-1])]]
    if plan is not None:
        bar = [[plan.loss.value - plan.loss.low], [plan.loss.high - plan.loss.value]]
        label = f"the plan: {show_loss(plan.loss)}"
        axes.errorbar(places[-1], plan.loss.value, bar, fmt="*", ms=11, color=PLAN, label=label)
    if finals := np.array([run.final_loss for run in known]).tolist():
        shown.append(np.minimum(finals, np.quantile(finals, 0.95 if len(finals) > 40 else 1)))
    panel.limit_losses(axes, shown)
    bottom, top = axes.get_ylim()
    axes.set_ylim(bottom - 0.2 * (top - bottom), top)  # It makes room for the legend.
    unit = fit.step_unit if measure == "steps" and fit.step_unit != UPDATES else measure
    axes.set(xscale="log", xlabel="compute (FLOPs)" if by_compute else unit, ylabel="final loss")
    if not by_compute:
        panel.count_ticks(axes.xaxis)
    axes.legend(loc="lower left")


def _trend(fit: Form, plan: Plan | None, measure: str) -> tuple[Floats, Sequence[Loss]]:
    if measure != "steps" and (plan is None or isinstance(plan, RunPlan)):
        path = frontier(fit, plan)
        places = [6 * size * tokens if measure == "compute" else tokens for size, tokens, _ in path]
        if len(path) > 1:
            return np.array(places), [loss for *_, loss in path]
    best = min(fit.stable_runs, key=lambda run: (run.final_loss or np.inf, -run.steps))
    if plan is not None:
        shape = plan.schedule
    elif best.curve is not None:
        shape = best.curve.schedule
    else:
        shape = cosine(best.steps, best.peak_lr, warmup=min(best.warmup, best.steps // 5))
    ends = min(run.steps for run in fit.stable), max(run.steps for run in fit.stable)
    last = shape.steps if plan is not None else _REACH * ends[1]
    lengths = np.geomspace(max(min(ends[0], last) / 2, 2), last, _TREND_POINTS).round().astype(int)
    own = getattr(plan, "settings", None) or best.settings._asdict()
    given = {name: getattr(plan, name, None) or own[name] for name in fit.columns}
    runs = [fit.run_of(_stretched(shape, steps), **given) for steps in lengths]
    return np.array([getattr(run.settings, measure) for run in runs]), fit.posterior(runs).losses


def _stretched(shape: Schedule, steps: int) -> Schedule:
    lengths = stairs(int(steps), fine=steps <= 10_000)
    at = (midpoints(lengths) + 0.5) * shape.steps / steps - 0.5
    return Schedule(np.interp(at, shape.starts, shape.lr), lengths=lengths)
