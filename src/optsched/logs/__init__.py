"""Training logs, in the formats that people have them in.

A path becomes runs in stages. `formats` finds what a file is, and one of `parsers` turns it into
named columns. `names` says what each column holds, and `layouts` separates the runs of one file.
`counting` gives every row a step, `ordering` deals with repeats and resumes, `joining` puts files
together, `units` converts steps to updates, and `rates` rebuilds the schedule.
"""

from optsched.logs.log import Curve, Log
from optsched.logs.options import LogOptions
from optsched.logs.reader import inspect_logs, read_frame, read_log, read_logs
from optsched.logs.run import Run

__all__ = [
    "Curve",
    "Log",
    "LogOptions",
    "Run",
    "inspect_logs",
    "read_frame",
    "read_log",
    "read_logs",
]
