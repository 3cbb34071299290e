"""The schedule with the lowest forecast loss, beside the best of the usual families."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import minimize

from optsched.control import family_search
from optsched.errors import check_count, check_number
from optsched.forecast.dynamics import Blocks, coarse_edges, cut_into_blocks, losses
from optsched.forecast.prediction import Loss
from optsched.forecast.result import Fit, Z
from optsched.forecast.uncertainty import error_sources, extrapolations
from optsched.schedules import Schedule
from optsched.schedules.families import DECAYS
from optsched.schedules.grid import block_lengths, midpoints
from optsched.schedules.schedule import MAX_ROWS, MAX_STEPS, Floats

# Where the optimum's rate is free, as shares of the steps after the warm-up.
_KNOTS = np.concatenate([np.linspace(0, 0.85, 18), 1 - np.geomspace(0.11, 0.002, 10), [1]])
_LOWEST_PEAK = 1e-4
_VAGUE = 1.1
_HIGH_FINISH = 0.25

# A rate over the cap, given the share z of the steps after the warm-up that have passed.
Shape = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Alternative:
    """A family's best member. `settings` are arguments of its function in `optsched.schedules`.

    `gap` is its forecast loss minus the optimum's, and `distinguishable` says whether that
    exceeds the uncertainty: whether the gap's 90% interval lies above 0.
    """

    name: str
    settings: dict[str, Any]
    schedule: Schedule
    loss: Loss
    gap: Loss
    distinguishable: bool


@dataclass(frozen=True)
class Recommendation:
    schedule: Schedule
    loss: Loss
    warmup: int
    lr_max: float
    alternatives: tuple[Alternative, ...]
    warnings: tuple[str, ...]


def recommend(
    fit: Fit, steps: int, *, warmup: int | None = None, lr_max: float | None = None
) -> Recommendation:
    """The best schedule of `steps` updates that warms up linearly and then never rises.

    `warmup` defaults to that of the fitted runs, up to a fifth of `steps`, and `lr_max` to the
    highest rate seen to be stable.
    """
    steps = check_count("steps", steps, at_least=2, at_most=MAX_STEPS)
    if warmup is None:
        warmup = min(int(np.median([run.warmup for run in fit.stable_runs])), steps // 5)
    warmup = check_count("warmup", warmup, at_least=0, at_most=steps - 1)
    cap = fit.stable_lr if lr_max is None else check_number("lr_max", lr_max, above=0)
    search = _Search(fit, steps, warmup, cap)
    family = partial(family_search.family, steps=steps, warmup=warmup, free_floor=True)
    rivals = {
        "cosine": search.best_of(family("cosine")),
        "linear": search.best_of(family("linear")),
        "wsd": search.best_of(*(family("wsd", decay=decay) for decay in DECAYS)),
    }
    tuned = [schedule for _, schedule in rivals.values()]
    # A family's corner can fall between two knots, and win by a hair.
    best = min([search.free_form(tuned), *tuned], key=lambda s: _final(fit, s)[0])
    best_loss, best_errors = _final(fit, best)
    alternatives = []
    for name, (settings, schedule) in rivals.items():
        loss, errors = _final(fit, schedule)
        shared = np.linalg.norm(errors[:-1] * loss - best_errors[:-1] * best_loss)
        width = Z * float(np.linalg.norm([shared, errors[-1] * loss, best_errors[-1] * best_loss]))
        gap = Loss(loss - best_loss, loss - best_loss - width, loss - best_loss + width)
        alternatives.append(
            Alternative(name, settings, schedule, _with_interval(loss, errors), gap, gap.low > 0)
        )
    forecast = _with_interval(best_loss, best_errors)
    notes = (*extrapolations(fit, best), *_doubts(best, forecast))
    return Recommendation(best, forecast, warmup, cap, tuple(alternatives), notes)


def _doubts(schedule: Schedule, loss: Loss) -> list[str]:
    found = []
    if loss.high > _VAGUE * loss.value:
        found.append(
            f"The forecast is uncertain by {loss.high / loss.value - 1:.0%}, so the logs say "
            "little about the best schedule; fit longer runs, or tune a linear decay to 0."
        )
    if (share := schedule.lr[-1] / schedule.lr.max()) > _HIGH_FINISH:
        found.append(
            f"The schedule ends at {share:.0%} of its peak, as the logs show little gain from a "
            "decay. Short runs can hide that gain; check it against a decay to 0."
        )
    for message in found:
        warnings.warn(message, stacklevel=3)
    return found


def _final(fit: Fit, schedule: Schedule) -> tuple[float, Floats]:
    end = np.array([schedule.steps])
    loss = losses(fit.parameters.vector(), cut_into_blocks(schedule, end))[0, 0]
    return float(loss), error_sources(fit, schedule, end)[:, 0]


def _with_interval(loss: float, errors: Floats) -> Loss:
    factor = float(np.exp(min(Z * np.linalg.norm(errors), 20)))
    return Loss(loss, loss / factor, loss * factor)


class _Search:
    """Every candidate is scored on one fixed set of blocks, so that its loss is smooth."""

    def __init__(self, fit: Fit, steps: int, warmup: int, cap: float) -> None:
        self.vector = fit.parameters.vector()
        self.steps, self.warmup, self.cap, self.span = steps, warmup, cap, steps - warmup
        ramp = np.linspace(0, warmup, 20).astype(np.int64)
        even = np.linspace(warmup, steps, 150).astype(np.int64)
        edges = np.unique([*coarse_edges(steps), *(steps - coarse_edges(steps)), *ramp, *even])
        self.lengths = np.diff(edges).astype(np.float64)
        # The middle of each block, then the last step of each.
        self.at = np.concatenate([(edges[:-1] + edges[1:] - 1) / 2, edges[1:] - 1.0])

    def rates(self, shape: Shape, at: Floats) -> Floats:
        ramp = np.minimum((at + 1) / max(self.warmup, 1), 1)
        return self.cap * ramp * shape(np.maximum(at - self.warmup, 0) / self.span)

    def log_loss(self, rates: Floats) -> float:
        mean, last = np.split(rates, 2)
        blocks = Blocks(self.lengths, mean, last, np.array([-1]))
        return float(np.log(losses(self.vector, blocks)[0, 0]))

    def best_of(self, *families: family_search.Family) -> tuple[dict[str, Any], Schedule]:
        """The settings and the schedule of the best member of any of `families`."""
        found = [
            (family_search.tune(chosen, self.at, self.log_loss, cap=self.cap), chosen)
            for chosen in families
        ]
        best, chosen = min(found, key=lambda pair: pair[0].value)
        settings = {"peak": best.settings["peak"], "warmup": self.warmup, **best.settings}
        if "decay_steps" in settings:
            settings.setdefault("decay", "linear")
        return settings, chosen.schedule(best.settings)

    def free_form(self, rivals: list[Schedule]) -> Schedule:
        """Each knot keeps a share of the rate before it, so bounds alone keep the rate falling."""

        def family(x: Floats) -> Shape:
            knots = np.exp(x[0]) * np.cumprod([1, *x[1:]])
            return lambda z: np.interp(z, _KNOTS, knots)

        starts = []
        for rival in rivals:
            at = np.minimum(self.warmup + _KNOTS * self.span, self.steps - 1)
            knots = np.array([rival.lr_at(int(step)) for step in at]) / self.cap + 1e-12
            starts.append([min(np.log(knots[0]), 0), *np.minimum(knots[1:] / knots[:-1], 1)])

        def cost(x: Floats) -> float:
            return 1e3 * self.log_loss(self.rates(family(x), self.at))

        found = minimize(
            cost,
            min(np.array(starts), key=cost),
            method="L-BFGS-B",
            bounds=[(np.log(_LOWEST_PEAK), 0), *[(0, 1)] * (len(_KNOTS) - 1)],
            options={"maxiter": 150, "maxfun": 6000, "eps": 1e-7, "ftol": 1e-11},
        )
        shape = family(found.x)
        lengths = np.concatenate(
            [
                np.ones(n, dtype=np.int64) if self.steps <= MAX_ROWS else block_lengths(n, 0.002)
                for n in (self.warmup, self.span)
            ]
        )
        return Schedule(self.rates(shape, midpoints(lengths)).clip(0, self.cap), lengths=lengths)
