"""Plan the rest of a run that is under way."""

from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np

from optsched.errors import InputError, check_count, check_number
from optsched.files.results import PathLike
from optsched.forecast import advice
from optsched.forecast.either import judge_for
from optsched.forecast.judges import Judge, TableJudge
from optsched.forecast.planning import assumptions
from optsched.forecast.planning.course import warmup_rows
from optsched.forecast.planning.prediction import interval, vagueness
from optsched.forecast.planning.result import Belief, TableFit
from optsched.forecast.planning.runs import blew_up
from optsched.forecast.prediction import Loss
from optsched.forecast.recommendation import Alternative, compared
from optsched.forecast.result import Fit
from optsched.forecast.search import Candidate, Search
from optsched.forecast.uncertainty import extrapolations
from optsched.logs import Log, read_log
from optsched.schedules import Schedule, warmup_stable_decay
from optsched.schedules.families import DECAYS, Decay
from optsched.schedules.schedule import MAX_STEPS

# The run's standing is judged from the losses in this last share of it.
_RECENT = 0.15
_FAR_OFF = 0.03
# A rate this far below the cap has room to be warmed up again.
_ROOM = 0.9
# A rate this far below the run's peak has nothing left to extend or to cool down.
_SPENT = 0.02
# A cooldown that starts at once takes this share of the steps so far.
_QUICK_COOLDOWN = 0.15


@dataclass(frozen=True)
class Continuation:
    """The best way on from where a run stands.

    Attributes:
        schedule: The whole run. It begins with the rates that have been used already.
        loss: Its forecast final loss.
        start: The step at which the run stands.
        action: Whether the plan is to "extend" the run at its rate, "cool down" from now, or
            "warm up again".
        offset: How far the run's recent losses are above the fit's forecast, as a share. Every
            way on is moved by that much. It is None if the log has no losses.
        lr_max: The highest rate that the plan was allowed.
        alternatives: The plain form of each way on, a short cooldown that ends the run early, and
            the best new runs: one of the whole length, and one as long as the steps that are left.
        warnings: What the advice rests on.
    """

    schedule: Schedule
    loss: Loss
    start: int
    action: str
    offset: float | None
    lr_max: float
    alternatives: tuple[Alternative, ...]
    warnings: tuple[str, ...]


