"""The panels of each kind of result, and its plot."""

from dataclasses import dataclass, field
from functools import singledispatch
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from optsched import forecast
from optsched.figures.forecasts import choices, curves, evidence
from optsched.figures.forecasts.panel import PLAN, Panel, grid
from optsched.forecast.counts import show_count
from optsched.forecast.results.base import Result


@dataclass(frozen=True)
class Panels:
    """A result's own panels, those of the `evidence` for it, and what a page has room for too."""

    own: list[Panel]
    evidence: list[Panel] = field(default_factory=list)
    more_evidence: list[Panel] = field(default_factory=list)


def plot(result: Result) -> Figure:
    """A figure that stands alone: it has the result's headline and its warnings."""
    found, heading = panels_of(result), f"{_kind(result)}: {result.headline()}."
    panels = found.own if isinstance(result, forecast.Status) else [*found.own, *found.evidence]
    return grid(panels, f"{heading} Ranges are 90% intervals.", result.warnings)


@singledispatch
def panels_of(result: Result) -> Panels:
    """The panels of a fit, a forecast, a plan or a status."""
    raise NotImplementedError(type(result).__name__)


@panels_of.register
def _fit(fit: forecast.Forecaster) -> Panels:
    # A fit that keeps its curves has no backtest until one is asked for, which takes seconds.
    more = evidence.run_panels(fit) or evidence.backtest_panels(fit.left_out())
    return Panels([evidence.trend_panel(fit), *more])


@panels_of.register
def _forecast(found: forecast.Forecast) -> Panels:
    return Panels(curves.forecast_panels(found))


@panels_of.register
def _table_forecast(found: forecast.TableForecast) -> Panels:
    def draw(axes: Any) -> None:
        value, low, high = np.array([(x.value, x.low, x.high) for x in found.losses]).T
        lines = [run.row.line for run in found.runs]
        axes.errorbar(lines, value, [value - low, high - value], fmt="o", color=PLAN)
        axes.set(xlabel="line of the table", ylabel="final loss")
        axes.locator_params(axis="x", integer=True)

    return Panels([Panel("Each run's final loss", "Bars are 90% intervals.", draw)])


@panels_of.register
def _plan(plan: forecast.Plan) -> Panels:
    fit, own = plan.forecaster(), choices.schedule_panels(plan)
    if isinstance(plan, forecast.RunPlan):
        own += [*choices.setting_panels(plan), *choices.size_panels(plan)]
    elif isinstance(plan, forecast.Continuation):
        own.append(curves.continuation_panel(plan))
    else:
        run = fit.run_of(plan.schedule)
        own += curves.trace_panels([curves.trace_of_run(fit, run)])[:1]
    return Panels(own, [evidence.trend_panel(fit, plan)], evidence.run_panels(fit)[:1])


@panels_of.register
def _suggestions(found: forecast.Suggestions) -> Panels:
    return Panels(choices.suggestion_panels(found))


@panels_of.register
def _status(found: forecast.Status) -> Panels:
    return Panels(curves.status_panels(found), [evidence.trend_panel(found.fit)])


def _kind(result: Result) -> str:
    if isinstance(result, forecast.Continuation):
        return f"From step {result.start:,}, {result.action}"
    if isinstance(result, forecast.RunPlan) and result.parameters and result.batch:
        return (
            f"Plan for {show_count(result.parameters)} parameters at a batch of {result.batch:,.0f}"
        )
    kinds = {forecast.Plan: "Plan", forecast.Forecaster: "Fit", forecast.Status: "Status"}
    return next((name for kind, name in kinds.items() if isinstance(result, kind)), "Forecast")
