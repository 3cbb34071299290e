"""Plan the rest of a run that is under way."""

from dataclasses import replace
from typing import Any, get_args

import numpy as np

from optsched.cautions import Caution, Severity, condensed, warn
from optsched.errors import InputError, check_count, check_number
from optsched.forecast.form import Form
from optsched.forecast.numerics.posterior import Posterior
from optsched.forecast.numerics.standing import Standing
from optsched.forecast.plans.recommendation import check_plannable, compared, plan_cautions
from optsched.forecast.plans.search import Candidate, Predictor, Search
from optsched.forecast.plans.status import far_off, planned_settings, standing_of
from optsched.forecast.results.continuation import AS_PLANNED, BEST_CHANGE, Continuation
from optsched.forecast.runs.from_logs import RunLike, comparable, with_losses
from optsched.forecast.runs.run import Run, warmup_rows
from optsched.forecast.runs.under_way import joined, own_plan, part, read_under_way
from optsched.logs import LogOptions
from optsched.logs.log import UPDATES
from optsched.schedules import Schedule, warmup_stable_decay
from optsched.schedules.families import DECAYS, Decay
from optsched.schedules.schedule import MAX_STEPS

# A rate this far below the cap has room to be warmed up again.
_ROOM = 0.9
# A rate this far below the run's peak has nothing left to extend or to cool down.
_SPENT = 0.02
# A cooldown that starts at once takes this share of the steps so far.
_QUICK_COOLDOWN = 0.15


