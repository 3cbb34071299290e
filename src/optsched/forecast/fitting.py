"""Fit the model to training logs."""

import warnings
from collections.abc import Sequence
from os import PathLike as OsPathLike

import numpy as np

from optsched.errors import InputError
from optsched.files.results import PathLike
from optsched.forecast.dynamics import Parameters, losses
from optsched.forecast.estimation import estimate
from optsched.forecast.logs import Log, read_log
from optsched.forecast.observations import observe
from optsched.forecast.phase import judge_phase
from optsched.forecast.result import Fit, FittedRun

MAX_LOGS = 200
_POOR_FIT = 0.01


def fit(logs: Sequence[Log | PathLike], *, warmup: int | None = None) -> Fit:
    """Fit one model to runs that differ only in their schedule, length and seed.

    Paths are read by `read_log`, with `warmup`; call it yourself for its other options.
    """
    if isinstance(logs, Log | str | OsPathLike):
        logs = [logs]
    if not 1 <= len(logs) <= MAX_LOGS:
        raise InputError(f"A fit takes from 1 to {MAX_LOGS} logs, not {len(logs)}.")
    read = [log if isinstance(log, Log) else read_log(log, warmup=warmup) for log in logs]
    late, diverged = observe(read)
    found = estimate(late)
    runs = found.runs
    misses = [np.abs(losses(found.vector, run.blocks)[0] - run.losses) for run in runs]
    errors = {run.log: float(miss.mean()) for run, miss in zip(runs, misses, strict=True)}
    summaries = tuple(_summary(log, log in diverged, errors.get(log)) for log in read)
    if found.point_error > _POOR_FIT and found.scatter > _POOR_FIT:
        warnings.warn(
            f"The logs lie about {found.scatter:.1%} from the fitted curves, so forecasts will be "
            "rough; check that they share a model, data, batch size and kind of loss.",
            stacklevel=2,
        )
    usual_warmup = int(np.median([run.warmup for run in summaries if not run.diverged]))
    return Fit(
        Parameters(*found.vector.tolist()),
        judge_phase(found, usual_warmup),
        summaries,
        min(int(run.steps[0]) for run in runs),
        found.scatter,
        tuple(map(tuple, found.directions.tolist())),
    )


def _summary(log: Log, diverged: bool, error: float | None) -> FittedRun:
    rates = log.schedule.lr
    peak = float(rates.max())
    warmup = int(log.schedule.starts[np.argmax(rates >= (1 - 1e-9) * peak)])
    # A ramp of W steps peaks at step W − 1 or at step W, by convention. W is usually round.
    warmup += warmup % 10 != 0
    return FittedRun(log.name, log.schedule.steps, peak, float(rates[-1]), warmup, diverged, error)
