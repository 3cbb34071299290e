"""Turn whatever a user has of a run into a log, and logs into runs."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import groupby, pairwise
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from optsched.cautions import Caution, Severity, as_caution, warn
from optsched.errors import InputError
from optsched.files.results import PathLike
from optsched.forecast.runs.losses import blew_up, mark_collapses
from optsched.forecast.runs.run import Run, run_under
from optsched.forecast.runs.table import Frame, is_frame
from optsched.logs import Curve, Log, LogOptions, read_log, read_logs
from optsched.logs.log import EPOCHS, EXAMPLES, ROWS, TOKENS, UPDATES
from optsched.logs.suitability import Losses, judge
from optsched.schedules import Schedule, as_schedule

MAX_LOGS = 200
# Steps in these units are certainly not updates. In the others, they may be.
NOT_UPDATES = (EPOCHS, ROWS, TOKENS, EXAMPLES)

_MOST_ZEROS = 0.2


class _Planned(Protocol):
    @property
    def schedule(self) -> Schedule: ...


LogLike = Log | PathLike | Frame
RunLike = LogLike | Schedule | _Planned | Sequence[float] | NDArray[Any]


def as_log(run: RunLike, warmup: int | None = None) -> Log:
    """A log, path, frame, schedule, plan or array of rates, as a log."""
    given: Any = run
    if isinstance(run, str | os.PathLike) or is_frame(run):
        run = read_log(given, warmup=warmup)
    elif warmup is not None:
        warn([_unused_warmup()])
    if isinstance(run, Log):
        as_schedule(run.schedule)  # It refuses a column that no forecast follows.
        return run
    return Log(as_schedule(getattr(run, "schedule", given)))


def as_logs(logs: LogLike | Iterable[LogLike], warmup: int | None = None) -> list[Log]:
    """One log or several, of which a path may hold many."""
    is_one = is_frame(logs) or isinstance(logs, str | Mapping) or not isinstance(logs, Iterable)
    given: list[Any] = [logs] if is_one else list(logs)  # type: ignore[arg-type]
    _check_count(given)
    if warmup is not None and all(isinstance(log, Log) for log in given):
        warn([_unused_warmup()])
    read: list[Log] = []
    for are_read, group in groupby(given, key=lambda log: isinstance(log, Log)):
        members = list(group)
        read += members if are_read else read_logs(members, LogOptions(warmup=warmup))
    _check_count(read)
    return read


def finished_runs(logs: Sequence[Log]) -> list[Run]:
    """The run of each of `logs`, with those that diverged marked."""
    runs = []
    for log in logs:
        if not len(log.losses):
            raise InputError(f"{log.name} has no losses; name their column with `loss_column`.")
        runs.append(with_losses(run_under(as_schedule(log.schedule)), log))
    runs = mark_collapses(runs)
    if all(run.diverged for run in runs):
        could_overfit = any(
            log.training is None and log.held_out is not None and np.isfinite(log.losses).all()
            for log in logs
        )
        hint = " A held-out loss also rises by overfitting, which only a training loss would show."
        raise InputError(
            f"Every run diverged ({', '.join(log.name for log in logs)}); "
            f"add one at a lower learning rate.{hint * could_overfit}"
        )
    return runs


def with_losses(run: Run, log: Log) -> Run:
    """`run`, with the name and the losses of `log`."""
    if (log.losses <= 0).any():
        raise InputError(
            f"{log.name} has a loss of 0 or less at step {log.steps[np.argmax(log.losses <= 0)]}, "
            "and the model describes only positive losses; choose another with `loss_column`."
        )
    if not log.schedule.lr.max() > 0:
        raise InputError(f"{log.name} has a learning rate of 0 throughout.")
    diverged, kept = len(log.losses) > 0 and blew_up(log.losses), np.isfinite(log.losses)
    steps, losses = log.steps[kept], log.losses[kept]
    return replace(run, name=log.name, loss_steps=steps, losses=losses, diverged=diverged)


def shared_unit(logs: Sequence[Log]) -> str:
    """What the steps of all `logs` count."""
    for one, other in pairwise(logs):
        if _are_at_odds(one.step_unit, other.step_unit):
            raise InputError(
                f"{one.name} counts {one.step_unit}, and {other.name} counts {other.step_unit}; "
                "bring them to one scale with `updates_per_step`, once for each log."
            )
    return next((log.step_unit for log in logs if log.step_unit != UPDATES), UPDATES)


def losses_to_fit(logs: Sequence[Log]) -> tuple[list[Log], str | None, int | None, list[Caution]]:
    """Cut overfitting runs at their best step, and take training losses if held-out ones are few.

    Returns the logs to fit, the kind of their loss, the earliest best step, and the warnings.
    """
    verdicts = judge([Losses.of(log) for log in logs])
    curves = [_without_zeros(log, v.curve) for log, v in zip(logs, verdicts, strict=True)]
    fitted = list(map(_with_loss, logs, curves))
    kinds = set(map(_kind, fitted))
    notes = [as_caution(note) for verdict in verdicts for note in verdict.notes]
    if kinds >= {"training", "held-out"}:
        problem = "Some runs give a training loss and others a held-out loss, which no model fits."
        remedy = "Choose one kind with `loss_column`, or fit them apart."
        notes.append(Caution("mixed losses", problem, remedy))
    best = min((v.best_step for v in verdicts if v.best_step is not None), default=None)
    return fitted, kinds.pop() if len(kinds) == 1 else None, best, notes


def comparable(log: Log, step_unit: str, loss_kind: str | None) -> Log:
    """`log`, for a fit with this `step_unit`, and with its kind of loss unless the user chose."""
    if _are_at_odds(step_unit, log.step_unit):
        raise InputError(
            f"The fit counts {step_unit}, and {log.name} counts {log.step_unit}; "
            "read whichever does not count updates with `updates_per_step`."
        )
    curve = {"training": log.training, "held-out": log.held_out}.get(loss_kind or "")
    if curve is None or log.loss_is_fixed or curve.name == log.loss_name:
        return log
    problem = f"The fit is of the {loss_kind} loss, so it is scored against {curve.name!r}."
    warn([Caution("other loss", problem, "Choose another with `loss_column`.", Severity.REMARK)])
    return _with_loss(log, curve)


def _unused_warmup() -> Caution:
    problem = "`warmup` is not used, as the run has a rate for every step already."
    return Caution("unused option", problem, "Give it when the log is read.")


def _check_count(logs: Sequence[object]) -> None:
    if not 1 <= len(logs) <= MAX_LOGS:
        raise InputError(f"A fit takes from 1 to {MAX_LOGS} logs, not {len(logs)}.")


def _are_at_odds(unit: str, other: str) -> bool:
    return unit != other and (unit in NOT_UPDATES or other in NOT_UPDATES)


def _kind(log: Log) -> str | None:
    """A loss that is only called "loss" could be of either kind, unless the other is beside it."""
    if log.held_out is not None and log.held_out.name == log.loss_name:
        return "held-out"
    is_training = log.training is not None and log.training.name == log.loss_name
    is_said = log.held_out is not None or "train" in (log.loss_name or "")
    return "training" if is_training and is_said else None


def _without_zeros(log: Log, curve: Curve) -> Curve:
    """A few losses of exactly 0 come from rounding, or from a batch with nothing to predict."""
    is_zero = curve.values == 0
    if not 0 < is_zero.sum() <= _MOST_ZEROS * len(is_zero):
        return curve
    problem = f"{log.name} has {is_zero.sum():,} losses of exactly 0, which are left out."
    warn([Caution("zero losses", problem, "Log more digits.", Severity.REMARK, log.name)])
    return Curve(curve.name, curve.steps[~is_zero], curve.values[~is_zero])


def _with_loss(log: Log, curve: Curve) -> Log:
    if curve.steps is log.steps:
        return log
    return replace(log, steps=curve.steps, losses=curve.values, loss_name=curve.name)
