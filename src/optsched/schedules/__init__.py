"""The `Schedule` value, its file format and the named families."""

from optsched.schedules.families import (
    constant,
    cosine,
    exponential_average,
    linear,
    one_minus_sqrt,
    polynomial,
    power_law,
    tail_average,
    warmup_stable_decay,
)
from optsched.schedules.file import ScheduleLike, as_schedule, read_schedule, write_schedule
from optsched.schedules.schedule import Schedule

__all__ = [
    "Schedule",
    "ScheduleLike",
    "as_schedule",
    "constant",
    "cosine",
    "exponential_average",
    "linear",
    "one_minus_sqrt",
    "polynomial",
    "power_law",
    "read_schedule",
    "tail_average",
    "warmup_stable_decay",
    "write_schedule",
]
