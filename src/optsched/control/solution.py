"""What solvers return."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from optsched.errors import ConvergenceError
from optsched.model.dynamics import Controls
from optsched.model.evaluation import evaluate
from optsched.model.model import Model
from optsched.schedules.schedule import Schedule


@dataclass(frozen=True)
class Solution:
    """A schedule and its `excess_loss`, L_T − σ².

    `method` says how the schedule was found, and `evaluation` how its loss was (see
    `Evaluation`). `error_estimate` is the relative error of that loss. `optimality_gap`
    estimates how much lower, relatively, one control a step would reach; it is None where the
    schedule was restricted on purpose (a family, or smooth). `parameters` are a family's.
    """

    schedule: Schedule
    excess_loss: float
    converged: bool
    method: str
    evaluation: str
    error_estimate: float
    optimality_gap: float | None
    iterations: int
    seconds: float
    parameters: dict[str, float] = field(default_factory=dict)


class Candidate(NamedTuple):
    """A solver's answer. `value` is the log of the loss, as that solver computed it."""

    controls: Controls
    value: float
    converged: bool
    iterations: int
    method: str
    gap: float | None = None


def best(*candidates: Candidate) -> Candidate:
    """The lowest loss. A converged candidate wins a near tie."""
    winner = min(candidates, key=lambda c: c.value - 1e-7 * c.converged)
    return winner._replace(iterations=sum(c.iterations for c in candidates))


def schedule_of(controls: Controls, *, with_batch: bool) -> Schedule:
    batch = np.round(1 / controls.inverse_batch) if with_batch else None
    return Schedule(controls.lr, batch, controls.beta, lengths=controls.lengths)


def conclude(candidate: Candidate, schedule: Schedule, model: Model, *, strict: bool) -> Solution:
    """Score the schedule as it will be written, independently of the solver's own arithmetic."""
    if strict and not candidate.converged:
        raise ConvergenceError(
            f"The solver ({candidate.method}) did not converge in "
            f"{candidate.iterations} iterations, so there is no result."
        )
    score = evaluate(schedule, model)
    return Solution(
        schedule,
        score.excess_loss,
        bool(candidate.converged),
        candidate.method,
        score.method,
        score.error_estimate,
        candidate.gap,
        candidate.iterations,
        seconds=0.0,
    )
