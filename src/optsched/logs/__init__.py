"""Training logs, in the formats that people have them in.

`formats` turns bytes into named columns. `dialects` say what a known trainer's columns mean, and
`inference` proposes the rest, with reasons. The outcome is a `Reading`, which `apply` carries out.
`folders` finds the logs below a folder, and `settings` what a run's files say of its set-up.
"""

from optsched.logs.collecting import collect_runs
from optsched.logs.collection import Collection
from optsched.logs.log import Curve, Log
from optsched.logs.options import LogOptions
from optsched.logs.reader import inspect_logs, read_frame, read_log, read_logs
from optsched.logs.reading import Reading
from optsched.logs.run import Run

__all__ = [
    "Collection",
    "Curve",
    "Log",
    "LogOptions",
    "Reading",
    "Run",
    "collect_runs",
    "inspect_logs",
    "read_frame",
    "read_log",
    "read_logs",
]
