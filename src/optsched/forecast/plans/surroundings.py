"""What lies around a plan: the settings that are level with it, and what the others would cost."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from optsched.cautions import Caution, Severity
from optsched.errors import InputError
from optsched.forecast.form import RATE_REACH, Form
from optsched.forecast.numerics.posterior import Loss
from optsched.forecast.plans.search import Predictor
from optsched.forecast.plans.space import Choice, Space, level_range, space_of
from optsched.forecast.results.whole_run import BatchOption, OtherValue, Range, RunPlan, Trend
from optsched.forecast.runs.design import in_words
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
        safe_lr: The highest safe peak at each batch, or None if no run near this size diverged.
    """

    rates: Floats
    batches: Floats
    losses: Floats
    safe_lr: Floats | None


def landscape(fit: Form, plan: RunPlan) -> Landscape | None:
    """The losses that `fit` forecasts around `plan`, at its budget, if the table had rates."""
    if not fit.knows_rates:
        return None
    steps, peak = plan.schedule.steps, float(plan.schedule.lr.max())
    tokens = plan.tokens if plan.batch is None else None
    space = space_of(fit, plan.parameters, tokens, plan.batch, steps, plan.weight_decay)
    peaks = [peak, *(run.peak_lr for run in fit.alike)]
    peaks += [run.settings.peak_lr for run in fit.runs if run.diverged]
    rates = np.geomspace(min(*peaks, peak / 4) / 1.3, max(*peaks, 3 * peak) * 1.3, 40)
    batches = list(space.batches)
    if plan.batch is not None:
        low, high = fit.design.ranges["batch"]
        ends = min(low, plan.batch / 4) / 1.3, max(high, plan.batch * 4) * 1.3
        batches = list(filter(space.allows, np.geomspace(*ends, 25))) or batches
    choices = [Choice(1.0, batch, space.weight_decays[0], plan.warmup) for batch in batches]
    logs = [space.log_finals(choice, rates.tolist()) for choice in choices]
    safe = [fit.probed_lr(space.parameters, batch) for batch in batches]
    return Landscape(
        rates, np.array(batches), np.exp(logs), None if None in safe else np.array(safe)
    )


def frontier(fit: Form, plan: RunPlan | None = None) -> list[tuple[float, float, Loss]]:
    """The size, tokens and best forecast of runs on a path from the cheapest fitted to `plan`.

    With no plan, the path ends at ten times the compute of the costliest run.
    """
    costs = sorted((run.compute, run.parameters, run.tokens) for run in fit.stable)
    has_sizes, start = "parameters" in fit.columns, np.array(costs[0][1:])
    end = np.array(costs[-1][1:]) * ([10**0.5] * 2 if has_sizes else [1, 10])
    if plan is not None:
        end = np.array([plan.parameters or start[0], plan.tokens or plan.schedule.steps])
    points, runs = [], []
    for size, tokens in np.geomspace(start, end, 10).tolist():
        length = (tokens, None, None) if fit.knows_tokens else (None, None, round(tokens))
        try:
            space = space_of(fit, size if has_sizes else None, *length)
        except InputError:  # That run would have too few steps.
            continue
        points.append((size, tokens))
        runs.append(space.run(space.nearly_best()[1]))
    losses = fit.posterior(runs).losses if runs else []
    return [(*point, loss) for point, loss in zip(points, losses, strict=True)]


def levels(
    space: Space, chosen: Choice, predictor: Predictor, schedule: Schedule
) -> dict[str, Range]:
    """The range of each setting that was chosen, whose loss is level with the best."""
    cap = space.cap(chosen.batch)
    found = {"peak_lr": _rate_range(predictor, schedule, cap)}
    options: dict[str, Sequence] = {"batch": space.batches, "weight_decay": space.weight_decays}
    if chosen.warmup is not None:
        options["warmup"] = sorted({*space.warmups(chosen.batch), space.warmup_of(chosen)} - {None})
        chosen = chosen._replace(warmup=space.warmup_of(chosen))
    for name, values in options.items():
        if len(values) > 1:
            choices = [space.tuned(chosen, 1.0, **{name: value})[1] for value in values]
            low, high = level_range(values, space.posterior(choices))
            found[name] = min(low, getattr(chosen, name)), max(high, getattr(chosen, name))
    warmup = space.warmup_of(chosen)
    return found | {"decay_fraction": _cooldown_range(predictor, schedule.steps, warmup, cap)}


