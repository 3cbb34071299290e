"""A fitted model, what it was fitted to, and its file."""

from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np

from optsched.errors import InputError, check_number
from optsched.files.results import PathLike, provenance, read_json, write_json
from optsched.files.text import printable
from optsched.forecast.dynamics import Parameters
from optsched.logs.log import UPDATES

# The standard normal's 95th percentile: every interval is a central 90% one.
Z = 1.6449
ADAMW, BROAD = "AdamW", "broad"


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

    Where `name` is undetermined, `next_run` describes the run that would help most, or says that
    no single run would.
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

    Attributes:
        parameters: The fitted model.
        phase: Whether the task is easy or hard, in the paper's sense.
        runs: What it was fitted to.
        first_step: Losses before this step were not fitted.
        scatter: The typical residual, relative to the loss.
        directions: A row for each independent source of error, with the change that one standard
            deviation of it makes to the parameters.
        step_unit: What the runs' steps count: "updates", unless their logs count something else.
        loss_kind: "training" or "held-out", where the logs say which they hold.
        best_step: The earliest step after which a run's held-out loss rose by overfitting.
        warnings: What the runs leave unknown or in doubt. Plans repeat these.
        prior: The priors that it was fitted under, "AdamW" or "broad". It is None for a fit of
            the first release, which keeps that release's intervals.
    """

    parameters: Parameters
    phase: Phase
    runs: tuple[FittedRun, ...]
    first_step: int
    scatter: float
    directions: tuple[tuple[float, ...], ...]
    step_unit: str = UPDATES
    loss_kind: str | None = None
    best_step: int | None = None
    warnings: tuple[str, ...] = ()
    prior: str | None = None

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
    """Store a fit, as JSON.

    Args:
        fit: What `fit` returned.
        path: The file to write.
    """
    write_json(path, fit_record(fit))


def read_fit(path: PathLike) -> Fit:
    """Open a fit that this or an earlier release stored.

    Args:
        path: The file that `write_fit` wrote.
    """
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
            content.get("step_unit", UPDATES),
            content.get("loss_kind"),
            content.get("best_step"),
            tuple(map(printable, content.get("warnings", ()))),
            content.get("prior"),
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
    check_number("best_step", fit.best_step or 0, at_least=0)
    if fit.prior not in (None, ADAMW, BROAD):
        raise ValueError("its prior is not known")
    if not fit.step_unit.isprintable() or not (fit.loss_kind or "").isprintable():
        raise ValueError("its step_unit or loss_kind is not plain text")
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
