"""A run that is under way: its log so far, and the schedule that it means to follow."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

from optsched.cautions import Caution, Severity, warn
from optsched.errors import InputError
from optsched.forecast.runs.from_logs import RunLike, as_log
from optsched.forecast.runs.run import warmup_rows
from optsched.forecast.runs.table import is_frame
from optsched.logs import Log, LogOptions
from optsched.logs.reader import one_log
from optsched.schedules import Schedule
from optsched.schedules.families import DECAYS
from optsched.schedules.grid import landmarks, midpoints, stairs
from optsched.schedules.schedule import MAX_ROWS, MAX_STEPS, Floats

# Logged and planned rates agree if nearly all are within this share of the peak.
_AGREEMENT = 0.03
# Rates imply a decay if they follow it this closely, and have fallen this far, over their peak.
_CLOSE, _FALLEN = 0.003, 0.05
_STATE_IT = "Give the run's schedule with `plan`, or with `schedule` and `total_steps`."


def read_under_way(run: RunLike, plan: RunLike | None, options: LogOptions | None = None) -> Log:
    """The log of `run`, whose `planned` follows its own rates so far and then `plan`."""
    planned = None if plan is None else as_log(plan).schedule
    if options is not None and options.schedule and planned is not None:
        raise InputError("Give either `plan` or `schedule`, and not both.")
    if not (isinstance(run, str | os.PathLike) or is_frame(run)):
        log = as_log(run)
    elif planned is None:
        log = one_log(run, options or LogOptions())
    else:
        log = _read_beside(run, planned, options or LogOptions())
    return log if planned is None else replace(log, planned=_following(log, planned))


def has_barely_begun(run: object) -> bool:
    """Whether `run` is a file that holds at most a header."""
    if not isinstance(run, str | os.PathLike) or not Path(run).is_file():
        return False
    return Path(run).stat().st_size < 4096 and Path(run).read_bytes().strip().count(b"\n") == 0


def own_plan(log: Log, steps: int | None = None) -> Schedule | None:
    """The whole schedule of `log`, as it was given or as its rates imply, if it has `steps`."""
    if log.planned is not None:
        if steps in (None, log.planned.steps):
            return log.planned
        problem = (
            f"The plan of {log.name} has {log.planned.steps:,} steps, so it is no option here."
        )
        warn([Caution("other length", problem, "Leave out `steps` to keep it.", Severity.REMARK)])
        return None
    if (implied := _implied(log, steps or log.total)) is None:
        return None
    family, schedule = implied
    problem = (
        f"The rates of {log.name} follow a {family} decay, which is taken to go on to step "
        f"{schedule.steps:,}."
    )
    warn([Caution("assumed plan", problem, _STATE_IT, Severity.REMARK, log.name)])
    return schedule


def unknown_plan(log: Log) -> list[Caution]:
    """The warning that `log`, which has no plan, may not end where its rates do."""
    rates, last = log.schedule.lr, log.schedule.steps
    if rates[-1] < 0.15 * rates.max() or log.total == last:
        return []
    problem = f"The plan of {log.name} is unknown, so it is taken to end at step {last:,}."
    return [Caution("no plan", problem, _STATE_IT, subject=log.name)]


def part(schedule: Schedule, start: int, end: int) -> Schedule:
    """The rates and batches of the updates from `start` up to `end`."""
    rows = slice(schedule.row_at(start), schedule.row_at(end - 1) + 1)
    lengths = np.diff(np.maximum(schedule.starts[rows], start), append=end)
    batch = None if schedule.batch is None else schedule.batch[rows]
    return Schedule(schedule.lr[rows], batch, lengths=lengths)


def joined(past: Schedule, rest: Schedule) -> Schedule:
    """`past`, then `rest`. One with no batches has the batch at which the two meet."""
    batch = None
    if met := [x.batch[at] for x, at in ((past, -1), (rest, 0)) if x.batch is not None]:
        halves = (np.full(len(x.lr), met[0]) if x.batch is None else x.batch for x in (past, rest))
        batch = np.concatenate(list(halves))
    lengths = np.append(past.lengths, rest.lengths)
    return Schedule(np.append(past.lr, rest.lr), batch, lengths=lengths)


def _read_beside(run: object, planned: Schedule, options: LogOptions) -> Log:
    """A log that has no rates of its own takes the plan's."""
    try:
        return one_log(run, options)
    except InputError:
        log = one_log(run, replace(options, schedule="constant", peak_lr=1.0))
    _check_length(log, planned)
    return replace(log, schedule=part(planned, 0, log.schedule.steps), planned=None)


