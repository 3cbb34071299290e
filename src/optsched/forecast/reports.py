"""Fits, forecasts and recommendations as JSON records and as text for people."""

from dataclasses import asdict
from typing import Any

from optsched.forecast.advice import is_useless
from optsched.forecast.prediction import Forecast, Loss
from optsched.forecast.recommendation import Recommendation
from optsched.forecast.result import ADAMW, Fit


def describe_fit(fit: Fit) -> str:
    width = max(len(run.name) for run in fit.runs)
    lines = [f"{'run':{width}}  {_steps_heading(fit):>9}  {'peak rate':>9}  mean error"]
    for run in fit.runs:
        error = "diverged" if run.diverged else f"{run.mean_error:.2g}"
        lines.append(f"{run.name:{width}}  {run.steps:9,}  {run.peak_lr:9.3g}  {error}")
    phase, parameters = fit.phase, fit.parameters
    form = "with the optimizer's terms" if parameters.norm_growth else "as plain SGD"
    form += " and priors for AdamW" * (fit.prior == ADAMW)
    form = f"to the {fit.loss_kind} loss {form}" if fit.loss_kind else form
    lines += [
        "",
        f"Fitted {form}, from step {fit.first_step:,}. Intervals are 90% ones.",
        f"a = {parameters.a:.2f} {_between(phase.a_interval)}, "
        f"b = {parameters.b:.2f} {_between(phase.b_interval)}",
        f"Phase: {phase.name}; the margin (a - b)/b is "
        f"{phase.margin:.2f} {_between(phase.margin_interval)}.",
    ]
    return "\n".join([*lines, phase.next_run] if phase.next_run else lines)


def forecast_record(forecast: Forecast) -> dict[str, Any]:
    return {
        "steps": forecast.steps,
        **_loss_record(forecast.final),
        "score": asdict(forecast.score) if forecast.score else None,
        "warnings": list(forecast.warnings),
    }


def describe_forecast(forecast: Forecast) -> str:
    text = f"Loss after {forecast.steps:,} steps, with its 90% interval: {_show(forecast.final)}"
    if score := forecast.score:
        text += (
            f"\nAgainst {score.points:,} logged losses: mean error {score.mean_error:.2g}, "
            f"final error {score.final_error:+.2g}, {score.coverage:.0%} inside the interval."
        )
    return text


def recommendation_record(plan: Recommendation) -> dict[str, Any]:
    alternatives = {
        other.name: {
            "settings": other.settings,
            **_loss_record(other.loss),
            "gap": other.gap.value,
            "gap_interval": [other.gap.low, other.gap.high],
            "distinguishable": other.distinguishable,
        }
        for other in plan.alternatives
    }
    return {
        "steps": plan.schedule.steps,
        "warmup": plan.warmup,
        "lr_max": plan.lr_max,
        "peak_lr": float(plan.schedule.lr.max()),
        **_loss_record(plan.loss),
        "alternatives": alternatives,
        "warnings": list(plan.warnings),
    }


def describe_recommendation(plan: Recommendation) -> str:
    peak = float(plan.schedule.lr.max())
    rows = [
        ["schedule", "final loss (90% interval)", "behind by", "settings"],
        ["optimal", _show(plan.loss), "", f"peak {peak:.3g}, warmup {plan.warmup}"],
    ]
    for other in plan.alternatives:
        settings = ", ".join(
            f"{name} {value:.3g}" if isinstance(value, float) else f"{name} {value}"
            for name, value in other.settings.items()
        )
        gap = f"{other.gap.value:.2g} +/- {other.gap.high - other.gap.value:.2g}"
        gap = "not known" if is_useless(plan.loss.value, plan.loss.high) else gap
        rows.append([other.name, _show(other.loss), gap, settings])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows] + [""]
    for clear, verdict in (
        (True, "Behind by more than"),
        (False, "Level with the optimum, within"),
    ):
        if names := [other.name for other in plan.alternatives if other.distinguishable == clear]:
            lines.append(f"{verdict} the uncertainty: {', '.join(names)}.")
    if peak > 0.999 * plan.lr_max:
        lines.append(f"The peak is at the cap of {plan.lr_max:.3g}; a higher rate may do better.")
    return "\n".join(lines)


def _steps_heading(fit: Fit) -> str:
    return "steps" if fit.step_unit == "updates" else fit.step_unit.split()[0]


def _loss_record(loss: Loss) -> dict[str, Any]:
    return {"final_loss": loss.value, "interval": [loss.low, loss.high]}


def _show(loss: Loss) -> str:
    if is_useless(loss.value, loss.high):
        return f"{loss.value:#.3g} (too uncertain to use)"
    return f"{loss.value:#.5g} ({loss.low:#.5g} to {loss.high:#.5g})"


def _between(interval: tuple[float, float]) -> str:
    return f"({interval[0]:.2f} to {interval[1]:.2f})"
