"""From short training runs to a forecast, and a plan, for a longer or larger one.

`fit` takes the logs of one model at one batch. `fit_runs` takes a table of runs that may also
differ in size, batch and weight decay. Either gives a `Forecaster`, whose methods are the functions
here that take a fit.
"""

from optsched import _released
from optsched.cautions import Caution, Severity
from optsched.forecast.forecaster import Forecaster, read_fit, recommend, write_fit
from optsched.forecast.models.across_sizes.fit import TableFit
from optsched.forecast.models.across_sizes.fitting import fit_runs
from optsched.forecast.models.one_size.fit import Fit
from optsched.forecast.models.one_size.fitting import fit
from optsched.forecast.models.one_size.recursion import Parameters
from optsched.forecast.plans.continuation import continue_run
from optsched.forecast.plans.prediction import final_loss, predict, predict_runs, write_curves
from optsched.forecast.plans.status import status
from optsched.forecast.plans.suggestion import suggest
from optsched.forecast.plans.whole_run import plan_run
from optsched.forecast.results.continuation import Continuation
from optsched.forecast.results.forecasts import (
    Forecast,
    TableForecast,
    write_forecast,
    write_table_forecast,
)
from optsched.forecast.results.plan import Plan, Recommendation
from optsched.forecast.results.status import Status
from optsched.forecast.results.suggestions import Suggestions
from optsched.forecast.results.whole_run import RunPlan
from optsched.logs import Log, read_log

__all__ = [
    "Caution",
    "Continuation",
    "Fit",
    "Forecast",
    "Forecaster",
    "Log",
    "Parameters",
    "Plan",
    "Recommendation",
    "RunPlan",
    "Severity",
    "Status",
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
    "status",
    "suggest",
    "write_curves",
    "write_fit",
    "write_forecast",
    "write_table_forecast",
]

_released.install()
