"""The schedule with the lowest forecast loss, beside the best of the usual families."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from optsched.errors import InputError, check_count, check_number
from optsched.forecast import advice
from optsched.forecast.judges import Judge, LogsJudge
from optsched.forecast.planning.prediction import interval
from optsched.forecast.planning.result import Belief, TableFit
from optsched.forecast.prediction import Loss
from optsched.forecast.result import Fit, Z
from optsched.forecast.search import Candidate, Search
from optsched.forecast.uncertainty import extrapolations
from optsched.schedules import Schedule
from optsched.schedules.schedule import MAX_STEPS


@dataclass(frozen=True)
class Alternative:
    """A rival to the recommended schedule.

    Attributes:
        name: Its family, or the way in which it continues a run.
        settings: For a family, the arguments of its function in `optsched.schedules`.
        schedule: Its rates.
        loss: Its forecast final loss.
        gap: That less the recommended schedule's.
        distinguishable: Whether the gap exceeds the uncertainty: its 90% interval lies above 0.
    """

    name: str
    settings: dict[str, Any]
    schedule: Schedule
    loss: Loss
    gap: Loss
    distinguishable: bool


@dataclass(frozen=True)
class Recommendation:
    """The best schedule for a run.

    Attributes:
        schedule: Its rates.
        loss: Its forecast final loss.
        warmup: The updates of its linear warm-up.
        lr_max: The highest rate that it was allowed.
        alternatives: The best cosine, linear and WSD schedules.
        warnings: What the advice rests on.
    """

    schedule: Schedule
    loss: Loss
    warmup: int
    lr_max: float
    alternatives: tuple[Alternative, ...]
    warnings: tuple[str, ...]


def recommend(
    fit: Fit | TableFit, steps: int, *, warmup: int | None = None, lr_max: float | None = None
) -> Recommendation:
    """The best schedule that warms up linearly and then never rises.

    Args:
        fit: A fit to logs. For a fit to a table, call `plan_run`.
        steps: The run's updates, warm-up included.
        warmup: The updates of the warm-up. By default it is the fitted runs', up to a fifth of
            `steps`.
        lr_max: The highest rate. By default it is the highest seen to be stable.

    Examples:
        ```python
        plan = recommend(fit(["examples/short_cosine.csv", "examples/short_wsd.csv"]), 8000)
        write_schedule(plan.schedule, "plan.csv")
        ```
    """
    if isinstance(fit, TableFit):
        raise InputError("A fit to a table plans the batch too; call plan_run with it.")
    advice.check_plan(fit)
    steps = check_count("steps", steps, at_least=2, at_most=MAX_STEPS)
    notes: list[str] = []
    if warmup is None:
        warmup, notes = advice.usual_warmup(fit, steps)
    warmup = check_count("warmup", warmup, at_least=0, at_most=steps - 1)
    cap = fit.stable_lr if lr_max is None else check_number("lr_max", lr_max, above=0)
    judge = LogsJudge(fit)
    search = Search(judge.log_loss(None, warmup), steps, warmup, cap)
    best, loss, alternatives = best_schedule(judge, search, search.usual_families())
    notes += [*extrapolations(fit, best), *advice.plan_doubts(fit, best, loss.value, loss.high)]
    return Recommendation(best, loss, warmup, cap, alternatives, tuple(notes))


def best_schedule(
    judge: Judge, search: Search, rivals: dict[str, Candidate]
) -> tuple[Schedule, Loss, tuple[Alternative, ...]]:
    """What `search` finds best under `judge`, its loss, and how the `rivals` compare."""
    tuned = list(rivals.values())
    schedules = [candidate.schedule for candidate in (*tuned, search.free_form(tuned))]
    belief = judge.belief(schedules)
    # A family's corner can fall between two knots, and win by a hair.
    best = int(np.argmin(belief.mean))
    alternatives = tuple(
        compared(name, rival.settings, rival.schedule, belief, i, best)
        for i, (name, rival) in enumerate(rivals.items())
    )
    return schedules[best], interval(belief.mean[best], belief.deviation[best]), alternatives


def compared(
    name: str, settings: dict[str, Any], schedule: Schedule, belief: Belief, index: int, best: int
) -> Alternative:
    """The rival with this `name`, `settings` and `schedule`: run `index` of `belief`, by `best`."""
    loss = interval(belief.mean[index], belief.deviation[index])
    gap = gap_to(belief, index, best)
    return Alternative(name, settings, schedule, loss, gap, gap.low > 0)


def gap_to(belief: Belief, index: int, best: int) -> Loss:
    """The loss of run `index` of `belief`, less that of run `best`."""
    loss, lowest = np.exp(belief.mean[[index, best]]).tolist()
    width = Z * loss * float(belief.gap_deviation(best)[index])
    return Loss(loss - lowest, loss - lowest - width, loss - lowest + width)
