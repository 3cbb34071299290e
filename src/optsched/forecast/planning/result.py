"""A fit to a table of runs, and the forecasts of final losses that all else is built on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optsched.errors import InputError, check_number
from optsched.forecast.planning.course import Course, Settings
from optsched.forecast.planning.curves import CurveResiduals
from optsched.forecast.planning.estimation import Estimate
from optsched.forecast.planning.recursion import Stack, log_edge, strains
from optsched.forecast.planning.residuals import Points, points_of
from optsched.forecast.planning.stability import Stability, judge_stability
from optsched.schedules.schedule import Floats

_NUDGE = 1e-5
_RATE_REACH = 1.5


@dataclass(frozen=True)
class TableRun:
    """One row of the fitted table.

    Attributes:
        name: Its log, or its line where it has none.
        settings: Its size, batch, length and schedule.
        final_loss: Its last loss, or None if it diverged.
    """

    name: str
    settings: Settings
    final_loss: float | None


@dataclass(frozen=True)
class Belief:
    """What a fit expects of the logs of some runs' final losses.

    Attributes:
        mean: The forecast for each run.
        covariance: How the forecasts' errors go together.
        luck: The variance that each run adds by itself, as from its seed.
    """

    mean: Floats
    covariance: Floats
    luck: Floats

    @property
    def deviation(self) -> Floats:
        """The standard deviation of each run's log loss."""
        return np.sqrt(np.diag(self.covariance).clip(min=0) + self.luck)

    def gap_deviation(self, best: int) -> Floats:
        """The standard deviation of each run's log loss less that of run number `best`."""
        own = np.diag(self.covariance)
        shared = (own + own[best] - 2 * self.covariance[best]).clip(min=0)
        return np.sqrt(shared + self.luck + self.luck[best])


@dataclass(frozen=True, eq=False)
class TableFit:
    """What `fit_runs` learnt.

    Attributes:
        runs: What it was fitted to.
        columns: Which of parameters, batch and weight_decay the table gave.
        estimate: The recursion, and the process on what it leaves in final losses.
        curves: What it leaves along curves.
        warnings: What was assumed or overridden in reading the table, and what it leaves unknown.
    """

    runs: tuple[TableRun, ...]
    columns: tuple[str, ...]
    estimate: Estimate
    curves: CurveResiduals
    warnings: tuple[str, ...]

    @cached_property
    def stable(self) -> list[Settings]:
        """The settings of the runs that did not diverge."""
        return [run.settings for run in self.runs if run.final_loss is not None]

    @cached_property
    def stability(self) -> Stability:
        """Where runs diverge."""
        diverged = [self.margin(run.settings) for run in self.runs if run.final_loss is None]
        return judge_stability(np.array(list(map(self.margin, self.stable))), diverged)

    @property
    def misses(self) -> Floats:
        """The fitted final loss of each stable run, less its true one."""
        residuals = self.estimate.residuals
        losses = [run.final_loss for run in self.runs if run.final_loss is not None]
        return np.expm1(-residuals.noise * residuals.weights) * losses

    def margin(self, run: Settings) -> float:
        """The log of the peak rate of `run`, over the edge of stability for its size and batch."""
        return math.log(run.peak_lr) - self._log_edge(run.parameters, run.batch)

    def safe_lr(self, parameters: float, batch: float) -> float:
        """The highest peak that the fitted runs show to be safe, moved to this size and batch."""
        return math.exp(self._log_edge(parameters, batch) + self.stability.safe)

    def least_lr(self, parameters: float, batch: float) -> float:
        """The lowest peak that the fitted runs speak for, moved to this size and batch."""
        return math.exp(self._log_edge(parameters, batch) + self._least_margin) / _RATE_REACH

    def setting(self, name: str, given: float | None) -> float:
        """The parameters, batch or weight_decay (`name`) of a new run: `given`, or the table's.

        Raises:
            InputError: If the table varied it and none is given, or if the table didn't state it.
        """
        values = [getattr(run, name) for run in self.stable]
        if given is None:
            if max(values) > 1.02 * min(values):
                raise InputError(f"The fitted runs differ in {name}, so give `{name}`.")
            return float(np.median(values))
        if name not in self.columns:
            raise InputError(
                f"The fitted table has no column {name}, so the fit can't tell what `{name}` "
                f"{given:g} would change; leave it out, or add the column and fit again."
            )
        if name == "weight_decay":
            return check_number(name, given, at_least=0, at_most=100)
        return check_number(name, given, above=0, at_most=1e15)

    def points(self, runs: Sequence[Settings]) -> Points:
        """`runs` as the process on the residuals sees them."""
        return points_of(runs, strains(self.estimate.vector, self.estimate.typical, runs))

    def log_finals(self, courses: Sequence[Course]) -> Floats:
        """The forecast log of the final loss of each of `courses`."""
        found, stack = self.estimate, Stack(courses, self.estimate.typical)
        points = self.points([course.settings for course in courses])
        return stack.log_losses(found.vector)[0, stack.finals] + found.residuals.correction(points)

    def belief(self, courses: Sequence[Course]) -> Belief:
        """The same forecasts for `courses`, with their errors."""
        found, stack = self.estimate, Stack(courses, self.estimate.typical)
        points = self.points([course.settings for course in courses])
        vectors = np.vstack([found.vector, found.vector + _NUDGE * found.directions])
        centre, *moved = stack.log_losses(vectors)[:, stack.finals]
        slopes = (np.array(moved) - centre).T / _NUDGE
        return Belief(
            centre + found.residuals.correction(points),
            found.residuals.covariance(points, slopes),
            found.residuals.scales.noise(points),
        )

    @cached_property
    def _least_margin(self) -> float:
        return min(map(self.margin, self.stable))

    def _log_edge(self, parameters: float, batch: float) -> float:
        return log_edge(self.estimate.vector, self.estimate.typical, parameters, batch)