def unprobed(
    space: Space, chosen: Mapping[str, float], level: Mapping[str, Range]
) -> tuple[dict[str, tuple[bool, bool]], list[Caution]]:
    """Whether no run bounds each range in `level`, from below and from above.

    With that come warnings for the `chosen` settings that lie where the runs end.
    """
    fit, size, assumed = space.fit, space.parameters, space.fit.choices.assumed
    warmups = [run.warmup for run in fit.alike]
    # At one compute, the size is set by the tokens for each parameter.
    sizes = [(size * space.tokens * run.parameters / run.tokens) ** 0.5 for run in fit.stable]
    tried = {
        "parameters": (min(sizes), max(sizes)),
        "peak_lr": (
            RATE_REACH * fit.least_lr(size, chosen["batch"]),
            fit.safe_lr(size, chosen["batch"]),
        ),
        "warmup": (min(warmups), max(warmups)),
        **{name: fit.choices.ranges[name] for name in ("batch", "weight_decay")},
    }
    if "rate" in assumed:
        tried["peak_lr"] = np.inf, 0
    if {"parameters", "tokens"} & {*fit.design.assumed}:
        tried["parameters"] = np.inf, 0

    def is_open(name: str, low: float, high: float) -> tuple[bool, bool]:
        least, most = tried[name]
        return bool(least > 0 and low <= 1.02 * least), bool(1.02 * high >= most)

    open_ends = {name: is_open(name, *level[name]) for name in tried if name in level}
    found = []
    for name in (name for name in open_ends if name != "peak_lr"):
        if any(ends := is_open(name, chosen[name], chosen[name])):
            ways = [way for way, x in zip(("smaller", "larger"), ends, strict=True) if x]
            compared = " for their tokens" * (name == "parameters")
            problem = (
                f"The best value of {in_words([name])} is not known: no fitted run had a "
                f"{' or a '.join(ways)} one{compared}."
            )
            severity = Severity.WARNING if name == "parameters" else Severity.REMARK
            found.append(Caution(f"{name} limit", problem, "Add one that does.", severity))
    return open_ends, found


def other_batches(space: Space, chosen: Choice) -> tuple[BatchOption, ...]:
    """What batches a factor of 2 apart would cost."""
    doublings = [chosen.batch * 2.0**n for n in range(-2, 5)]
    batches = sorted({chosen.batch, *(round(x) for x in doublings if x >= 1 and space.allows(x))})
    choices = [space.tuned(chosen, batch=batch)[1] for batch in batches]
    posterior, own = space.posterior(choices), batches.index(chosen.batch)
    return tuple(
        BatchOption(choice.batch, space.steps(choice.batch), choice.peak_lr, posterior.gap(i, own))
        for i, choice in enumerate(choices)
    )


def other_values(space: Space, chosen: Choice) -> tuple[OtherValue, ...]:
    """The best run under each other value of the factors of text that the user left open."""
    fit, found, runs = space.fit, [], [space.run(chosen)]
    for factor in (x for x in fit.factors if not x.is_number and x.name not in fit.chosen):
        for value in map(str, factor.values[1:]):
            other = fit.given({factor.name: value})
            size = space.parameters if "parameters" in fit.columns else None
            tokens, steps = (space.tokens, None) if fit.knows_tokens else (None, int(space.tokens))
            try:
                there = space_of(other, size, tokens, None, steps, warmup=space.warmup)
            except InputError:  # Its runs' own batch does not suit this budget.
                there = replace(space, fit=other)
            # The user's limits on the batch hold for every value.
            batches = tuple(
                x for x in there.batches if x >= space.batches[0] and not space.is_fixed
            )
            there = replace(there, batches=batches or (chosen.batch,), lr_max=space.lr_max)
            run = there.run(choice := there.best())
            runs.append(replace(run, row=replace(run.row, factors=((factor.name, value),))))
            found.append((factor.name, value, *choice[:3], there.warmup_of(choice)))
    if not found:
        return ()
    posterior = fit.posterior(runs)
    others = [
        OtherValue(*each, posterior.losses[i], posterior.gap(i, 0))
        for i, each in enumerate(found, 1)
    ]
    return tuple(sorted(others, key=lambda other: (other.name, other.loss.value)))


def by_size(space: Space, chosen: Choice) -> Trend:
    """How the best peak moves with size."""
    sizes = [space.parameters * factor for factor in _TREND_FACTORS]
    return _trend(sizes, [replace(space, parameters=size) for size in sizes], chosen)


def by_steps(space: Space, chosen: Choice) -> Trend:
    """How the best peak moves with the run's length."""
    spaces = [replace(space, tokens=space.tokens * factor) for factor in _TREND_FACTORS]
    spaces = [other for other in spaces if other.allows(chosen.batch)] or [space]
    return _trend([other.steps(chosen.batch) for other in spaces], spaces, chosen)


def _trend(values: Sequence[float], spaces: Sequence[Space], chosen: Choice) -> Trend:
    """The limits on the rate are widened, or the trend could be theirs."""
    rates = [space.tuned(chosen, reach=8)[1].peak_lr for space in spaces]
    slope = np.polyfit(np.log(values), np.log(rates), 1)[0] if len(values) > 1 else 0.0
    return Trend(tuple(values), tuple(rates), -float(slope))


def _rate_range(predictor: Predictor, schedule: Schedule, cap: float) -> Range:
    run, peak = predictor.run(schedule), float(schedule.lr.max())
    factors = _RATE_FACTORS[peak * _RATE_FACTORS <= cap * (1 + 1e-9)]
    posterior = predictor.fit.posterior([run.scaled(factor) for factor in factors])
    return level_range((peak * factors).tolist(), posterior, int(np.argmin(np.abs(factors - 1))))


def _cooldown_range(predictor: Predictor, steps: int, warmup: int, cap: float) -> Range:
    """Each length of cooldown is at its own best peak."""
    lengths = sorted({min(max(round(share * steps), 1), steps - warmup) for share in _COOLDOWNS})
    runs, factors = [], 2 ** np.linspace(-8, 0, 41)
    for length in lengths:
        highest = predictor.run(warmup_stable_decay(steps, cap, length, warmup=warmup))
        values = predictor.fit.log_finals(list(map(predictor.fit.cut(highest).scaled, factors)))
        runs.append(highest.scaled(factors[np.argmin(values)]))
    return level_range([length / steps for length in lengths], predictor.fit.posterior(runs))
