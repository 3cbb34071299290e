"""A fitted model, what it was fitted to, and its file."""

from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np

from optsched.errors import InputError, check_number
from optsched.files.results import PathLike, provenance, read_json, write_json
from optsched.forecast.dynamics import Parameters

# The standard normal's 95th percentile: every interval is a central 90% one.
Z = 1.6449


@dataclass(frozen=True)
class FittedRun:
    """One log. A run that diverged is not fitted, so it has no `mean_error`."""

    name: str
    steps: int
    peak_lr: float
    final_lr: float
    warmup: int
    diverged: bool
    mean_error: float | None


def ends_in_decay(final_lr: float, peak_lr: float) -> bool:
    """Whether a run's rate fell far enough to show what a decay gains."""
    return final_lr <= 0.7 * peak_lr


@dataclass(frozen=True)
class Phase:
    """Easy where a > b. `margin` is (a − b)/b, and each interval is a 90% one.

    Where `name` is undetermined, `next_run` describes the run that would help most.
    """

    name: Literal["easy", "hard", "undetermined"]
    margin: float
    margin_interval: tuple[float, float]
    a_interval: tuple[float, float]
    b_interval: tuple[float, float]
    next_run: str | None


@dataclass(frozen=True)
class Fit:
    """What `fit` learnt.

    `directions` has a row for each independent source of error, with the change that one
    standard deviation makes to the parameters. `scatter` is the typical residual, relative to
    the loss. Losses before `first_step` were not fitted.
    """

    parameters: Parameters
    phase: Phase
    runs: tuple[FittedRun, ...]
    first_step: int
    scatter: float
    directions: tuple[tuple[float, ...], ...]

    @property
    def stable_runs(self) -> list[FittedRun]:
        return [run for run in self.runs if not run.diverged]

    @property
    def stable_lr(self) -> float:
        """The highest peak of a stable run, and below any diverged run's where one is."""
        peaks = [run.peak_lr for run in self.stable_runs]
        failed = min((run.peak_lr for run in self.runs if run.diverged), default=np.inf)
        return max([peak for peak in peaks if peak < failed] or [min(peaks)])


def fit_record(fit: Fit) -> dict[str, Any]:
    content = asdict(fit)
    return provenance("fit", content.pop("parameters"), data="training logs", **content)


def write_fit(fit: Fit, path: PathLike) -> None:
    write_json(path, fit_record(fit))


def read_fit(path: PathLike) -> Fit:
    content = read_json(path, "fit")
    try:
        phase: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in content["phase"].items()
        }
        fit = Fit(
            Parameters(**content["parameters"]),
            Phase(**phase),
            tuple(FittedRun(**run) for run in content["runs"]),
            content["first_step"],
            content["scatter"],
            tuple(map(tuple, content["directions"])),
        )
        _check(fit)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        problem = f"it has no {error}" if isinstance(error, KeyError) else str(error)
        problem = problem.replace("`", "").rstrip(".")
        raise InputError(f"{path} is a damaged fit file: {problem}.") from error
    return fit


def _check(fit: Fit) -> None:
    for name, value in asdict(fit.parameters).items():
        check_number(name, value, at_least=0, above=1 if name in ("a", "b") else None)
    check_number("scatter", fit.scatter, at_least=0)
    check_number("first_step", fit.first_step, at_least=0)
    for run in fit.runs:
        check_number("steps", run.steps, above=0)
        check_number("peak_lr", run.peak_lr, above=0)
        check_number("final_lr", run.final_lr, at_least=0)
        check_number("warmup", run.warmup, at_least=0)
    directions = np.array(fit.directions, dtype=np.float64)
    if directions.shape[1:] != fit.parameters.vector().shape or not np.isfinite(directions).all():
        raise ValueError("its directions do not match its parameters")
    if not fit.stable_runs:
        raise ValueError("it lists no stable run")
