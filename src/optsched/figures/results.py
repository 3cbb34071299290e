"""The picture of each result of `optsched.forecast`. Its `plot` method comes here."""

import warnings
from functools import singledispatch

import numpy as np
from matplotlib.figure import Figure

from optsched import forecast
from optsched.errors import InputError
from optsched.figures.forecast import draw_curves
from optsched.figures.planning import (
    draw_continuation,
    draw_plan,
    draw_suggestions,
    draw_table_fit,
    draw_table_forecast,
)
from optsched.figures.recommendation import draw_recommendation
from optsched.forecast.form import FittedRun
from optsched.logs import Log
from optsched.schedules import Schedule, cosine
from optsched.schedules.grid import landmarks


@singledispatch
def plot(result: object) -> Figure:
    """Draw a fit, a forecast or a plan."""
    raise InputError(f"A {type(result).__name__} cannot be drawn.")


plot.register(forecast.TableFit, draw_table_fit)
plot.register(forecast.TableForecast, draw_table_forecast)
plot.register(forecast.Recommendation, draw_recommendation)
plot.register(forecast.RunPlan, draw_plan)
plot.register(forecast.Continuation, draw_continuation)
plot.register(forecast.Suggestions, draw_suggestions)


@plot.register
def _fit(fit: forecast.Forecaster) -> Figure:
    logs = [_log_of(run, fit.step_unit) for run in fit.stable_runs]
    with warnings.catch_warnings(action="ignore"):  # The fit has given them already.
        curves = [(log, fit.predict(log)) for log in logs]
    title = "Fitted losses (dots) and fit (lines, with 90% bands)"
    if not len(logs[0].losses):
        title = "The fit under cosine decays like its runs (its file does not keep their logs)"
    return draw_curves(curves, title)


@plot.register
def _forecast(found: forecast.Forecast) -> Figure:
    log = found.log or Log(Schedule(np.interp(np.arange(found.steps), found.step, found.lr)))
    return draw_curves(
        [(log, found)], "Forecast (line, with 90% band) and any logged losses (dots)"
    )


def _log_of(run: FittedRun, step_unit: str) -> Log:
    rows = 1 + landmarks(run.steps)
    if run.curve is None:
        warmup = min(run.warmup, run.steps - 1)
        schedule = cosine(run.steps, run.peak_lr, warmup=warmup, floor=run.settings.ending)
        return Log(schedule, name=run.name, rows=rows, step_unit=step_unit)
    steps, losses = run.curve.loss_steps, run.curve.losses
    rows = np.union1d(rows, steps)
    return Log(run.curve.schedule, steps, losses, name=run.name, rows=rows, step_unit=step_unit)
