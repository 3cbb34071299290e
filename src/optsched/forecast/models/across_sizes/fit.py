"""A fit to a table of runs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from optsched._released import TableFitNames
from optsched.cautions import Caution, Severity
from optsched.errors import InputError, check_choice, check_number
from optsched.files.display import Grid, Report
from optsched.forecast.counts import show_count
from optsched.forecast.forecaster import Forecaster
from optsched.forecast.form import ACCEPTED_RISK, RATE_REACH, FittedRun
from optsched.forecast.models.across_sizes import file
from optsched.forecast.models.across_sizes.curves import CurveResiduals
from optsched.forecast.models.across_sizes.estimation import Estimate
from optsched.forecast.models.across_sizes.recursion import NAMES, Recursion, log_edge, strains
from optsched.forecast.models.across_sizes.residuals import Points, points_of
from optsched.forecast.models.across_sizes.stability import Stability, judge_stability
from optsched.forecast.numerics.least_squares import slopes
from optsched.forecast.numerics.posterior import Posterior
from optsched.forecast.plans.whole_run import plan_run
from optsched.forecast.results.base import extrapolation, show_times, warnings_record
from optsched.forecast.results.whole_run import RunPlan
from optsched.forecast.runs.blocks import Blocks, Settings
from optsched.forecast.runs.checks import SHARED_COLUMNS
from optsched.forecast.runs.design import in_words
from optsched.forecast.runs.run import Run
from optsched.logs.log import UPDATES
from optsched.schedules import Schedule
from optsched.schedules.grid import landmarks
from optsched.schedules.schedule import Counts, Floats

_NUDGE = 1e-5
_MOST_MARKS = 3000
# An assumption about any other setting moves the loss too little for more than a remark.
_WEIGHTY = {"parameters", "tokens", "batch", "rate"}


@dataclass(frozen=True, eq=False, repr=False)
class TableFit(Forecaster, TableFitNames):
    """What `fit_runs` learnt.

    Attributes:
        runs: What it was fitted to.
        columns: Which of parameters, batch and weight_decay the table gave.
        estimate: The recursion, and the process on what it leaves in final losses.
        curves: What it leaves along curves.
        warnings: What was assumed or overridden in reading the table, and what it leaves unknown.
    """

    KIND = "table_fit"
    SOURCE = "a table of training runs"
    step_unit = UPDATES
    loss_kind = None

    runs: tuple[FittedRun, ...]
    columns: tuple[str, ...]
    estimate: Estimate
    curves: CurveResiduals
    warnings: tuple[Caution, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "first_step", self.curves.first_step)

    def recommend(self, steps: int | None = None, **settings: Any) -> RunPlan:
        """The best whole run. The arguments are those of `plan_run`."""
        return plan_run(self, steps=steps, **settings)

    @cached_property
    def stability(self) -> Stability:
        """Where runs diverge."""
        diverged = [self.margin(run.settings) for run in self.runs if run.diverged]
        return judge_stability(np.array(list(map(self.margin, self.stable))), diverged)

    @property
    def misses(self) -> Floats:
        """The fitted final loss of each stable run, less its true one."""
        residuals, losses = self.estimate.residuals, [run.final_loss for run in self.stable_runs]
        return np.expm1(-residuals.noise * residuals.weights) * np.array(losses)

    def margin(self, run: Settings) -> float:
        """The log of the peak rate of `run`, over the edge of stability for its size and batch."""
        return math.log(run.peak_lr) - self._log_edge(run.parameters, run.batch)

    def risk(self, run: Settings) -> float:
        return self.stability.risk(self.margin(run)) or 0.0

    def safe_lr(self, parameters: float, batch: float) -> float:
        return math.exp(self._log_edge(parameters, batch) + self.stability.safe)

    def least_lr(self, parameters: float, batch: float) -> float:
        return math.exp(self._log_edge(parameters, batch) + self._least_margin) / RATE_REACH

    def setting(self, name: str, given: float | None) -> float:
        if given is None:
            low, high = self.design.ranges[name]
            if high > 1.02 * low:
                raise InputError(f"The fitted runs differ in {name}, so give `{name}`.")
            return super().setting(name, None)
        if name not in self.columns:
            raise InputError(
                f"The fitted table has no column {name}, so the fit can't tell what `{name}` "
                f"{given:g} would change; leave it out, or add the column and fit again."
            )
        if name == "weight_decay":
            return check_number(name, given, at_least=0, at_most=100)
        return check_number(name, given, above=0, at_most=1e15)

    def run_of(
        self,
        schedule: Schedule,
        parameters: float | None = None,
        batch: float | None = None,
        weight_decay: float | None = None,
    ) -> Run:
        if (logged := schedule.batch) is not None:
            is_ramp = logged.min() < logged.max()
            if is_ramp and batch is not None:
                raise InputError("The run's own batch column is a ramp, so leave out `batch`.")
            # A steady logged batch may count sequences, so the option outranks it.
            if not is_ramp and (batch is not None or "batch" not in self.columns):
                schedule = Schedule(schedule.lr, lengths=schedule.lengths)
            else:
                batch = float(logged[-1])
        return super().run_of(schedule, parameters, batch, weight_decay)

    def points(self, runs: Sequence[Settings]) -> Points:
        """`runs` as the process on the residuals sees them."""
        return points_of(runs, strains(self.estimate.vector, self.estimate.typical, runs))

    def log_finals(self, courses: Sequence[Blocks]) -> Floats:
        found, recursion = self.estimate, Recursion(courses, self.estimate.typical)
        correction = found.residuals.correction(self.points([run.settings for run in courses]))
        return recursion.log_losses(found.vector)[0, recursion.finals] + correction

    def posterior(self, runs: Sequence[Run]) -> Posterior:
        return self._posterior([run.blocks for run in runs])

    def log_curve(self, run: Run, steps: Counts) -> Floats:
        blocks, correction, _ = self._along(run, steps)
        shape = Recursion([blocks], self.estimate.typical).log_losses(self.estimate.vector)[0]
        above = _at(steps, blocks, shape - shape[-1] + correction)
        return self.log_finals([run.blocks])[0] + above

    def curve_deviation(self, run: Run, steps: Counts) -> Floats:
        blocks, _, deviation = self._along(run, steps)
        return _at(steps, blocks, np.hypot(deviation, self.posterior([run]).deviation[0]))

    def cautions(self, run: Run) -> list[Caution]:
        settings, found = run.settings, []
        if leans := self.design.leans_on(settings):
            problem = (
                "The forecast leans on an assumption: the fitted runs do not show the effect of "
                f"changing {in_words(leans)}."
            )
            severity = Severity.WARNING if {*leans} & _WEIGHTY else Severity.REMARK
            found.append(Caution("assumption", problem, "Add runs that do.", severity))
        found += self._extrapolation(settings, leans)
        if (risk := self.risk(settings)) > 1.01 * ACCEPTED_RISK:
            odds, severity = (
                ("is likely to", Severity.GRAVE) if risk > 0.5 else ("may", Severity.WARNING)
            )
            problem = (
                f"The run {odds} diverge, as fitted runs did at such a rate for their size and "
                "batch. The forecast holds only if it does not."
            )
            found.append(Caution("untried rate", problem, "Lower the peak.", severity))
        elif self.margin(settings) > self.stability.highest + 0.05:
            problem = (
                "The peak rate is above any seen to be stable, allowing for size and batch, and "
                "the fit cannot tell whether the run will diverge."
            )
            found.append(Caution("untried rate", problem, "Try that peak in a short run."))
        elif settings.peak_lr < self.least_lr(*settings[:2]) / 2 and "rate" not in leans:
            problem = "The forecast extrapolates: the peak rate is far below any that was fitted."
            found.append(Caution("untried rate", problem, "Add a run at that peak."))
        if run.blocks.batch.max() > 1.001 * run.blocks.batch.min():
            problem = (
                "The batch changes during the run, and no real ramp has checked such a forecast."
            )
            found.append(
                Caution("batch ramp", problem, "Try it on a small model.", Severity.REMARK)
            )
        return found

    def report(self) -> Report:
        largest = max(self.stable, key=lambda run: run.compute)
        rows = [[name, *map(show_count, ends)] for name, ends in self._ranges().items()]
        assumed = self.design.assumed and in_words(self.design.assumed)
        return [
            f"Fitted {self.headline()}.",
            Grid(["setting", "from", "to"], rows),
            f"The fitted final losses are missed by {np.abs(self.misses).mean():.2g} on average; "
            "new runs will be missed by more.",
            "At the size and batch of the costliest run, peaks up to "
            f"{self.safe_lr(largest.parameters, largest.batch):.3g} look stable.",
            *[f"The effect of changing {assumed} is assumed, and not measured."] * bool(assumed),
        ]

    def record(self) -> dict[str, Any]:
        return {
            "runs": len(self.runs),
            "diverged": [run.name for run in self.runs if run.diverged],
            "ranges": self._ranges(),
            "assumed": self.design.assumed,
            "mean_error": float(np.abs(self.misses).mean()),
            "parameters": dict(zip(NAMES, self.estimate.vector.tolist(), strict=True)),
        } | warnings_record(self.warnings)

    def content(self) -> dict[str, Any]:
        return {"columns": self.columns} | file.content_of(self.runs, self.estimate, self.curves)

    @classmethod
    def from_content(cls, content: dict[str, Any], warnings: tuple[Caution, ...]) -> Self:
        runs, estimate, curves = file.parts_of(content)
        columns = tuple(check_choice("columns", x, SHARED_COLUMNS) for x in content["columns"])
        return cls(runs, columns, estimate, curves, warnings)

    def _posterior(self, runs: Sequence[Blocks]) -> Posterior:
        found, recursion = self.estimate, Recursion(runs, self.estimate.typical)
        points = self.points([run.settings for run in runs])
        moves = slopes(recursion.log_losses, found.vector, found.directions, _NUDGE)
        covariance = found.residuals.covariance(points, moves[recursion.finals])
        mean = recursion.log_losses(found.vector)[0, recursion.finals]
        mean += found.residuals.correction(points)
        return Posterior(mean, covariance, found.residuals.scales.noise(points))

    def _along(self, run: Run, steps: Counts) -> tuple[Blocks, Floats, Floats]:
        marks = np.unique(np.maximum(steps, 1))
        if len(marks) > _MOST_MARKS:
            marks = marks[landmarks(len(marks), _MOST_MARKS)]
        blocks = run.cut(np.union1d(np.minimum(marks, run.steps), [run.steps]))
        point = self.estimate.residuals.points.pinned(self.points([blocks.settings]))
        return blocks, *self.curves.along(blocks, point)

    def _extrapolation(self, run: Settings, leans: list[str]) -> list[Caution]:
        clauses, furthest = [], 1.0
        for name, (low, high) in self.design.ranges.items():
            value = getattr(run, name)
            if name in leans or low / 1.1 <= value <= 1.1 * high:
                continue
            side, limit = ("above the most", high) if value > high else ("below the least", low)
            clauses.append(f"{in_words([name])} is {side} that was fitted ({show_count(limit)})")
            if name != "weight_decay":
                furthest = max(furthest, times := max(value / limit, limit / value))
                clauses[-1] += f", by {show_times(times)}"
        problem = f"The forecast extrapolates: {'; '.join(clauses)}."
        return [extrapolation(problem, furthest)] * bool(clauses)

    def _ranges(self) -> dict[str, list[float]]:
        names = [*self.columns, *["tokens"] * ("batch" in self.columns), "steps", "peak_lr"]
        values = {name: [getattr(run, name) for run in self.stable] for name in names}
        return {name: [min(each), max(each)] for name, each in values.items()}

    @cached_property
    def _least_margin(self) -> float:
        return min(map(self.margin, self.stable))

    def _log_edge(self, parameters: float, batch: float) -> float:
        return log_edge(self.estimate.vector, self.estimate.typical, parameters, batch)


def _at(steps: Counts, blocks: Blocks, values: Floats) -> Floats:
    """The `values` that belong to the wanted edges of `blocks`, at `steps`."""
    return np.interp(np.log(np.maximum(steps, 1)), np.log(blocks.edges[blocks.at]), values)
