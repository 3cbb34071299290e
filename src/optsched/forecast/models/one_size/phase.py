"""Easy, hard or undetermined; and the further run that would do most to settle it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from optsched.forecast.models.one_size.estimation import Estimate
from optsched.forecast.models.one_size.points import point_weights
from optsched.forecast.models.one_size.recursion import Parameters, sensitivities
from optsched.forecast.numerics.posterior import Z
from optsched.schedules import Schedule, constant, linear
from optsched.schedules.schedule import MAX_ROWS, Floats

# Stricter than the intervals: the errors are linearised, and a wrong phase is worse than none.
_DEVIATIONS_TO_DECIDE = 3.0
_LEAST_NARROWING = 0.95
_FULL_FORM_DOUBT = 0.1
_NO_DECAY_FACTOR = 3.0


@dataclass(frozen=True)
class Phase:
    """Easy where a > b. `margin` is (a − b)/b, and each interval is a 90% one.

    Where `name` is undetermined, `next_run` describes the run that would help most, or says that
    no single run would.
    """

    name: Literal["easy", "hard", "undetermined"]
    margin: float
    margin_interval: tuple[float, float]
    a_interval: tuple[float, float]
    b_interval: tuple[float, float]
    next_run: str | None


def judge_phase(estimate: Estimate, warmup: int, unit: str) -> Phase:
    parameters = Parameters(*estimate.vector)
    a, b = float(parameters.a), float(parameters.b)
    a_errors, b_errors = estimate.directions[:, 2], estimate.directions[:, 3]
    margin, errors = a / b - 1, a_errors / b - a * b_errors / b**2
    # Forms of the optimizer's part that forecast equally well disagree about the margin.
    doubt = _FULL_FORM_DOUBT if parameters.norm_growth > 0 else 0.0
    # Only a fall in the rate separates noise from bias; without one, rival minima abound.
    if not any(run.settings.decays for run in estimate.runs):
        errors = errors * _NO_DECAY_FACTOR
    errors = np.append(errors, doubt)
    decided = abs(margin) > _DEVIATIONS_TO_DECIDE * np.linalg.norm(errors)
    return Phase(
        ("easy" if margin > 0 else "hard") if decided else "undetermined",
        margin,
        _interval(margin, errors, -1.0),
        _interval(a, a_errors, 1.0),
        _interval(b, b_errors, 1.0),
        None if decided else _next_run(estimate, warmup, unit, margin, errors),
    )


def _interval(value: float, errors: Floats, lowest: float) -> tuple[float, float]:
    width = Z * float(np.linalg.norm(errors))
    return max(value - width, lowest), value + width


def _next_run(estimate: Estimate, warmup: int, unit: str, margin: float, errors: Floats) -> str:
    """Score candidate runs by the error in the margin that would remain after fitting them."""
    runs = estimate.runs
    longest = max(run.schedule.steps for run in runs)
    peak = max(float(run.schedule.lr.max()) for run in runs)
    points = max(len(run.losses) for run in runs)

    def remaining(schedule: Schedule) -> float:
        steps = np.linspace(min(longest, schedule.steps) / 10, schedule.steps, points + 1)[1:]
        marks = np.ceil(steps).astype(np.int64)
        news = sensitivities(estimate.vector, estimate.directions, schedule, marks)
        news *= point_weights(marks, schedule.steps) / estimate.point_error
        news = np.vstack([news, np.zeros(points)])  # No run removes the doubt about the form.
        return float(np.sqrt(errors @ np.linalg.solve(np.eye(len(errors)) + news @ news.T, errors)))

    for factor in (1, 2, 4):
        candidates = _candidates(min(factor * longest, MAX_ROWS), peak, warmup, unit)
        error, description = min((remaining(run), text) for text, run in candidates.items())
        if enough := abs(margin) > _DEVIATIONS_TO_DECIDE * error:
            break
    if error > _LEAST_NARROWING * np.linalg.norm(errors) and not enough:
        return "No one further run, of up to four times the length, would narrow that much."
    outlook = "That settles the phase if the margin holds" if enough else "That may not be enough"
    return (
        f"The most telling further run is {description}. It would narrow the margin's interval "
        f"from ±{Z * np.linalg.norm(errors):.2g} to about ±{Z * error:.2g}. {outlook}."
    )


def _candidates(steps: int, peak: float, warmup: int, unit: str) -> dict[str, Schedule]:
    candidates = {}
    warmup, drop = min(warmup, steps // 4), steps // 3
    for rate in (peak, peak / 4):
        steady = constant(steps, rate, warmup=warmup)
        dropped = Schedule(steady.lr * np.where(steady.starts < drop, 1, 0.1))
        start = f"{steps:,} {unit} at a rate of {rate:.3g}"
        candidates[f"{start}, held constant"] = steady
        candidates[f"{start}, cut to a tenth after {drop:,}"] = dropped
        candidates[f"{start}, decayed linearly to 0"] = linear(steps, rate, warmup=warmup)
    return candidates