def _check_length(log: Log, planned: Schedule) -> None:
    if log.schedule.steps > planned.steps:
        raise InputError(
            f"{log.name} runs to step {log.schedule.steps:,}, and its `plan` has only "
            f"{planned.steps:,} steps."
        )


def _following(log: Log, planned: Schedule) -> Schedule:
    """`planned` if the log's rates agree with it; or else those rates, and then the plan's."""
    _check_length(log, planned)
    past = log.schedule
    rows = landmarks(len(past.lr))
    # A log has only samples of the warm-up, which is steep.
    rows = rows[rows >= min(warmup_rows(past.lr), len(past.lr) // 2)]
    logged, meant = past.lr[rows], np.interp(past.starts[rows], planned.starts, planned.lr)

    def agrees(factor: float) -> bool:
        return bool(np.quantile(np.abs(logged - factor * meant), 0.8) <= _AGREEMENT * logged.max())

    if agrees(1.0):
        return planned
    factor = float(logged @ meant / (meant @ meant or 1))
    remedy = "Check that the trainer was given this plan."
    if agrees(factor):
        problem = (
            f"The rates of {log.name} are {factor:.3g} times the plan's, and are taken to stay so."
        )
        warn([Caution("off the plan", problem, remedy, subject=log.name)])
        return Schedule(planned.lr * factor, planned.batch, lengths=planned.lengths)
    problem = (
        f"The rates of {log.name} are not the plan's. It is taken to follow the plan from now."
    )
    warn([Caution("off the plan", problem, remedy, subject=log.name)])
    if past.steps == planned.steps:
        return past
    return joined(past, part(planned, past.steps, planned.steps))


def _implied(log: Log, total: int | None) -> tuple[str, Schedule] | None:
    """The linear or cosine decay that the rates have followed since their peak, continued."""
    past = log.schedule
    top, peak = int(past.starts[np.argmax(past.lr)]), float(past.lr.max())
    at = log.rows[(log.rows > top) & (log.rows < past.steps)]
    if len(at) < 5 or past.lr[-1] > (1 - _FALLEN) * peak:
        return None
    at = at[landmarks(len(at))]
    rates = np.interp(at, past.starts, past.lr) / peak
    for family in ("linear", "cosine"):
        # A line does not show where it will stop, so with no total it is taken to reach 0.
        has_floor = total is not None or family == "cosine"

        def curve(
            x: Floats, steps: Floats, family: str = family, floors: bool = has_floor
        ) -> Floats:
            start, end, floor = top + x[0] * past.steps, total or x[1] * past.steps, x[2] * floors
            return floor + (1 - floor) * DECAYS[family](
                ((steps - start) / (end - start)).clip(0, 1)
            )

        bounds = [-0.1, 1, 0], [0.1 * (1 - top / past.steps), 50, 0.5]
        found = least_squares(
            lambda x: curve(x, at.astype(float)) - rates, [0, 1.5, 0.01], bounds=bounds
        )
        end = total or int(float(f"{found.x[1] * past.steps:.3g}"))
        if np.abs(found.fun).max() < _CLOSE and 1.01 * past.steps < end <= MAX_STEPS:
            lengths = stairs(end - past.steps, fine=end <= MAX_ROWS)
            rest = Schedule(peak * curve(found.x, past.steps + midpoints(lengths)), lengths=lengths)
            return family, joined(past, rest)
    return None
