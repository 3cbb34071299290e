"""The schedule with the lowest forecast loss, beside the best of the usual families."""

from typing import Any

import numpy as np

from optsched.cautions import Caution, Severity, warn
from optsched.errors import InputError, check_count, check_number
from optsched.forecast.form import Form
from optsched.forecast.numerics.posterior import Loss, Posterior
from optsched.forecast.plans.search import Candidate, Predictor, Search
from optsched.forecast.results.base import vagueness
from optsched.forecast.results.plan import Alternative, Recommendation
from optsched.forecast.runs.checks import SHARED_COLUMNS
from optsched.forecast.runs.from_logs import NOT_UPDATES
from optsched.forecast.runs.run import Run
from optsched.schedules import Schedule
from optsched.schedules.schedule import MAX_STEPS


def plan_schedule(
    fit: Form, steps: int, warmup: int | None, lr_max: float | None
) -> Recommendation:
    """The best schedule for a run like those of `fit`. The arguments are those of `recommend`."""
    check_plannable(fit)
    steps = check_count("steps", steps, at_least=2, at_most=MAX_STEPS)
    notes = []
    if warmup is None:
        warmup = min(fit.design.warmup, steps // 5)
        notes = cut_warmup(fit.design.warmup, warmup)
    warmup = check_count("warmup", warmup, at_least=0, at_most=steps - 1)
    predictor = Predictor(fit, *(fit.setting(name, None) for name in SHARED_COLUMNS))
    cap = fit.safe_lr(predictor.parameters, predictor.batch)
    cap = cap if lr_max is None else check_number("lr_max", lr_max, above=0)
    search = Search(predictor.log_loss(None, warmup), steps, warmup, cap)
    best, loss, alternatives = best_schedule(predictor, search, search.usual_families())
    notes += plan_cautions(fit, predictor.run(best), loss)
    return Recommendation(best, loss, warmup, cap, alternatives, warn(notes), fit=fit)


def best_schedule(
    predictor: Predictor, search: Search, rivals: dict[str, Candidate]
) -> tuple[Schedule, Loss, tuple[Alternative, ...]]:
    """What `search` finds best under `predictor`, its loss, and how the `rivals` compare."""
    tuned = list(rivals.values())
    schedules = [candidate.schedule for candidate in (*tuned, search.free_form(tuned))]
    posterior = predictor.posterior(schedules)
    # A family's corner can fall between two knots, and win by a hair.
    best = int(np.argmin(posterior.mean))
    alternatives = tuple(
        compared(name, rival.settings, rival.schedule, posterior, i, best)
        for i, (name, rival) in enumerate(rivals.items())
    )
    return schedules[best], posterior.losses[best], alternatives


def compared(
    name: str, settings: dict[str, Any], schedule: Schedule, posterior: Posterior, i: int, best: int
) -> Alternative:
    """The rival with this `name`, `settings` and `schedule`: run `i` of `posterior`, by `best`."""
    gap = posterior.gap(i, best)
    return Alternative(name, settings, schedule, posterior.losses[i], gap, gap.low > 0)


def check_plannable(fit: Form) -> None:
    """Refuse to plan from a fit whose steps an adapter would wrongly take for updates."""
    if fit.step_unit in NOT_UPDATES:
        raise InputError(
            f"The fit counts {fit.step_unit}, and a plan has a row for each update; "
            "run fit again with `updates_per_step`, and then give `steps` in updates."
        )


def plan_cautions(fit: Form, run: Run, loss: Loss) -> list[Caution]:
    """All that the plan `run`, with this forecast `loss`, rests on."""
    return [*fit.cautions(run), *fit.plan_cautions(run), *vagueness(loss)]


def cut_warmup(usual: int, planned: int) -> list[Caution]:
    """The remark that the fitted runs' `usual` warm-up was cut to the `planned` one, if it was."""
    problem = (
        f"The fitted runs warm up for {usual:,} steps. That is cut to {planned:,}, a fifth of the "
        "plan."
    )
    remedy = "Give another length with `warmup`."
    return [Caution("short warm-up", problem, remedy, Severity.REMARK)] * (planned < usual)
