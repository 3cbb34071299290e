"""Fit the model to training logs."""

from collections.abc import Sequence
from itertools import groupby
from os import PathLike as OsPathLike
from typing import Any

import numpy as np

from optsched.errors import InputError
from optsched.files.results import PathLike
from optsched.forecast import advice
from optsched.forecast.dynamics import Parameters, losses
from optsched.forecast.estimation import estimate
from optsched.forecast.observations import observe
from optsched.forecast.phase import judge_phase
from optsched.forecast.result import Fit, FittedRun
from optsched.logs import Log, LogOptions, read_logs

MAX_LOGS = 200


def fit(logs: Sequence[Log | PathLike], *, warmup: int | None = None) -> Fit:
    """Fit one model to runs that differ only in their schedule, length and seed.

    Args:
        logs: Up to 200 runs. Paths are read by `optsched.logs.read_logs`, which you can call
            yourself for its other options.
        warmup: The updates of a linear warm-up that the logs at those paths do not show.

    Examples:
        ```python
        fitted = fit(["short_cosine.csv", "short_wsd.csv", "short_wsd_low.csv"])
        ```
    """
    if isinstance(logs, Log | str | OsPathLike):
        logs = [logs]
    _check_count(logs)
    read: list[Log] = []
    for are_read, group in groupby(logs, key=lambda log: isinstance(log, Log)):
        members: list[Any] = list(group)
        read += members if are_read else read_logs(members, LogOptions(warmup=warmup))
    _check_count(read)
    step_unit = advice.shared_unit(read)
    read, loss_kind, best_step, overfitting = advice.losses_to_fit(read)
    late, diverged = observe(read)
    found = estimate(late)
    runs = found.runs
    misses = [np.abs(losses(found.vector, run.blocks)[0] - run.losses) for run in runs]
    errors = {run.log: float(miss.mean()) for run, miss in zip(runs, misses, strict=True)}
    summaries = tuple(_summary(log, log in diverged, errors.get(log)) for log in read)
    doubts = advice.warn([*advice.mismatches(found), *advice.unknowns(summaries, step_unit)])
    usual_warmup = int(np.median([run.warmup for run in summaries if not run.diverged]))
    return Fit(
        Parameters(*found.vector.tolist()),
        judge_phase(found, usual_warmup),
        summaries,
        min(int(run.steps[0]) for run in runs),
        found.scatter,
        tuple(map(tuple, found.directions.tolist())),
        step_unit,
        loss_kind,
        best_step,
        (*overfitting, *doubts),
        found.prior,
    )


def _check_count(logs: Sequence[object]) -> None:
    if not 1 <= len(logs) <= MAX_LOGS:
        raise InputError(f"A fit takes from 1 to {MAX_LOGS} logs, not {len(logs)}.")


def _summary(log: Log, diverged: bool, error: float | None) -> FittedRun:
    rates = log.schedule.lr
    peak = float(rates.max())
    warmup = int(log.schedule.starts[np.argmax(rates >= (1 - 1e-9) * peak)])
    # A ramp of W steps peaks at step W − 1 or at step W, by convention. W is usually round.
    warmup += warmup % 10 != 0
    return FittedRun(log.name, log.schedule.steps, peak, float(rates[-1]), warmup, diverged, error)
