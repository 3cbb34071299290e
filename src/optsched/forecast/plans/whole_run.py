"""Recommend a whole run: its peak rate, batch, weight decay and schedule."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from optsched.cautions import warn
from optsched.errors import check_count, check_number
from optsched.forecast.form import Form
from optsched.forecast.numerics.posterior import Posterior, Z
from optsched.forecast.plans.recommendation import best_schedule, check_plannable, plan_cautions
from optsched.forecast.plans.search import LogLoss, Predictor, Search
from optsched.forecast.plans.space import Choice, Space, space_of
from optsched.forecast.results.whole_run import BatchOption, Range, RunPlan, Trend
from optsched.schedules import Schedule, warmup_stable_decay
from optsched.schedules.schedule import Floats

_COOLDOWNS = (0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1.0)
_RATE_FACTORS = 2 ** np.linspace(-4, 3, 57)
_TREND_FACTORS = (1 / 8, 1 / 4, 1 / 2, 1, 2)


@dataclass(frozen=True, eq=False)
class Landscape:
    """The forecast final loss under a cosine decay, over peak rate and batch.

    Attributes:
        rates: The peak rates.
        batches: The batches.
        losses: A row for each batch, and a column for each rate.
        safe_lr: The highest safe peak at each batch.
    """

    rates: Floats
    batches: Floats
    losses: Floats
    safe_lr: Floats


def plan_run(
    fit: Form,
    parameters: float | None = None,
    tokens: float | None = None,
    *,
    batch: float | None = None,
    steps: int | None = None,
    weight_decay: float | None = None,
    warmup: int | None = None,
    lr_max: float | None = None,
) -> RunPlan:
    """The peak rate, batch, schedule and weight decay with the lowest forecast loss.

    A setting that the table did not vary is kept as the table had it, and the others stay within
    reach of the fitted runs.

    Args:
        fit: A fit. To plan more than the schedule, it must be one to a table of runs.
        parameters: The model's size. It is needed if the table varied it.
        tokens: The budget, in the unit of the table's batch.
        batch: A fixed batch.
        steps: A fixed number of updates. With `tokens` it fixes the batch.
        weight_decay: A fixed weight decay.
        warmup: The updates of the warm-up. By default it is the fitted runs', up to a fifth of
            the run.
        lr_max: The highest rate. By default it is the highest that the fitted runs show to be
            safe, moved to this size and batch.

    Examples:
        ```python
        plan = plan_run(read_fit("fit.json"), parameters=1e9, tokens=20e9)
        print(plan.peak_lr, plan.batch, plan.level["batch"])
        ```
    """
    check_plannable(fit)
    space = space_of(fit, parameters, tokens, batch, steps, weight_decay)
    if warmup is not None:
        space = replace(space, warmup=check_count("warmup", warmup, at_least=0))
    if lr_max is not None:
        space = replace(space, lr_max=check_number("lr_max", lr_max, above=0))
    chosen = space.best()
    length, ramp, cap = space.steps(chosen.batch), space.ramp(chosen.batch), space.cap(chosen.batch)
    check_count("warmup", warmup or 0, at_least=0, at_most=length - 1)
    predictor = Predictor(fit, space.parameters, chosen.batch, chosen.weight_decay)
    log_loss = _held_above(predictor.log_loss(None, ramp), space.rates(chosen.batch)[0])
    search = Search(log_loss, length, ramp, cap)
    schedule, loss, alternatives = best_schedule(predictor, search, search.usual_families())
    batches, batch_range = _other_batches(space, chosen)
    level = {"peak_lr": _rate_range(predictor, schedule, cap)}
    if len(space.batches) > 1:
        level["batch"] = batch_range
    if len(space.weight_decays) > 1:
        choices = [space.best_rate(chosen.batch, decay) for decay in space.weight_decays]
        level["weight_decay"] = _level(space.weight_decays, space.posterior(choices))
    level["decay_fraction"] = _cooldown_range(predictor, length, ramp, cap)
    notes = plan_cautions(fit, predictor.run(schedule), loss)
    notes += space.cautions(chosen, float(schedule.lr.max()))
    if "batch" in fit.columns and chosen.batch % 1 == 0:
        schedule = Schedule(schedule.lr, chosen.batch, lengths=schedule.lengths)
    stated = {"parameters": space.parameters, **chosen._asdict()}
    return RunPlan(
        schedule,
        loss,
        stated["parameters"] if "parameters" in fit.columns else None,
        stated["batch"] if "batch" in fit.columns else None,
        stated["weight_decay"] if "weight_decay" in fit.columns else None,
        ramp,
        cap,
        level,
        alternatives,
        batches if "batch" in fit.columns else (),
        _by_size(space, chosen) if "parameters" in fit.columns else None,
        _by_steps(space, chosen),
        warn(notes),
        fit=fit,
    )


def landscape(fit: Form, plan: RunPlan) -> Landscape:
    """The losses that `fit` forecasts around `plan` and its own runs, at the plan's budget."""
    steps = plan.schedule.steps
    space = space_of(fit, plan.parameters, None, plan.batch, steps, plan.weight_decay)
    peaks = [plan.peak_lr, *(run.settings.peak_lr for run in fit.runs)]
    rates = np.geomspace(
        min(*peaks, plan.peak_lr / 4) / 1.3, max(*peaks, 3 * plan.peak_lr) * 1.3, 40
    )
    batches = list(space.batches)
    if plan.batch is not None:
        low, high = fit.design.ranges["batch"]
        ends = min(low, plan.batch / 4) / 1.3, max(high, plan.batch * 4) * 1.3
        batches = list(filter(space.allows, np.geomspace(*ends, 25))) or batches
    decay = space.weight_decays[0]
    logs = [fit.log_finals(space.blocks(rates.tolist(), batch, decay)) for batch in batches]
    safe = np.array(list(map(space.cap, batches)))
    return Landscape(rates, np.array(batches), np.exp(logs), safe)


