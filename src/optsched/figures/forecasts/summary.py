"""The first screen of a page, in words for a reader who has never seen optsched."""

from dataclasses import dataclass

import numpy as np

from optsched import forecast
from optsched.cautions import Severity
from optsched.forecast.counts import show_count
from optsched.forecast.form import Form
from optsched.forecast.numerics.posterior import Loss
from optsched.forecast.results.base import Result, show_times

_TRUST = {
    Severity.REMARK: ("Well supported", "good"),
    Severity.WARNING: ("Use with care", "care"),
    Severity.GRAVE: ("Do not rely on it", "grave"),
}


@dataclass(frozen=True)
class Card:
    """A `question`, its `answer` in a few words, the `details`, and a `tone` for its colour."""

    question: str
    answer: str
    details: list[str]
    tone: str = ""


def plan_cards(plan: forecast.Plan) -> list[Card]:
    """What to train, what loss to expect, and how far to trust that."""
    fit = plan.forecaster()
    best = min((run.final_loss for run in fit.stable_runs if run.final_loss), default=None)
    details = [f"The best run so far ended at {best:#.4g}; lower is better."] if best else []
    return [_what(plan), _loss_card(plan.loss, details), _trust(plan, fit, _reach(plan, fit))]


def status_cards(found: forecast.Status) -> list[Card]:
    """How the runs are going, where the best will end, and how far to trust that."""
    first, tone = found.runs[0], "grave" if found.has_alarm else "good"
    if len(found.runs) == 1:
        how = Card(
            "How is it going?",
            first.verdict.capitalize(),
            first.sentences()[:-1] or first.sentences(),
            tone,
        )
        details = []
    else:
        stop = sum(run.can_stop for run in found.runs)
        advice = (
            f"{stop or 'None'} of the {len(found.runs)} can be stopped{'' if stop else ' yet'}."
        )
        how = Card("How are they going?", found.headline(), [advice], tone)
        details = [f"That is {first.name}, with a {first.chance_best:.0%} chance of being best."]
    if first.loss is None:
        return [how]
    return [how, _loss_card(first.loss, details), _trust(found, found.fit, [])]


def _what(plan: forecast.Plan) -> Card:
    steps = f"{plan.schedule.steps:,} steps"
    if isinstance(plan, forecast.Continuation):
        advice, _, reason = plan.advice().partition(". ")
        return Card(
            "What to do", advice, [f"The run is at step {plan.start:,} of {steps}.", reason]
        )
    rates, starts = plan.schedule.lr, plan.schedule.starts
    held = int(starts[np.flatnonzero(rates >= 0.95 * plan.peak_lr)[-1]]) + 1
    warmup = getattr(plan, "warmup", 0)
    rise = f"rises for {warmup:,} steps to" if warmup else "starts at"
    hold = f", stays near that until step {held:,}," * (held > warmup + 0.1 * plan.schedule.steps)
    shape = f"The learning rate {rise} {plan.peak_lr:.3g}{hold} and then falls."
    if not isinstance(plan, forecast.RunPlan):
        return Card("What to train", f"The same model, for {steps}", [shape])
    model = f"{show_count(plan.parameters)} parameters" if plan.parameters else "The same model"
    if plan.batch is None:
        return Card("What to train", f"{model}, for {steps}", [shape])
    tokens = plan.batch * plan.schedule.steps
    decay = "" if plan.weight_decay is None else f", with a weight decay of {plan.weight_decay:g}"
    details = [f"That is {steps} at a batch of {plan.batch:,.0f}{decay}. {shape}"]
    if plan.parameters:
        details.append(f"It costs about {6 * plan.parameters * tokens:.2g} FLOPs.")
    return Card("What to train", f"{model}, on {show_count(tokens)} tokens", details)


def _loss_card(loss: Loss, details: list[str]) -> Card:
    if loss.is_useless:
        return Card("What loss to expect", "Too uncertain to say", details, "grave")
    span = f"Nine times in ten, it should end between {loss.low:#.4g} and {loss.high:#.4g}."
    return Card("What loss to expect", f"A final loss of {loss.value:#.4g}", [span, *details])


def _reach(plan: forecast.Plan, fit: Form) -> list[str]:
    times = plan.schedule.steps / max(run.steps for run in fit.stable)
    if fit.columns or times <= 1.1:
        return []
    return [f"This run is {show_times(times)} as long as the longest of them."]


def _trust(result: Result, fit: Form, reach: list[str]) -> Card:
    gravest = max((each.severity for each in result.warnings), default=Severity.REMARK)
    count = len(fit.stable)
    details = [" ".join([f"It rests on {count:,} earlier run{'s' * (count > 1)}.", *reach])]
    serious = [each for each in result.warnings if each.severity > Severity.REMARK]
    if serious:
        more = f" (Below are {len(serious) - 1} more.)" * (len(serious) > 1)
        details.append(serious[0].problem + more.replace("are 1 more", "is one more"))
    answer, tone = _TRUST[gravest]
    return Card("How far to trust it", answer, details, tone)
