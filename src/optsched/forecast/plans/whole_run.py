"""Recommend a whole run: its size, length, peak rate, batch, weight decay and schedule."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from optsched.cautions import Caution, Severity, warn
from optsched.errors import InputError, check_count, check_number
from optsched.forecast.counts import show_count
from optsched.forecast.form import Form
from optsched.forecast.numerics.posterior import Loss
from optsched.forecast.plans import surroundings
from optsched.forecast.plans.budget import Budgets, Target
from optsched.forecast.plans.ramp import batch_ramp
from optsched.forecast.plans.recommendation import (
    best_schedule,
    check_plannable,
    cut_warmup,
    plan_cautions,
)
from optsched.forecast.plans.search import LogLoss, Predictor, Search
from optsched.forecast.plans.space import Choice, Space, space_of
from optsched.forecast.results.plan import Alternative
from optsched.forecast.results.whole_run import BatchOption, Range, RunPlan
from optsched.forecast.runs.recipe import step_law
from optsched.schedules import Schedule, cosine
from optsched.schedules.schedule import Floats

# A plan for a target loss may end this much of its log below it.
_TARGET_SLACK = 6e-4
_MANY_STEPS = 2_000_000


def plan_run(
    fit: Form,
    parameters: float | None = None,
    tokens: float | None = None,
    *,
    compute: float | None = None,
    target_loss: float | None = None,
    max_parameters: float | None = None,
    max_steps: int | None = None,
    batch: float | None = None,
    steps: int | None = None,
    weight_decay: float | None = None,
    warmup: int | None = None,
    lr_max: float | None = None,
    peak_lr: float | None = None,
) -> RunPlan:
    """The run with the lowest forecast loss for a budget, or the cheapest that reaches a loss.

    A setting that the table did not vary is kept as the table had it, and the others stay within
    reach of the fitted runs. `Form.given` sets the optimizer, or any other factor.

    Args:
        fit: A fit. To plan more than the schedule, it must be one to a table of runs.
        parameters: The model's size. It is chosen if `compute` or `target_loss` is given alone.
        tokens: The budget, in the unit of the table's batch.
        compute: The budget in floating-point operations, at 6 × parameters × tokens.
        target_loss: The loss to reach, in place of a budget.
        max_parameters: The largest size.
        max_steps: The most updates.
        batch: A fixed batch.
        steps: A fixed number of updates. With a budget it fixes the batch.
        weight_decay: A fixed weight decay.
        warmup: The updates of the warm-up. By default they are chosen if the table varied them,
            and are else the fitted runs', up to a fifth of the run.
        lr_max: The highest rate. By default it is the highest that the fitted runs show to be
            stable, moved to this size and batch.
        peak_lr: The peak rate, for a table that has no rates.

    Examples:
        ```python
        plan = plan_run(read_fit("fit.json"), compute=1e21)
        print(plan.parameters, plan.tokens, plan.peak_lr, plan.level["parameters"])
        ```
    """
    check_plannable(fit)
    numbers = {"compute": compute, "target_loss": target_loss, "max_parameters": max_parameters}
    for name, value in (numbers | {"lr_max": lr_max, "peak_lr": peak_lr}).items():
        if value is not None:
            check_number(name, value, above=0, at_most=1e40)
    if peak_lr is not None and fit.knows_rates:
        raise InputError("The fit chooses the peak, so leave out `peak_lr`; `lr_max` limits it.")
    limits: dict[str, Any] = {
        "warmup": None if warmup is None else check_count("warmup", warmup, at_least=0),
        "max_steps": None
        if max_steps is None
        else check_count("max_steps", max_steps, at_least=10),
        "lr_max": lr_max,
    }
    spaces: Callable[..., Space] = partial(
        space_of, fit, batch=batch, steps=steps, weight_decay=weight_decay, **limits
    )
    budgets = Budgets(fit, spaces, max_parameters or math.inf)
    if compute is not None or target_loss is not None:
        tokens = tokens or (batch * steps if batch and steps else None)
        _check_budget(fit, parameters, tokens, compute, target_loss)
    is_size_open = parameters is None and tokens is None and (compute or target_loss) is not None

    def spending(budget: float) -> Space:
        if is_size_open:
            return budgets.best(budget)
        if tokens is not None:
            return spaces(min(math.floor(budget / 6 / tokens), budgets.max_parameters), tokens)
        return spaces(parameters, budget / 6 / fit.setting("parameters", parameters))

    level: dict[str, Range] = {}
    if target_loss is not None:
        draft, level = _reaching(Target(fit, spending), math.log(target_loss))
    else:
        draft = _Draft(spaces(parameters, tokens) if compute is None else spending(compute))
    if draft.space.parameters > budgets.max_parameters:
        raise InputError("The model's size is above `max_parameters`.")
    if is_size_open:
        level = budgets.level(draft.space) | level
    elif "compute" in level:
        least, most = (end / 6 / draft.space.parameters for end in level["compute"])
        level["tokens"] = least, most
    asked = tokens or (compute and compute / 6 / draft.space.parameters)
    return _plan(draft, level, peak_lr, _unspent(draft, asked))


@dataclass(frozen=True)
class _Draft:
    """The best run in a `space`."""

    space: Space

    @cached_property
    def choice(self) -> Choice:
        return self.space.best()

    @cached_property
    def predictor(self) -> Predictor:
        settings = self.space.parameters, self.choice.batch, self.choice.weight_decay
        return Predictor(self.space.fit, *settings)

    @cached_property
    def outcome(self) -> tuple[Schedule, Loss, tuple[Alternative, ...]]:
        space, choice = self.space, self.choice
        steps, warmup = space.steps(choice.batch), space.warmup_of(choice)
        if not space.fit.knows_rates:  # Nothing in the table could tell one schedule from another.
            return cosine(steps, 1.0, warmup=warmup), space.posterior([choice]).losses[0], ()
        least, cap = space.rates(choice.batch)
        search = Search(
            _held_above(self.predictor.log_loss(None, warmup), least), steps, warmup, cap
        )
        powers = {name: search.best_of(name) for name in ("polynomial", "power_law")}
        return best_schedule(self.predictor, search, search.usual_families() | powers)


def _check_budget(
    fit: Form,
    parameters: float | None,
    tokens: float | None,
    compute: float | None,
    target_loss: float | None,
) -> None:
    if target_loss is not None and (compute, tokens) != (None, None):
        raise InputError("`target_loss` sets the budget, so leave out `compute` and `tokens`.")
    if None not in (parameters, tokens, compute):
        raise InputError("`compute` is 6 × `parameters` × `tokens`; give two of the three.")
    if not fit.knows_tokens or "parameters" not in fit.columns:
        raise InputError(
            "To plan for `compute` or `target_loss`, fit a table of runs that has the columns "
            "parameters, and tokens or batch."
        )


def _reaching(target: Target, log_loss: float) -> tuple[_Draft, dict[str, Range]]:
    """The cheapest plan that reaches `log_loss`, and the range of compute that may be needed."""
    aim, drafts = log_loss - _TARGET_SLACK / 2, []
    # The search is among cosine runs, and the plan ends a little lower or higher than those.
    for attempt in range(6):
        draft = _Draft(target.cheapest(aim))
        miss = math.log(draft.outcome[1].value) - log_loss
        drafts += [draft] * (miss <= 0)
        if -_TARGET_SLACK < miss <= 0 or (drafts and attempt >= 1):
            break
        aim -= miss + _TARGET_SLACK * 2.0 ** (attempt - 1)
    if not drafts:
        raise InputError("No plan within the limits reaches `target_loss`; ask for a higher loss.")

    def cost(space: Space | None) -> float:
        return 6 * space.parameters * space.tokens if space else math.inf

    draft = min(drafts, key=lambda each: cost(each.space))
    least, most = map(cost, target.range(aim))
    return draft, {"compute": (min(least, cost(draft.space)), max(most, cost(draft.space)))}


def _plan(
    draft: _Draft, level: dict[str, Range], peak_lr: float | None, notes: list[Caution]
) -> RunPlan:
    space, choice, fit = draft.space, draft.choice, draft.space.fit
    schedule, loss, alternatives = draft.outcome
    tokens = schedule.steps * choice.batch
    tokens = round(tokens) if abs(tokens - round(tokens)) < 1e-9 * tokens else tokens
    rule = step_law(space.parameters, tokens) if fit.recipe.is_language_model else None
    has_batch = "batch" in fit.columns or (fit.knows_tokens and space.is_fixed)
    notes = [*notes, *plan_cautions(fit, draft.predictor.run(schedule), loss)]
    batches: tuple[BatchOption, ...] = ()
    ramp, by_size, by_steps = None, None, None
    if fit.knows_rates:
        level |= surroundings.levels(space, choice, draft.predictor, schedule)
        notes += _limits_met(space, choice, float(schedule.lr.max()))
        batches = surroundings.other_batches(space, choice) if "batch" in fit.columns else ()
        by_size = surroundings.by_size(space, choice) if "parameters" in fit.columns else None
        by_steps = surroundings.by_steps(space, choice)
        ramp = batch_ramp(space, draft.predictor, schedule) if len(space.batches) > 1 else None
    else:
        peak = peak_lr or (rule and min(rule.peak_lr, space.lr_max or math.inf))
        schedule = Schedule(schedule.lr * (peak or 1), lengths=schedule.lengths)
        notes = [note for note in notes if note.kind != "assumed rate"]
        notes.append(_assumed_rate(peak, peak_lr is not None))
    if has_batch and choice.batch % 1 == 0:
        schedule = Schedule(schedule.lr, choice.batch, lengths=schedule.lengths)
    if has_batch and schedule.steps > _MANY_STEPS:
        problem = f"The plan has {show_count(schedule.steps)} steps, which few would wait for."
        notes.append(Caution("many steps", problem, "`max_steps` raises the batch instead."))
    chosen = {"parameters": space.parameters, **choice._asdict(), "warmup": space.warmup_of(choice)}
    chosen["peak_lr"] = float(schedule.lr.max())
    open_ends, edges = surroundings.unprobed(space, chosen, level)
    return RunPlan(
        schedule,
        loss,
        space.parameters if "parameters" in fit.columns else None,
        choice.batch if has_batch else None,
        choice.weight_decay if "weight_decay" in fit.columns else None,
        space.warmup_of(choice),
        space.cap(choice.batch) if fit.knows_rates else float(schedule.lr.max()),
        level,
        alternatives,
        batches,
        by_size,
        by_steps,
        warn([*notes, *edges]),
        fit=fit,
        tokens=tokens if fit.knows_tokens else None,
        is_relative=not (fit.knows_rates or peak_lr or rule),
        beyond=fit.beyond(space.parameters, tokens),
        step_law=rule,
        assumed=tuple(fit.choices.assumed),
        open_ends=open_ends,
        factors=fit.factor_values,
        others=surroundings.other_values(space, choice),
        ramp=ramp,
    )


def _assumed_rate(peak: float | None, is_given: bool) -> Caution:
    problem, remedy = "The table has no rates, so ", "Give your own tuned peak with `peak_lr`."
    if is_given:
        problem += "your peak is assumed to be as well tuned as its runs' were."
        remedy = "Fit a table with a column peak_lr to check it."
    elif peak:
        problem += f"the peak of {peak:.3g} is assumed: it is Step Law's rule, made for AdamW."
    else:
        problem += "no rate is assumed, and the schedule holds shares of a peak that you supply."
    return Caution("assumed rate", problem, remedy)


def _unspent(draft: _Draft, asked: float | None) -> list[Caution]:
    spent = draft.space.steps(draft.choice.batch) * draft.choice.batch
    if asked is None or spent > 0.98 * asked:
        return []
    problem = (
        f"With whole steps and batches, the plan spends only {spent / asked:.0%} of its budget."
    )
    return [Caution("unspent budget", problem, "Leave `steps` and `batch` open.")]


def _limits_met(space: Space, chosen: Choice, peak_lr: float) -> list[Caution]:
    fit, cap, found = space.fit, space.cap(chosen.batch), []
    if "rate" in fit.choices.assumed:
        problem = (
            "The runs have one rate for each size, so the best rate is assumed, not measured. "
            f"Their own trend gives {fit.recipe.rate(space.parameters, space.tokens):.3g}."
        )
        found.append(Caution("assumed rate", problem, "`optsched suggest` names runs to add."))
    if peak_lr > 0.98 * cap:
        problem = f"The peak is at the cap of {cap:.3g}, and a higher rate may do better."
        found.append(Caution("rate limit", problem, "`lr_max` allows one.", Severity.REMARK))
    if chosen.peak_lr < 1.02 * space.rates(chosen.batch)[0]:
        problem = "The peak is held at the lowest that the fitted runs can speak for."
        found.append(Caution("rate limit", problem, "Fit a lower one, which may do better."))
    if space.warmup is None and chosen.warmup is None:
        found += cut_warmup(fit.choices.warmup, space.warmup_of(chosen))
    return found


def _held_above(log_loss: LogLoss, least: float) -> LogLoss:
    """`log_loss`, with a steep cost on a mean rate below that of a cosine decay from `least`."""

    def value(edges: Floats, mean_lr: Floats, last_lr: Floats) -> float:
        level = 2 * np.average(mean_lr, weights=np.diff(edges))
        return log_loss(edges, mean_lr, last_lr) + max(np.log(least / level), 0) ** 2

    return value
