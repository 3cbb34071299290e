"""A fit to the logs of one model."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from optsched.cautions import Caution, Severity
from optsched.errors import InputError, check_number
from optsched.files.display import Grid, Report
from optsched.forecast.forecaster import Forecaster, stored_array
from optsched.forecast.form import FittedRun
from optsched.forecast.models.one_size import advice, file
from optsched.forecast.models.one_size.estimation import ADAMW, BROAD, estimate
from optsched.forecast.models.one_size.phase import Phase
from optsched.forecast.models.one_size.recursion import (
    Parameters,
    cut_into_blocks,
    log_curve,
    log_losses,
)
from optsched.forecast.models.one_size.uncertainty import Evidence, error_sources
from optsched.forecast.numerics.integrator import Stack
from optsched.forecast.numerics.posterior import Posterior, band
from optsched.forecast.results.backtest import LeftOutRun
from optsched.forecast.runs.blocks import Blocks, coarse_edges
from optsched.forecast.runs.run import Run
from optsched.logs.log import UPDATES
from optsched.schedules.schedule import Counts, Floats

# The width of an interval changes slowly, so beyond this many steps it is interpolated.
_MOST_INTERVALS = 2000
_HIGH_FINISH = 0.25
_MOST_LEFT_OUT = 3
# A file of the first release has none of these.
_OPTIONAL = ("step_unit", "loss_kind", "best_step", "prior", "epochs")


@dataclass(frozen=True, repr=False)
class Fit(Forecaster):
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
        epochs: The most passes over the data that a log counts, if that is more than one.
    """

    KIND = "fit"
    VERSION = 2
    SOURCE = "training logs"
    columns = ()

    parameters: Parameters
    phase: Phase
    runs: tuple[FittedRun, ...]
    first_step: int
    scatter: float
    directions: tuple[tuple[float, ...], ...]
    step_unit: str = UPDATES
    loss_kind: str | None = None
    best_step: int | None = None
    warnings: tuple[Caution, ...] = ()
    prior: str | None = None
    epochs: float | None = None

    @property
    def stable_lr(self) -> float:
        """The highest peak of a stable run, and below any diverged run's where one is."""
        peaks = [run.peak_lr for run in self.stable]
        failed = min((run.peak_lr for run in self.runs if run.diverged), default=np.inf)
        return max([peak for peak in peaks if peak < failed] or [min(peaks)])

    def safe_lr(self, parameters: float, batch: float) -> float:
        return self.stable_lr

    def cut(self, run: Run) -> Blocks:
        return cut_into_blocks(run.schedule, np.array([run.steps]))

    def log_finals(self, courses: Sequence[Blocks]) -> Floats:
        return log_losses(self._vector, Stack(courses))[0]

    def posterior(self, runs: Sequence[Run]) -> Posterior:
        ends = [error_sources(self._evidence, r.schedule, np.array([r.steps])) for r in runs]
        shared, own = np.split(np.hstack(ends), [-1])
        return Posterior(self.log_finals(list(map(self.cut, runs))), shared.T @ shared, own[0] ** 2)

    def log_curve(self, run: Run, steps: Counts) -> Floats:
        return log_curve(self._vector, run.schedule, steps)

    def curve_deviation(self, run: Run, steps: Counts) -> Floats:
        marks = steps
        if len(steps) > _MOST_INTERVALS:
            marks = np.union1d(steps[:: len(steps) // _MOST_INTERVALS], coarse_edges(run.steps))
        sources = error_sources(self._evidence, run.schedule, marks)
        return np.interp(steps, marks, np.linalg.norm(sources, axis=0))

    def cautions(self, run: Run) -> list[Caution]:
        found = advice.extrapolations(self._evidence, run.schedule)
        if self.best_step is not None and run.steps > self.best_step:
            problem = (
                f"A fitted run overfits after step {self.best_step:,}. The forecast assumes fresh "
                f"data, so on the same data the held-out loss at step {run.steps:,} may well be "
                "worse than there."
            )
            found.append(Caution("repeated data", problem, "Stop there, or use more data."))
        return found

    def plan_cautions(self, run: Run) -> list[Caution]:
        # A fit stored by the first release has no warnings of its own.
        unknowns = advice.unknowns(self.stable, len(self.stable) < len(self.runs), self._unit)
        found = list(self.warnings or unknowns)
        if self.step_unit != UPDATES:
            problem = (
                f"The fit counts {self.step_unit}, and so does the plan, but a trainer takes each "
                "row for one update."
            )
            remedy = "Run fit again with `updates_per_step` (1 if they are the same)."
            found.append(Caution("unit of steps", problem, remedy))
        if (share := run.lr[-1] / run.lr.max()) > _HIGH_FINISH:
            problem = (
                f"The schedule ends at {share:.0%} of its peak, as the logs show little gain from "
                "a decay. Short runs can hide that gain."
            )
            remedy = "Check it against a decay to 0."
            found.append(Caution("high finish", problem, remedy, Severity.REMARK))
        return found

    def left_out(self) -> tuple[LeftOutRun, ...]:
        """It fits again without each of the longest runs, or to the first half of an only run."""
        curves = [run.curve for run in self.stable_runs if run.curve is not None]
        found = []
        for run in sorted(curves, key=lambda run: -run.steps)[:_MOST_LEFT_OUT]:
            seen = run.loss_steps <= run.steps / 2
            half = replace(run, loss_steps=run.loss_steps[seen], losses=run.losses[seen])
            others = [other for other in curves if other is not run] or [half]
            if not seen.any() and len(curves) == 1:
                continue
            with suppress(InputError):  # Too few losses are left.
                again = estimate(others, self.step_unit == UPDATES)
                kept = [x.settings._replace(steps=int(x.loss_steps[-1])) for x in others]
                refit = replace(
                    self,
                    parameters=Parameters(*again.vector.tolist()),
                    runs=tuple(FittedRun("", settings, False) for settings in kept),
                    scatter=again.scatter,
                    directions=tuple(map(tuple, again.directions)),
                    prior=again.prior,
                )
                end = run.loss_steps[-1:]
                loss = band(refit.log_curve(run, end), refit.curve_deviation(run, end))[:, 0]
                value, low, high = loss.tolist()
                found.append(LeftOutRun(1, run.steps, run.final_loss, value, low, high, math.nan))
        return tuple(found)

    def report(self) -> Report:
        rows = [
            [run.name, f"{run.steps:,}", f"{run.peak_lr:.3g}", error]
            for run in self.runs
            for error in ["diverged" if run.diverged else f"{run.mean_error:.2g}"]
        ]
        phase, p = self.phase, self.parameters
        loss = f"the {self.loss_kind} loss" if self.loss_kind else "the loss"
        form = "with terms for the optimizer" if p.norm_growth else "by the paper's own recursion"
        form += " and priors for AdamW" * (self.prior == ADAMW)
        a, b, margin = (
            "({:.2f} to {:.2f})".format(*ends)
            for ends in (phase.a_interval, phase.b_interval, phase.margin_interval)
        )
        return [
            Grid(["run", self._unit, "peak rate", "mean error"], rows),
            f"Fitted {loss} {form}, from step {self.first_step:,}. Intervals are 90% ones.",
            f"a = {p.a:.2f} {a}, b = {p.b:.2f} {b}",
            f"Phase: {phase.name}; the margin (a - b)/b is {phase.margin:.2f} {margin}.",
            *filter(None, [phase.next_run]),
        ]

    def record(self) -> dict[str, Any]:
        return {name: value for name, value in self.stored().items() if name != "run_details"}

    def content(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in ("first_step", "scatter", "directions")}
        plain |= {name: getattr(self, name) for name in _OPTIONAL}
        parts = {"parameters": asdict(self.parameters), "phase": asdict(self.phase)}
        # An older release would give the intervals for fresh data.
        plain["format_version"] = 2 if self.epochs else 1
        return parts | plain | file.runs_content(self.runs)

    @classmethod
    def from_content(cls, content: dict[str, Any], warnings: tuple[Caution, ...]) -> Self:
        for name, value in content["parameters"].items():
            check_number(name, value, at_least=0, above=1 if name in ("a", "b") else None)
        parameters = Parameters(**content["parameters"])
        phase: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in content["phase"].items()
        }
        directions = stored_array(content, "directions", -1, len(parameters.vector()))
        fit = cls(
            parameters,
            Phase(**phase),
            file.stored_runs(content),
            int(check_number("first_step", content["first_step"], at_least=0)),
            check_number("scatter", content["scatter"], at_least=0, at_most=100),
            tuple(map(tuple, directions.tolist())),
            warnings=warnings,
            **{name: content[name] for name in _OPTIONAL if name in content},
        )
        for name in ("best_step", "epochs"):
            if getattr(fit, name) is not None:
                check_number(name, getattr(fit, name), at_least=0)
        if fit.prior not in (None, ADAMW, BROAD):
            raise ValueError("its prior is not known")
        if not fit.step_unit.isprintable() or not (fit.loss_kind or "").isprintable():
            raise ValueError("its step_unit or loss_kind is not plain text")
        if not fit.stable or not fit.directions:
            raise ValueError("it lists no stable run, or no directions")
        return fit

    @property
    def _unit(self) -> str:
        return "steps" if self.step_unit == UPDATES else self.step_unit

    @cached_property
    def _vector(self) -> Floats:
        return self.parameters.vector()

    @cached_property
    def _evidence(self) -> Evidence:
        errors = np.array(self.directions), self.scatter, self.prior, self.epochs
        return Evidence(self.parameters, *errors, self.stable, self.stable_lr, self.first_step)
