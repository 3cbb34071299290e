"""Plan the rest of a run that is under way."""

from dataclasses import replace
from typing import Any, get_args

import numpy as np

from optsched.cautions import Caution, condensed, warn
from optsched.errors import InputError, check_count, check_number
from optsched.forecast.form import Form
from optsched.forecast.numerics.posterior import Posterior
from optsched.forecast.plans.recommendation import check_plannable, compared, plan_cautions
from optsched.forecast.plans.search import Candidate, Predictor, Search
from optsched.forecast.results.continuation import Continuation
from optsched.forecast.runs.from_logs import RunLike, as_log, comparable, with_losses
from optsched.forecast.runs.run import Run, warmup_rows
from optsched.logs.log import UPDATES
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


@condensed()
def continue_run(
    fit: Form,
    run: RunLike,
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
    check_plannable(fit)
    if (log := as_log(run)).step_unit != UPDATES:
        raise InputError(
            f"{log.name} counts {log.step_unit}, and a plan has a row for each update; "
            "read it with `updates_per_step`."
        )
    log = comparable(log, fit.step_unit, fit.loss_kind)
    so_far = with_losses(fit.run_of(log.schedule, parameters, batch, weight_decay), log)
    if so_far.diverged:
        raise InputError(
            f"{log.name} has diverged; cut it at an earlier checkpoint, and go on from there."
        )
    predictor, past = Predictor.like(fit, so_far), so_far.schedule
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
    cap = max(fit.safe_lr(predictor.parameters, predictor.batch), float(past.lr.max()))
    cap = cap if lr_max is None else check_number("lr_max", lr_max, above=0)
    ways, optima = _ways_on(predictor, past, left, warmup, cap)
    fresh = {
        "afresh": _afresh(predictor, steps, first_warmup, cap),
        "afresh, same cost": _afresh(predictor, left, first_warmup, cap),
    }
    whole = [joined(past, way.schedule) for way in (*ways.values(), *optima)]
    posterior, offset = standing(predictor, so_far, whole, [way.schedule for way in fresh.values()])
    finishing = [i for i, schedule in enumerate(whole) if schedule.steps == steps]
    best = min(finishing, key=lambda i: posterior.mean[i])
    alternatives = [
        compared(name, way.settings, whole[i], posterior, i, best)
        for i, (name, way) in enumerate(ways.items())
    ] + [
        compared(name, way.settings, way.schedule, posterior, i, best)
        for i, (name, way) in enumerate(fresh.items(), len(whole))
    ]
    loss = posterior.losses[best]
    notes = plan_cautions(fit, predictor.run(whole[best]), loss)
    if offset is not None and abs(offset) > _FAR_OFF:
        problem = f"The run's recent losses are {offset:+.0%} from the fit's forecast."
        remedy = "Check that it has the fitted runs' model, data and kind of loss."
        notes.append(Caution("unlike the fitted runs", problem, remedy))
    found = whole[best], loss, past.steps, _action(past, whole[best]), offset, cap
    settings = {name: getattr(predictor, name) for name in fit.columns}
    return Continuation(*found, tuple(alternatives), warn(notes), fit=fit, settings=settings)


def joined(past: Schedule, rest: Schedule) -> Schedule:
    """`past`, then `rest` at the batch that `past` ended with."""
    batch = None
    if past.batch is not None:
        batch = np.append(past.batch, np.full(len(rest.lr), past.batch[-1]))
    return Schedule(
        np.append(past.lr, rest.lr), batch, lengths=np.append(past.lengths, rest.lengths)
    )


def standing(
    predictor: Predictor, so_far: Run, ways_on: list[Schedule], fresh: list[Schedule]
) -> tuple[Posterior, float | None]:
    """The final losses of `ways_on` and then of `fresh` runs, once the run so far has been seen.

    Args:
        predictor: The fit.
        so_far: The run so far.
        ways_on: Schedules that begin with its own.
        fresh: Schedules of new runs of the same model.

    Returns:
        The posterior, and the share by which the recent losses lie above the forecast.
    """
    posterior = predictor.posterior([*ways_on, *fresh, so_far.schedule])
    seen = so_far.loss_steps >= (1 - _RECENT) * so_far.steps
    if not seen.any():
        return Posterior(
            posterior.mean[:-1], posterior.covariance[:-1, :-1], posterior.noise_variance[:-1]
        ), None
    expected = predictor.fit.log_curve(so_far, so_far.loss_steps[seen])
    offset = float(np.median(np.log(so_far.losses[seen]) - expected))
    # The run's own noise so far stays with it. A new run shares only the fit's error.
    kept = np.append(np.ones(len(ways_on)), np.zeros(len(fresh))) * posterior.noise_variance[-1]
    across, variance = posterior.covariance[-1, :-1] + kept, posterior.deviation[-1] ** 2
    shares = np.clip(across / variance, 0, 1)
    covariance = (
        posterior.covariance[:-1, :-1] + np.outer(kept, kept) / posterior.noise_variance[-1]
    )
    covariance += np.outer(shares, shares * variance - across) - np.outer(across, shares)
    return Posterior(
        posterior.mean[:-1] + shares * offset, covariance, posterior.noise_variance[:-1]
    ), np.expm1(offset)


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