def continue_run(
    fit: Fit | TableFit,
    run: Log | Schedule | PathLike,
    steps: int,
    *,
    rewarmup: int | None = None,
    lr_max: float | None = None,
    parameters: float | None = None,
    batch: float | None = None,
    weight_decay: float | None = None,
) -> Continuation:
    """The best rates for the rest of a run, beside the plain ways on and starting afresh.

    Args:
        fit: A fit to logs or to a table.
        run: The run so far.
        steps: Its updates in all, those taken included.
        rewarmup: The updates of a second warm-up. By default it is as long as the first, up to
            a tenth of the steps that are left.
        lr_max: The highest rate. By default it is the highest that the fitted runs, or this one,
            show to be stable.
        parameters: The model's size, for a fit to a table that varied it.
        batch: Likewise, the batch.
        weight_decay: Likewise, the weight decay.

    Examples:
        ```python
        plan = continue_run(read_fit("fit.json"), "examples/short_cosine.csv", steps=6000)
        print(plan.action)
        ```
    """
    log = Log(run) if isinstance(run, Schedule) else run if isinstance(run, Log) else read_log(run)
    log = _checked(fit, log)
    judge, past = judge_for(fit, log.schedule, parameters, batch, weight_decay)
    steps = check_count("steps", steps, at_most=MAX_STEPS)
    if (left := steps - past.steps) < 2:
        raise InputError(
            f"{log.name} stands at step {past.steps:,}, and `steps` counts those too; "
            f"give at least {past.steps + 2:,}."
        )
    first_warmup = int(past.starts[warmup_rows(past.lr)]) + 1
    if rewarmup is None:
        rewarmup = min(max(first_warmup, left // 100), left // 10)
    warmup = check_count("rewarmup", rewarmup, at_least=0, at_most=left - 1)
    cap = max(_safe_lr(fit, judge), float(past.lr.max()))
    cap = cap if lr_max is None else check_number("lr_max", lr_max, above=0)
    ways, optima = _ways_on(judge, past, left, warmup, cap)
    fresh = {
        "afresh": _afresh(judge, steps, first_warmup, cap),
        "afresh, same cost": _afresh(judge, left, first_warmup, cap),
    }
    whole = [joined(past, way.schedule) for way in (*ways.values(), *optima)]
    belief, offset = standing(judge, log, past, whole, [way.schedule for way in fresh.values()])
    finishing = [i for i, schedule in enumerate(whole) if schedule.steps == steps]
    best = min(finishing, key=lambda i: belief.mean[i])
    alternatives = [
        compared(name, way.settings, whole[i], belief, i, best)
        for i, (name, way) in enumerate(ways.items())
    ] + [
        compared(name, way.settings, way.schedule, belief, i, best)
        for i, (name, way) in enumerate(fresh.items(), len(whole))
    ]
    loss = interval(belief.mean[best], belief.deviation[best])
    notes = _doubts(fit, judge, whole[best], loss, offset)
    action = _action(past, whole[best])
    return Continuation(
        whole[best], loss, past.steps, action, offset, cap, tuple(alternatives), tuple(notes)
    )


def joined(past: Schedule, rest: Schedule) -> Schedule:
    """`past`, then `rest` at the batch that `past` ended with."""
    batch = None
    if past.batch is not None:
        batch = np.append(past.batch, np.full(len(rest.lr), past.batch[-1]))
    return Schedule(
        np.append(past.lr, rest.lr), batch, lengths=np.append(past.lengths, rest.lengths)
    )


def standing(
    judge: Judge, log: Log, past: Schedule, ways_on: list[Schedule], fresh: list[Schedule]
) -> tuple[Belief, float | None]:
    """The final losses of `ways_on` and then of `fresh` runs, once the run so far has been seen.

    Args:
        judge: The fit.
        log: The run so far.
        past: Its schedule, as `judge` takes it.
        ways_on: Schedules that begin with `past`.
        fresh: Schedules of new runs of the same model.

    Returns:
        The belief, and the share by which the recent losses of `log` lie above the forecast.
    """
    belief = judge.belief([*ways_on, *fresh, past])
    seen = np.isfinite(log.losses) & (log.steps >= (1 - _RECENT) * past.steps)
    if not seen.any():
        return Belief(belief.mean[:-1], belief.covariance[:-1, :-1], belief.luck[:-1]), None
    steps = log.steps[seen]
    offset = float(np.median(np.log(log.losses[seen]) - judge.log_curve(past, steps)))
    # The run's own luck so far stays with it. A new run shares only the fit's error.
    kept = np.append(np.ones(len(ways_on)), np.zeros(len(fresh))) * belief.luck[-1]
    across, variance = belief.covariance[-1, :-1] + kept, belief.deviation[-1] ** 2
    shares = np.clip(across / variance, 0, 1)
    covariance = belief.covariance[:-1, :-1] + np.outer(kept, kept) / belief.luck[-1]
    covariance += np.outer(shares, shares * variance - across) - np.outer(across, shares)
    return Belief(belief.mean[:-1] + shares * offset, covariance, belief.luck[:-1]), np.expm1(
        offset
    )


def _checked(fit: Fit | TableFit, log: Log) -> Log:
    if log.step_unit != "updates":
        raise InputError(
            f"{log.name} counts {log.step_unit}, and a plan has a row for each update; "
            "read it with `updates_per_step`."
        )
    if isinstance(fit, Fit):
        advice.check_plan(fit)
        log = advice.with_fitted_loss(fit, log)
    if not log.schedule.lr.max() > 0:
        raise InputError(f"{log.name} has a learning rate of 0 throughout.")
    if (log.losses <= 0).any():
        raise InputError(f"{log.name} has a loss of 0 or less.")
    if len(log.losses) and blew_up(log.losses):
        raise InputError(
            f"{log.name} has diverged; cut it at an earlier checkpoint, and go on from there."
        )
    return log


def _safe_lr(fit: Fit | TableFit, judge: Judge) -> float:
    if isinstance(fit, Fit):
        return fit.stable_lr
    assert isinstance(judge, TableJudge)
    return fit.safe_lr(judge.parameters, judge.batch)


def _ways_on(
    judge: Judge, past: Schedule, left: int, warmup: int, cap: float
) -> tuple[dict[str, Candidate], list[Candidate]]:
    """The plain form of each way on that is open, and the free-form optima, for the steps left."""
    log_loss, now = judge.log_loss(past, 0), min(float(past.lr[-1]), cap)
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
        ways["cool down now"] = _cooldown(judge, past, left, now)
        optima.append(falling.free_form([ways["extend"], ways["cool down now"]]))
        if (quick := max(round(_QUICK_COOLDOWN * past.steps), 2)) < left / 2:
            ways["stop early"] = _cooldown(judge, past, quick, now)
    return ways, optima


def _cooldown(judge: Judge, past: Schedule, steps: int, rate: float) -> Candidate:
    """The best of the usual decays from `rate` to 0 over all of `steps`."""
    decays: tuple[Decay, ...] = get_args(Decay)
    schedules = [warmup_stable_decay(steps, rate, steps, decay=decay) for decay in decays]
    values = judge.belief([joined(past, schedule) for schedule in schedules]).mean
    settings: list[dict[str, Any]] = [{"decay_steps": steps, "decay": decay} for decay in decays]
    return _lowest(list(map(Candidate, settings, schedules, values)))


def _afresh(judge: Judge, steps: int, warmup: int, cap: float) -> Candidate:
    warmup = min(warmup, steps // 5)
    search = Search(judge.log_loss(None, warmup), steps, warmup, cap)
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


def _doubts(
    fit: Fit | TableFit, judge: Judge, whole: Schedule, loss: Loss, offset: float | None
) -> list[str]:
    found = []
    if offset is not None and abs(offset) > _FAR_OFF:
        found.append(
            f"The run's recent losses are {offset:+.0%} from the fit's forecast; check that it has "
            "the fitted runs' model, data and kind of loss."
        )
    if isinstance(fit, Fit):
        plain = extrapolations(fit, whole), advice.plan_doubts(fit, whole, loss.value, loss.high)
        return [*advice.warn(found), *plain[0], *plain[1]]
    assert isinstance(judge, TableJudge)
    found += assumptions.doubts(fit, assumptions.Design(fit.stable), judge.outline(whole).cut())
    return advice.warn([*found, *vagueness(loss)])
