"""From short training runs to a forecast, and a plan, for a longer or larger one.

`fit` takes the logs of one model at one batch. `fit_runs` takes a table of runs that may also
differ in size, batch and weight decay.
"""

from optsched.forecast.continuation import Continuation, continue_run
from optsched.forecast.dynamics import Parameters
from optsched.forecast.either import final_loss, predict, read_fit, write_fit
from optsched.forecast.fitting import fit
from optsched.forecast.logs import Log, read_log
from optsched.forecast.planning.fitting import fit_runs
from optsched.forecast.planning.prediction import (
    TableForecast,
    predict_runs,
    write_curves,
    write_table_forecast,
)
from optsched.forecast.planning.result import TableFit
from optsched.forecast.planning.suggestion import Suggestions, suggest
from optsched.forecast.planning.whole_run import RunPlan, plan_run
from optsched.forecast.prediction import Forecast, write_forecast
from optsched.forecast.recommendation import Recommendation, recommend
from optsched.forecast.result import Fit

__all__ = [
    "Continuation",
    "Fit",
    "Forecast",
    "Log",
    "Parameters",
    "Recommendation",
    "RunPlan",
    "Suggestions",
    "TableFit",
    "TableForecast",
    "continue_run",
    "final_loss",
    "fit",
    "fit_runs",
    "plan_run",
    "predict",
    "predict_runs",
    "read_fit",
    "read_log",
    "recommend",
    "suggest",
    "write_curves",
    "write_fit",
    "write_forecast",
    "write_table_forecast",
]
