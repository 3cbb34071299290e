"""What users get from a solver, and the one place where its status is decided."""

import math
import time
import warnings
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from optsched.control.candidate import Candidate, Cause, Doubt
from optsched.control.tolerances import NOTABLE_GAP
from optsched.errors import ConvergenceError, SolverWarning
from optsched.files.phrases import describe_excess
from optsched.model.dynamics import Controls
from optsched.model.evaluation import AFFORDABLE, Method, evaluate_within
from optsched.model.model import Model
from optsched.model.precision import NEGLIGIBLE
from optsched.schedules.schedule import Schedule

Status = Literal["optimal", "restricted", "approximate", "unconverged"]

# Families are scored several at a time, so each gets this share of the work of an exact score.
# Past it, a compressed spectrum gives the same loss to nine digits.
_FAMILY_SHARE = 0.3


@dataclass(frozen=True)
class Solution:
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

    def __repr__(self) -> str:
        gap = "None" if self.optimality_gap is None else f"{self.optimality_gap:.2g}"
        lines = [
            f"excess_loss={self.excess_loss:.6e}, status={self.status!r}, optimality_gap={gap}",
            f"method={self.method!r}, iterations={self.iterations}, seconds={self.seconds:.3g}",
            f"schedule={self.schedule!r}",
        ]
        lines += [
            f"{name}={value!r}"
            for name, value in (("parameters", self.parameters), ("warnings", self.warnings))
            if value
        ]
        return "Solution(\n" + "".join(f"    {line},\n" for line in lines) + ")"


def schedule_of(controls: Controls, *, with_batch: bool) -> Schedule:
    """`controls` as a checked schedule, which sets its own batches if `with_batch`."""
    batch = np.round(1 / controls.inverse_batch) if with_batch else None
    return Schedule(controls.lr, batch, controls.beta, lengths=controls.lengths)


def conclude(
    candidate: Candidate,
    schedule: Schedule,
    model: Model,
    *,
    began: float,
    strict: bool = True,
    parameters: dict[str, float] | None = None,
) -> Solution:
    """Score a schedule independently of the solver's own arithmetic, and give it its status.

    Args:
        candidate: What the solver found.
        schedule: The same, as it will be written.
        model: The learning problem.
        began: The `time.perf_counter` at which the solve began.
        strict: Whether an unfinished search is an error.
        parameters: The settings, if the schedule is a family's.
    """
    converged = not candidate.has(Cause.UNFINISHED)
    if strict and not converged:
        raise ConvergenceError(
            f"The solver ({candidate.method}) did not converge in "
            f"{candidate.iterations} iterations, so there is no result."
        )
    budget = AFFORDABLE if parameters is None else _FAMILY_SHARE * AFFORDABLE
    score = evaluate_within(schedule, model, budget)
    doubts = candidate.doubts if score.excess_loss > 0 else ()  # Nothing is below a loss of 0.
    misjudged = abs(math.log(score.excess_loss + NEGLIGIBLE) - candidate.log_loss)
    if parameters is None and score.excess_loss > 0 and misjudged > NOTABLE_GAP:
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
    )


def announce(solution: Solution) -> Solution:
    """Raise the warnings of `solution` at the user's call of a public function, and return it."""
    for message in solution.warnings:
        warnings.warn(message, SolverWarning, stacklevel=3)
    return solution
