"""Training logs, in the formats that people have them in."""

from optsched.forecast.logs.log import Log
from optsched.forecast.logs.reader import read_log

__all__ = ["Log", "read_log"]
