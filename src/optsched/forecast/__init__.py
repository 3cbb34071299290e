"""From a few short training runs to a forecast, and a schedule, for a long one."""

from optsched.forecast.dynamics import Parameters
from optsched.forecast.fitting import fit
from optsched.forecast.logs import Log, read_log
from optsched.forecast.prediction import Forecast, predict, write_forecast
from optsched.forecast.recommendation import Recommendation, recommend
from optsched.forecast.result import Fit, read_fit, write_fit

__all__ = [
    "Fit",
    "Forecast",
    "Log",
    "Parameters",
    "Recommendation",
    "fit",
    "predict",
    "read_fit",
    "read_log",
    "recommend",
    "write_fit",
    "write_forecast",
]
