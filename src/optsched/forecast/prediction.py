"""The loss curve that a fit expects under given learning rates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from optsched.files.results import PathLike, atomic_path, provenance, write_sidecar
from optsched.forecast import advice
from optsched.forecast.dynamics import coarse_edges, cut_into_blocks, losses
from optsched.forecast.result import Fit, Z
from optsched.forecast.uncertainty import error_sources, extrapolations
from optsched.logs import Log, read_log
from optsched.schedules import Schedule
from optsched.schedules.schedule import Counts, Floats

# The width of an interval changes slowly, so beyond this many rows it is interpolated.
_MOST_INTERVALS = 2000


@dataclass(frozen=True)
class Loss:
    """A forecast loss, with its 90% interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Score:
    """A forecast against the log's own losses, from the step at which the fit begins."""

    points: int
    mean_error: float
    final_error: float
    coverage: float


@dataclass(frozen=True, eq=False)
class Forecast:
    """The loss after `step` updates, with its 90% interval, for each row of a log or schedule.

    Attributes:
        step: The step of each row.
        lr: The rate of the update that follows each step.
        loss: The forecast at each step.
        low: The bottom of its interval.
        high: The top of its interval.
        steps: The number of updates in the run.
        final: The loss after the last of them, as `value`, `low` and `high`.
        score: How the forecast compares with the log's own losses, if it has any.
        warnings: Each way in which the forecast goes beyond what the fitted runs show.
    """

    step: Counts
    lr: Floats
    loss: Floats
    low: Floats
    high: Floats
    steps: int
    final: Loss
    score: Score | None
    warnings: tuple[str, ...]


def predict(fit: Fit, run: Log | Schedule | PathLike, *, warmup: int | None = None) -> Forecast:
    """Forecast `run` from its learning rates alone. Its losses, if any, are only scored against.

    Args:
        fit: What `fit` or `read_fit` returned.
        run: A log, a schedule, or a path for `read_log`.
        warmup: The updates of a linear warm-up that the log at that path does not show.
    """
    if isinstance(run, Schedule):
        run = Log(run)
    log = run if isinstance(run, Log) else read_log(run, warmup=warmup)
    schedule = log.schedule
    notes = [*advice.check_forecast(fit, log), *extrapolations(fit, schedule)]
    log = advice.with_fitted_loss(fit, log)
    steps = np.unique(np.concatenate([log.rows, log.steps, [schedule.steps]]))
    curve = losses(fit.parameters.vector(), cut_into_blocks(schedule, steps))[0]
    marks = steps
    if len(steps) > _MOST_INTERVALS:
        marks = np.union1d(steps[:: len(steps) // _MOST_INTERVALS], coarse_edges(schedule.steps))
    deviation = np.interp(steps, marks, np.linalg.norm(error_sources(fit, schedule, marks), axis=0))
    factor = np.exp(np.minimum(Z * deviation, 20))
    band = np.array([curve, curve / factor, curve * factor])
    loss, low, high = band[:, np.searchsorted(steps, log.rows)]
    rates = schedule.lr[np.searchsorted(schedule.starts, log.rows, side="right") - 1]
    scored = np.isfinite(log.losses) & (log.steps >= fit.first_step)
    score = _score(band[:, np.searchsorted(steps, log.steps[scored])], log.losses[scored])
    final = Loss(*band[:, -1].tolist())
    notes += advice.warn(advice.vagueness(final.value, final.high))
    return Forecast(log.rows, rates, loss, low, high, schedule.steps, final, score, tuple(notes))


def write_forecast(
    forecast: Forecast,
    path: PathLike,
    parameters: dict[str, Any] | None = None,
    *,
    intervals: bool = False,
) -> None:
    """Write a forecast as CSV, with the columns `step,lr,loss`.

    Args:
        forecast: What `predict` returned.
        path: The file to write.
        parameters: How the forecast was made, which is recorded in PATH.json.
        intervals: Whether to add the 90% interval, as the columns `low,high`.
    """
    names = ["step", "lr", "loss", *(["low", "high"] if intervals else [])]
    rows = zip(*(map(repr, getattr(forecast, name).tolist()) for name in names), strict=True)
    with atomic_path(path) as temporary, temporary.open("w", newline="\n") as stream:
        stream.write(",".join(names) + "\n")
        stream.writelines(",".join(row) + "\n" for row in rows)
    write_sidecar(path, provenance("forecast", parameters or {}, data="a fit to training logs"))


def _score(band: Floats, truth: Floats) -> Score | None:
    if not len(truth):
        return None
    expected, low, high = band
    covered = float(np.mean((low <= truth) & (truth <= high)))
    misses = expected - truth
    return Score(len(truth), float(np.abs(misses).mean()), float(misses[-1]), covered)
