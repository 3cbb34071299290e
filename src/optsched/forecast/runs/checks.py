"""Find the rows of a table that cannot be what was meant."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

from optsched.cautions import Caution, Severity
from optsched.errors import InputError
from optsched.forecast.runs.columns import SCHEDULES
from optsched.forecast.runs.table import Row
from optsched.schedules.schedule import MAX_BATCH, MAX_STEPS

SHARED_COLUMNS = ("parameters", "batch", "weight_decay")

_RULES: dict[str, tuple[str, Callable[[float], bool]]] = {
    "parameters": ("above 0 and at most 10^15", lambda x: 0 < x <= 1e15),
    "tokens": ("above 0 and at most 10^24", lambda x: 0 < x <= 1e24),
    "unique_tokens": ("above 0", lambda x: x > 0),
    "epochs": ("above 0 and at most 10^9", lambda x: 0 < x <= 1e9),
    "power": ("from 0 to 20", lambda x: 0 <= x <= 20),
    "warmup_ratio": ("a share of the run, from 0 to 1", lambda x: 0 <= x <= 1),
    "batch": ("from 1 to 10^15", lambda x: 1 <= x <= MAX_BATCH),
    "weight_decay": ("from 0 to 100", lambda x: 0 <= x <= 100),
    "steps": (
        f"a whole number of updates, from 2 to {MAX_STEPS:,}",
        lambda x: 2 <= x <= MAX_STEPS and x % 1 == 0,
    ),
    "peak_lr": ("above 0 and at most 100", lambda x: 0 < x <= 100),
    "warmup": ("a whole number of updates, 0 or more", lambda x: x >= 0 and x % 1 == 0),
    "min_lr": ("a rate, 0 or more", lambda x: 0 <= x < math.inf),
    "decay_fraction": ("a share of the run, from 0 to 1", lambda x: 0 <= x <= 1),
    "final_loss": ("above 0, or nan for a run that diverged", lambda x: not x <= 0),
}
# No sweep leaves a gap this wide between neighbouring values, but a change of unit does.
_UNIT_GAPS = {
    "parameters": (1000, "millions and single parameters"),
    "tokens": (1e4, "billions and single tokens"),
    "batch": (100, "sequences and tokens"),
    "steps": (1000, "updates and tokens"),
    "peak_lr": (300, "multipliers and rates"),
}


def check_rows(rows: Sequence[Row]) -> None:
    """Refuse `rows` with an impossible value, a missing log, or a column in mixed units."""
    for row in rows:
        if problem := _problem(row):
            raise InputError(row.say(problem))
    if 0 < len(blank := [row for row in rows if row.parameters is None]) < len(rows):
        raise InputError(blank[0].say("parameters is empty, and other rows have one"))
    for name in _UNIT_GAPS:
        _check_units(name, [row for row in rows if getattr(row, name) is not None])


def without_repeats(rows: Sequence[Row]) -> tuple[list[Row], list[Caution]]:
    """`rows` with each run once, and a remark on each that was there again."""
    first: dict[object, Row] = {}
    notes = []
    for row in rows:
        # The text of a row makes NaN equal to itself.
        content = repr(replace(row, line=0, log=None))
        log = row.log_path and (row.log_path.resolve(), row.run_name)
        earlier = first.setdefault(log or content, row)
        if earlier is row:
            continue
        if repr(replace(earlier, line=0, log=None)) != content:
            problem = f"its log {row.log!r} is also on line {earlier.line}, with other settings"
            raise InputError(row.say(problem))
        problem = f"the row repeats line {earlier.line}, and is counted once"
        notes.append(row.caution("repeated row", problem, "Remove it.", Severity.REMARK))
    return list(first.values()), notes


def _problem(row: Row) -> str | None:
    for name, (wanted, is_valid) in _RULES.items():
        if (value := getattr(row, name)) is not None and not is_valid(value):
            return f"{name} must be {wanted}, not {value:g}"
    if row.schedule is not None and row.schedule not in SCHEDULES:
        return f"schedule must be one of {', '.join(SCHEDULES)}, not {row.schedule!r}"
    if row.tokens and row.batch and row.steps:
        product = row.batch * row.steps
        if abs(product - row.tokens) > max(0.05 * row.tokens, row.batch):
            return (
                f"tokens is {row.tokens:,.0f}, and batch times steps is {product:,.0f}; give the "
                "batch in tokens, or add a column sequence_length"
            )
    elif row.tokens and row.batch and not 2 <= row.tokens / row.batch <= MAX_STEPS:
        return f"tokens over batch must be from 2 to {MAX_STEPS:,} updates; use one unit for both"
    if row.min_lr and row.peak_lr and row.min_lr > row.peak_lr:
        return (
            f"min_lr is {row.min_lr:g}, above peak_lr; give it as a rate, not a share of the peak"
        )
    if row.log_path is not None and not row.log_path.exists():
        return f"its log {row.log!r} does not exist; logs are named relative to the table"
    return None


def _check_units(name: str, rows: list[Row]) -> None:
    widest, units = _UNIT_GAPS[name]
    rows = sorted(rows, key=lambda row: getattr(row, name))
    for below, (lower, upper) in enumerate(pairwise(rows), 1):
        if getattr(upper, name) > widest * getattr(lower, name):
            odd, usual = (lower, upper) if 2 * below <= len(rows) else (upper, lower)
            raise InputError(
                odd.say(
                    f"{name} is {getattr(odd, name):,.12g}, and {getattr(usual, name):,.12g} on "
                    f"line {usual.line}, as if the column mixed {units}; use one unit"
                )
            )
