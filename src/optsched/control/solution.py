"""What users get from a solver, and the one place where its status is decided."""

import math
import time
import warnings
from dataclasses import dataclass, field
from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from optsched.control.candidate import Candidate, Cause, Doubt
from optsched.control.tolerances import NOTABLE_GAP
from optsched.errors import ConvergenceError, SolverWarning, require_extra
from optsched.files.display import Grid, Report, Shown, data_frame
from optsched.files.phrases import describe_excess
from optsched.files.results import PathLike
from optsched.model.dynamics import Controls, Objective
from optsched.model.evaluation import AFFORDABLE, Method, evaluate_within, loss_curve
from optsched.model.model import Model, describe
from optsched.model.precision import NEGLIGIBLE
from optsched.schedules.file import file_columns, write_schedule
from optsched.schedules.schedule import Schedule

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Status = Literal["optimal", "restricted", "approximate", "unconverged"]

# Families are scored several at a time, so each gets this share of the work of an exact score.
# Past it, a compressed spectrum gives the same loss to nine digits.
_FAMILY_SHARE = 0.3


@dataclass(frozen=True, repr=False)
class Solution(Shown):
    """A schedule, its loss, and how far the solver vouches for it.

    Attributes:
        schedule: The schedule that was found.
        excess_loss: Its L_T − σ², by `evaluate`.
        converged: Whether the search came to rest. `status` says how good that resting place is.
        method: How the schedule was found, in words.
        evaluation: How its loss was computed; see `Evaluation`.
        error_estimate: The relative error of that loss.
        optimality_gap: An estimate of how far, relatively, the loss is above that of the best
            schedule nearby with a control for each step. None if the search was restricted on
            purpose, to a family or to smooth schedules.
        iterations: Those of all the searches together.
        seconds: The time of the solve by the clock, without imports.
        parameters: A family's settings, as its function in `optsched.schedules` takes them.
        status: "optimal" if the gap is at most 0.1%; "restricted" for the best that was found in
            a family or among smooth schedules; "approximate" if more than 0.1% may remain in
            either case; or "unconverged". The problem is not convex, so "optimal" means the
            best of the local optima that were found.
        warnings: What the user should know, in sentences. Each is also a `SolverWarning`.
        model: The learning problem that was solved.
        objective: The weighted sum of excess losses, if `solve` was given an `objective`. The gap
            is then of that.
    """

    schedule: Schedule
    excess_loss: float
    converged: bool
    method: str
    evaluation: Method
    error_estimate: float
    optimality_gap: float | None
    iterations: int
    seconds: float
    parameters: dict[str, float] = field(default_factory=dict)
    status: Status = "optimal"
    warnings: tuple[str, ...] = ()
    model: Model | None = field(default=None, compare=False)
    objective: float | None = None

    def headline(self) -> str:
        """The length, the loss and the status."""
        return f"{self.schedule.steps:,} steps, excess loss {self.excess_loss:.6e}, {self.status}"

    def report(self) -> Report:
        """The schedule, how it was found, and any warnings."""
        gap = "" if self.optimality_gap is None else f", with a gap of {self.optimality_gap:.2g}"
        rows = [
            ("schedule", repr(self.schedule).removeprefix("Schedule(").removesuffix(")")),
            ("excess loss", f"{self.excess_loss:.6e}"),
            *[("objective", f"{self.objective or 0:.6e}")] * (self.objective is not None),
            ("status", self.status + gap),
            ("solved", f"{self.method}, in {self.seconds:.3g} s"),
            *((name, f"{value:.6g}") for name, value in self.parameters.items()),
        ]
        return [Grid((), rows), *(f"Warning: {message}" for message in self.warnings)]

    def facts(self) -> dict[str, Any]:
        """How the solve went, fit for JSON."""
        return {k: v for k, v in vars(self).items() if k not in ("schedule", "parameters", "model")}

    def to_frame(self) -> "pd.DataFrame":
        """The schedule as a pandas frame, with the columns of its file."""
        return data_frame(file_columns(self.schedule))

    def plot(self) -> "Figure":
        """A matplotlib figure of the schedule's columns, and of the loss along the run."""
        require_extra("matplotlib", "plot", "plot()")
        # Imported by name, or a change of style would make the workflow solve everything again.
        figures = import_module("optsched.figures.solution")
        curve = None if self.model is None else loss_curve(self.schedule, self.model)
        return figures.draw_run(self.schedule, curve)

    def save(self, path: PathLike) -> None:
        """Write the schedule's file, and beside it the model and these results.

        Args:
            path: Where to write the CSV. The rest goes to PATH.json.
        """
        model = {} if self.model is None else describe(self.model)
        write_schedule(self.schedule, path, {**model, **self.parameters, "result": self.facts()})