@condensed()
def continue_run(
    fit: Form,
    run: RunLike,
    steps: int | None = None,
    *,
    plan: RunLike | None = None,
    rewarmup: int | None = None,
    lr_max: float | None = None,
    parameters: float | None = None,
    batch: float | None = None,
    weight_decay: float | None = None,
    options: LogOptions | None = None,
) -> Continuation:
    """The rates for the rest of a run, beside the plain options and starting afresh.

    The run's own plan stands unless a change beats it by more than the uncertainty. So does its
    present rate, against warming up again.

    Args:
        fit: A fit to logs or to a table.
        run: The run so far.
        steps: Its updates in all, those taken included. By default they are its plan's.
        plan: Its own whole schedule, as for `status`.
        rewarmup: The updates of a second warm-up. By default it is as long as the first, up to
            a tenth of the steps that are left.
        lr_max: The highest rate. By default it is the highest that the fitted runs, or this one,
            show to be stable.
        parameters: The model's size, for a fit to a table that varied it.
        batch: Likewise, the batch.
        weight_decay: Likewise, the weight decay.
        options: How to read its log.

    Examples:
        ```python
        plan = continue_run(read_fit("fit.json"), "examples/short_cosine.csv", steps=6000)
        print(plan.action)
        ```
    """
    check_plannable(fit)
    steps = None if steps is None else check_count("steps", steps, at_most=MAX_STEPS)
    with condensed() as said:
        if (log := read_under_way(run, plan, options)).step_unit != UPDATES:
            raise InputError(
                f"{log.name} counts {log.step_unit}, and a plan has a row for each update; "
                "read it with `updates_per_step`."
            )
        log = comparable(log, fit.step_unit, fit.loss_kind)
        own = own_plan(log, steps)
    given = {"parameters": parameters, "batch": batch, "weight_decay": weight_decay}
    settings = planned_settings(fit, plan) | {k: v for k, v in given.items() if v is not None}
    if own is None and steps is None:
        raise InputError("Give the whole run's length as `steps`, or its own schedule as `plan`.")
    start, steps = log.schedule.steps, own.steps if own else steps or 0
    if steps - start < 2:
        raise InputError(
            f"{log.name} stands at step {start:,}, and `steps` counts those too; "
            f"give at least {start + 2:,}."
        )
    known = part(log.planned, 0, start) if log.planned else log.schedule
    so_far = with_losses(fit.run_of(known, **settings), log)
    if so_far.diverged:
        raise InputError(
            f"{log.name} has diverged; cut it at an earlier checkpoint, and go on from there."
        )
    predictor, past = Predictor.like(fit, so_far), so_far.schedule
    first_warmup, left = int(past.starts[warmup_rows(past.lr)]) + 1, steps - start
    if rewarmup is None:
        rewarmup = min(max(first_warmup, left // 100), left // 10)
    warmup = check_count("rewarmup", rewarmup, at_least=0, at_most=left - 1)
    cap = max(fit.safe_lr(predictor.parameters, predictor.batch), float(past.lr.max()))
    cap = cap if lr_max is None else check_number("lr_max", lr_max, above=0)
    ways, optima = _ways_on(predictor, past, left, warmup, cap)
    if own is not None:
        ways = {AS_PLANNED: Candidate({}, part(own, start, steps), np.nan)} | ways
    fresh = {
        "afresh": _afresh(predictor, steps, first_warmup, cap),
        "afresh, same cost": _afresh(predictor, left, first_warmup, cap),
    }
    whole = [joined(past, way.schedule) for way in (*ways.values(), *optima)]
    schedules = [*whole, *(way.schedule for way in fresh.values())]
    posterior, stands = given_so_far(predictor, so_far, schedules, len(whole))
    lowest, best = _choose(whole, start, posterior, own is not None, stands.drift is not None)
    named = [(name, way.settings, i) for i, (name, way) in enumerate(ways.items())]
    named += [(BEST_CHANGE, {}, lowest)] * (lowest != best and lowest >= len(ways))
    if stands.drift is not None:
        named = [each for each in named if each[0] not in ("warm up again", BEST_CHANGE)]
    named += [(name, way.settings, i) for i, (name, way) in enumerate(fresh.items(), len(whole))]
    alternatives = tuple(
        compared(name, its, schedules[i], posterior, i, best) for name, its, i in named
    )
    action = "carry on" if own is not None and best == 0 else _action(past, whole[best])
    # With no plan, the only forecast that the run can be off is that of its own rates.
    gap = (stands if own else standing_of(fit, so_far, 1, 0)).gap
    loss, offset = posterior.losses[best], gap and float(np.expm1(gap))
    notes = plan_cautions(fit, predictor.run(whole[best]), loss)
    notes += _alarms(stands, so_far.name) or far_off(fit, so_far, offset)
    if action == "warm up again":
        problem = "No real run has checked the forecast for a second warm-up."
        remedy = "Keep the present checkpoint."
        notes.append(Caution("second warm-up", problem, remedy, Severity.REMARK))
    found = whole[best], loss, start, action, offset, cap, alternatives, warn([*said(), *notes])
    settings = {name: getattr(predictor, name) for name in fit.columns}
    drift_since = stands.drift.since if stands.drift else None
    return Continuation(*found, fit=fit, settings=settings, drift_since=drift_since, run=so_far)


def given_so_far(
    predictor: Predictor, so_far: Run, schedules: list[Schedule], continuing: int
) -> tuple[Posterior, Standing]:
    """The final losses under `schedules`, of which the first `continuing` go on from `so_far`.

    The run is judged under the first. Differences between the schedules are as uncertain as before.
    """
    prior = predictor.posterior(schedules)
    run = replace(predictor.run(schedules[0]), loss_steps=so_far.loss_steps, losses=so_far.losses)
    stands = standing_of(predictor.fit, run, prior.deviation[0], prior.noise_variance[0])
    shared = prior.covariance[0, 0]
    kept = np.sqrt(max(stands.deviation**2 - prior.noise_variance[0], 0) / shared) if shared else 1
    shrink = np.eye(len(schedules))
    shrink[:, 0] -= 1 - kept
    # A new run shares the fit's error, and not this run's drift.
    own = (stands.drift.rise if stands.drift else 0) * (np.arange(len(schedules)) >= continuing)
    covariance = shrink @ prior.covariance @ shrink.T
    return Posterior(prior.mean + stands.shift - own, covariance, prior.noise_variance), stands


def _choose(
    whole: list[Schedule], start: int, posterior: Posterior, has_plan: bool, is_drifting: bool
) -> tuple[int, int]:
    """Which of `whole` ends lowest, and which to advise. A plan is the first of them."""
    steps, now = max(each.steps for each in whole), whole[0].lr_at(start - 1)
    ranked = [int(i) for i in np.argsort(posterior.mean[: len(whole)]) if whole[i].steps == steps]
    calm = [i for i in ranked if whole[i].lr[whole[i].starts >= start].max() <= now / _ROOM]
    best = 0 if has_plan else (calm or ranked)[0]
    # The fit does not describe a drifting run, so it is no ground for a change.
    for challenger in [] if is_drifting else [*calm[:1], ranked[0]]:
        if posterior.gap(best, challenger).low > 0:
            best = challenger
    return ranked[0], best


def _alarms(stands: Standing, name: str) -> list[Caution]:
    if stands.drift is None:
        return []
    problem = (
        f"{name} is drifting: since step {stands.drift.since:,} its loss has risen "
        f"{np.expm1(stands.drift.rise):.1%} above the course that it was on."
    )
    remedy = "Find what changed then, before you change its schedule."
    return [Caution("drift", problem, remedy, Severity.GRAVE, name)]


def _ways_on(
    predictor: Predictor, past: Schedule, left: int, warmup: int, cap: float
) -> tuple[dict[str, Candidate], list[Candidate]]:
    """The plain form of each way on that is open, and the free-form optima, for the steps left."""
    log_loss, now = predictor.log_loss(predictor.run(past), 0), min(float(past.lr[-1]), cap)
    ways, optima = {}, []
    if now < _ROOM * cap:
        rising = Search(log_loss, left, warmup, cap, start_lr=now)
        again = _lowest([rising.best_of("wsd", decay=decay) for decay in DECAYS])
        if again.settings["peak"] > now / _ROOM:
            ways["warm up again"] = again
            optima.append(rising.free_form([again]))
    if now > _SPENT * past.lr.max() or not ways:
        falling = Search(log_loss, left, 0, now)
        ways["extend"] = _lowest([falling.best_of("wsd", decay=decay) for decay in DECAYS])
        ways["cool down now"] = _cooldown(predictor, past, left, now)
        optima.append(falling.free_form([ways["extend"], ways["cool down now"]]))
        if (quick := max(round(_QUICK_COOLDOWN * past.steps), 2)) < left / 2:
            ways["stop early"] = _cooldown(predictor, past, quick, now)
    return ways, optima


def _cooldown(predictor: Predictor, past: Schedule, steps: int, rate: float) -> Candidate:
    """The best of the usual decays from `rate` to 0 over all of `steps`."""
    decays: tuple[Decay, ...] = get_args(Decay)
    schedules = [warmup_stable_decay(steps, rate, steps, decay=decay) for decay in decays]
    values = predictor.posterior([joined(past, schedule) for schedule in schedules]).mean
    settings: list[dict[str, Any]] = [{"decay_steps": steps, "decay": decay} for decay in decays]
    return _lowest(list(map(Candidate, settings, schedules, values)))


def _afresh(predictor: Predictor, steps: int, warmup: int, cap: float) -> Candidate:
    warmup = min(warmup, steps // 5)
    search = Search(predictor.log_loss(None, warmup), steps, warmup, cap)
    best = search.free_form([search.best_of("linear"), search.best_of("wsd")])
    return replace(best, settings={"steps": steps, "peak": float(best.schedule.lr.max())})


def _lowest(candidates: list[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.value)


def _action(past: Schedule, whole: Schedule) -> str:
    now, rest = past.lr[-1], whole.lr[whole.starts >= past.steps]
    if rest.max() > now / _ROOM:
        return "warm up again"
    soon = past.steps + (whole.steps - past.steps) // 5
    return "extend" if whole.lr_at(soon) > _ROOM * now else "cool down"
