"""The first screen of a page, in words for a reader who has never seen optsched."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from optsched import forecast
from optsched.cautions import Severity
from optsched.forecast.counts import show_count
from optsched.forecast.form import Form
from optsched.forecast.numerics.posterior import Loss
from optsched.forecast.results.backtest import LeftOutRun
from optsched.forecast.results.base import Result, show_share, show_times
from optsched.forecast.runs.factors import show_value

_RAISED = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
# The first screen must fit on a phone. The whole of each warning stands below.
_LONGEST_WARNING = 200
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


def plan_cards(plan: forecast.Plan, tested: Sequence[LeftOutRun]) -> list[Card]:
    """What to train, what loss to expect, and how far to trust that."""
    fit = plan.forecaster()
    best = min((run.final_loss for run in fit.stable_runs if run.final_loss), default=None)
    details = [f"The best run so far ended at {best:#.4g}; lower is better."] if best else []
    return [
        _what(plan),
        _loss_card(plan.loss, details),
        _trust(plan, fit, _reach(plan, fit), tested),
    ]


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
    return [how, _loss_card(first.loss, details), _trust(found, found.fit, [], ())]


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
    length = f"on {show_count(plan.tokens)} tokens" if plan.tokens else f"for {steps}"
    facts = [f"{steps} at a batch of {plan.batch:,.0f}"] if plan.batch else []
    facts += [] if plan.weight_decay is None else [f"weight decay {plan.weight_decay:g}"]
    facts += [f"{name} {show_value(value)}" for name, value in plan.factors.items()]
    if not plan.alternatives:
        shape = "The earlier runs state no learning rates, so keep tuning them as before."
    details = [f"Use {', '.join(facts)}. {shape}" if facts else shape]
    if plan.compute:
        digits, _, power = f"{plan.compute:.1e}".partition("e")
        details.append(f"It takes about {digits} × 10{str(int(power)).translate(_RAISED)} FLOPs.")
    return Card("What to train", f"{model}, {length}", details)


def _loss_card(loss: Loss, details: list[str]) -> Card:
    if loss.is_useless:
        return Card("What loss to expect", "Too uncertain to say", details, "grave")
    span = f"Nine times in ten, it should end between {loss.low:#.4g} and {loss.high:#.4g}."
    return Card("What loss to expect", f"A final loss of {loss.value:#.4g}", [span, *details])


def _reach(plan: forecast.Plan, fit: Form) -> list[str]:
    beyond = plan.beyond if isinstance(plan, forecast.RunPlan) else {}
    if isinstance(plan, forecast.Continuation):
        whole = fit.run_of(plan.schedule, **plan.settings).settings
        beyond = fit.beyond(whole.parameters, whole.tokens)
    if "compute" in beyond:
        times, measure = beyond["compute"], "the compute of the costliest"
    else:
        times = beyond.get("tokens") or plan.schedule.steps / max(run.steps for run in fit.stable)
        measure = "the length of the longest"
    return [f"This one has {show_times(times)} {measure}."] * (times > 1.1)


def _trust(result: Result, fit: Form, reach: list[str], tested: Sequence[LeftOutRun]) -> Card:
    gravest = max((each.severity for each in result.warnings), default=Severity.REMARK)
    count = len(fit.stable)
    sentences = [f"It rests on {count:,} earlier run{'s' * (count > 1)}.", *reach]
    if tested:
        miss = float(np.mean([abs(run.forecast / run.loss - 1) for run in tested]))
        sentences.append(f"In a test on runs that were left out, it missed by {show_share(miss)}.")
        if np.mean([run.low <= run.loss <= run.high for run in tested]) < 0.5:
            sentences.append("Most of them ended outside their ranges.")
            gravest = max(gravest, Severity.WARNING)
    details = [" ".join(sentences)]
    if serious := [each for each in result.warnings if each.severity > Severity.REMARK]:
        others = len(serious) - 1
        more = f" See {others} more warning{'s' * (others > 1)} below." * bool(others)
        details.append(textwrap.shorten(serious[0].problem, _LONGEST_WARNING) + more)
    answer, tone = _TRUST[gravest]
    return Card("How far to trust it", answer, details, tone)