def _held_above(log_loss: LogLoss, least: float) -> LogLoss:
    """`log_loss`, with a steep cost on a mean rate below that of a cosine decay from `least`."""

    def value(edges: Floats, mean_lr: Floats, last_lr: Floats) -> float:
        level = 2 * np.average(mean_lr, weights=np.diff(edges))
        return log_loss(edges, mean_lr, last_lr) + max(np.log(least / level), 0) ** 2

    return value


def _level(values: Sequence[float], posterior: Posterior, best: int | None = None) -> Range:
    """The unbroken range of `values` around the `best` whose gaps to it could be 0."""
    best = int(np.argmin(posterior.mean)) if best is None else best
    behind = np.flatnonzero(
        posterior.mean - posterior.mean[best] > Z * posterior.gap_deviation(best)
    )
    first = behind[behind < best].max(initial=-1) + 1
    last = behind[behind > best].min(initial=len(values)) - 1
    return float(values[first]), float(values[last])


def _rate_range(predictor: Predictor, schedule: Schedule, cap: float) -> Range:
    run, peak = predictor.run(schedule), float(schedule.lr.max())
    factors = _RATE_FACTORS[peak * _RATE_FACTORS <= cap * (1 + 1e-9)]
    posterior = predictor.fit.posterior([run.scaled(factor) for factor in factors])
    return _level((peak * factors).tolist(), posterior, int(np.argmin(np.abs(factors - 1))))


def _cooldown_range(predictor: Predictor, steps: int, warmup: int, cap: float) -> Range:
    """Each length of cooldown is at its own best peak."""
    lengths = sorted({min(max(round(share * steps), 1), steps - warmup) for share in _COOLDOWNS})
    runs, factors = [], 2 ** np.linspace(-8, 0, 41)
    for length in lengths:
        highest = predictor.run(warmup_stable_decay(steps, cap, length, warmup=warmup))
        values = predictor.fit.log_finals(list(map(predictor.fit.cut(highest).scaled, factors)))
        runs.append(highest.scaled(factors[np.argmin(values)]))
    return _level([length / steps for length in lengths], predictor.fit.posterior(runs))


def _other_batches(space: Space, chosen: Choice) -> tuple[tuple[BatchOption, ...], Range]:
    """The table of batches a factor of 2 apart, and the range that is level."""
    doublings = [chosen.batch * 2.0**n for n in range(-2, 5)]
    shown = [round(batch) for batch in doublings if space.allows(batch)]
    batches = sorted({*shown, *space.batches, chosen.batch})
    choices = [space.best_rate(batch, chosen.weight_decay) for batch in batches]
    posterior, best = space.posterior(choices), batches.index(chosen.batch)
    options = [
        BatchOption(batch, space.steps(batch), choices[i].peak_lr, posterior.gap(i, best))
        for i, batch in enumerate(batches)
        if batch in shown
    ]
    return tuple(options), _level(batches, posterior, best)


def _by_size(space: Space, chosen: Choice) -> Trend:
    sizes = [space.parameters * factor for factor in _TREND_FACTORS]
    return _trend(sizes, [replace(space, parameters=size) for size in sizes], chosen)


def _by_steps(space: Space, chosen: Choice) -> Trend:
    spaces = [replace(space, tokens=space.tokens * factor) for factor in _TREND_FACTORS]
    spaces = [other for other in spaces if other.allows(chosen.batch)] or [space]
    return _trend([other.steps(chosen.batch) for other in spaces], spaces, chosen)


def _trend(values: Sequence[float], spaces: Sequence[Space], chosen: Choice) -> Trend:
    """The limits on the rate are widened, or the trend could be theirs."""
    rates = [
        space.best_rate(chosen.batch, chosen.weight_decay, reach=8).peak_lr for space in spaces
    ]
    slope = np.polyfit(np.log(values), np.log(rates), 1)[0] if len(values) > 1 else 0.0
    return Trend(tuple(values), tuple(rates), -float(slope))