def schedule_of(controls: Controls, *, with_batch: bool) -> Schedule:
    """`controls` as a checked schedule, which sets its own batches if `with_batch`."""
    batch = np.round(1 / controls.inverse_batch) if with_batch else None
    columns = controls.columns
    if controls.average_weight is not None:
        columns["average_weight"] = controls.average_weight / (
            controls.average_weight @ controls.lengths
        )
    return Schedule(batch=batch, lengths=controls.lengths, **columns)


def conclude(
    candidate: Candidate,
    schedule: Schedule,
    model: Model,
    *,
    began: float,
    strict: bool = True,
    parameters: dict[str, float] | None = None,
    objective: Objective | None = None,
) -> Solution:
    """Score a schedule independently of the solver's own arithmetic, and give it its status.

    Args:
        candidate: What the solver found.
        schedule: The same, as it will be written.
        model: The learning problem.
        began: The `time.perf_counter` at which the solve began.
        strict: Whether an unfinished search is an error.
        parameters: The settings, if the schedule is a family's.
        objective: What was minimised, if that was not the final loss.
    """
    converged = not candidate.has(Cause.UNFINISHED)
    if strict and not converged:
        raise ConvergenceError(
            f"The solver ({candidate.method}) did not converge in "
            f"{candidate.iterations} iterations, so there is no result."
        )
    budget = AFFORDABLE if parameters is None else _FAMILY_SHARE * AFFORDABLE
    score = evaluate_within(schedule, model, budget)
    reached = score.excess_loss
    if objective is not None:
        reached = float(
            loss_curve(schedule, model).excess_loss[objective.steps] @ objective.weights
        )
    doubts = candidate.doubts if reached > 0 else ()  # Nothing is below a loss of 0.
    misjudged = abs(math.log(reached + NEGLIGIBLE) - candidate.log_loss)
    if parameters is None and reached > 0 and misjudged > NOTABLE_GAP:
        doubts += (Doubt(Cause.APPROXIMATE_LOSS, misjudged),)
    gap = math.expm1(min(sum(doubt.size for doubt in doubts), -math.log(NEGLIGIBLE)))
    restricted = candidate.has(Cause.RESTRICTED)

    status: Status = "restricted" if restricted else "optimal"
    notes: tuple[str, ...] = ()
    if not converged:
        status = "unconverged"
    elif gap > NOTABLE_GAP:
        status, cause = "approximate", max(doubts, key=lambda doubt: doubt.size).cause
        notes = (f"The loss may be {describe_excess(gap)} the optimum: {cause.value}.",)
    return Solution(
        schedule,
        score.excess_loss,
        converged,
        candidate.method,
        score.method,
        score.error_estimate,
        None if restricted else gap,
        candidate.iterations,
        time.perf_counter() - began,
        parameters or {},
        status,
        notes,
        model,
        None if objective is None else reached,
    )


def announce(solution: Solution) -> Solution:
    """Raise the warnings of `solution` at the user's call of a public function, and return it."""
    for message in solution.warnings:
        warnings.warn(message, SolverWarning, stacklevel=3)
    return solution
