"""Search for the schedule with the lowest forecast loss, under either kind of fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from optsched.control import family_search
from optsched.forecast.form import Form
from optsched.forecast.numerics.posterior import Posterior
from optsched.forecast.runs.blocks import Blocks, coarse_edges
from optsched.forecast.runs.run import Run, run_under
from optsched.schedules import Schedule
from optsched.schedules.families import DECAYS
from optsched.schedules.grid import midpoints, stairs
from optsched.schedules.schedule import MAX_ROWS, Floats

# Where the optimum's rate is free, as shares of the steps after the warm-up.
_KNOTS = np.concatenate([np.linspace(0, 0.85, 18), 1 - np.geomspace(0.11, 0.002, 10), [1]])
_LOWEST_PEAK = 1e-4

# The log of the final loss, given the edges of blocks, and each block's mean rate and last rate.
LogLoss = Callable[[Floats, Floats, Floats], float]


@dataclass(frozen=True)
class Predictor:
    """A `fit`, for runs of one size, batch and weight decay, which differ in their schedule."""

    fit: Form
    parameters: float
    batch: float
    weight_decay: float

    @classmethod
    def like(cls, fit: Form, run: Run) -> "Predictor":
        """For runs with the settings that `run` ends with."""
        return cls(fit, run.parameters, float(run.batch[-1]), run.weight_decay)

    def run(self, schedule: Schedule) -> Run:
        """The run under `schedule`."""
        return run_under(schedule, self.parameters, self.batch, self.weight_decay)

    def posterior(self, schedules: Sequence[Schedule]) -> Posterior:
        """The final losses under `schedules`."""
        return self.fit.posterior(list(map(self.run, schedules)))

    def log_loss(self, past: Run | None, warmup: int) -> LogLoss:
        """The objective for the blocks that follow `past`, or for a new run with this `warmup`."""
        none, start = np.empty(0), np.zeros(1, dtype=np.int64)
        run = self.parameters, self.weight_decay
        before = Blocks(*run, warmup, np.zeros(1), none, none, none, start)
        if past is not None:
            before = self.fit.cut(past)

        def value(edges: Floats, mean_lr: Floats, last_lr: Floats) -> float:
            blocks = Blocks(
                *run,
                before.warmup,
                np.concatenate([before.edges, before.edges[-1] + edges[1:]]),
                np.concatenate([before.mean_lr, mean_lr]),
                np.concatenate([before.last_lr, last_lr]),
                np.concatenate([before.batch, np.full(len(mean_lr), self.batch)]),
                before.at + len(mean_lr),
            )
            return float(self.fit.log_finals([blocks])[0])

        return value


@dataclass(frozen=True, eq=False)
class Candidate:
    """A schedule that a search found.

    Attributes:
        settings: The arguments of its family's function in `optsched.schedules`, if it has one.
        schedule: Its rates.
        value: The log of its forecast loss.
    """

    settings: dict[str, Any]
    schedule: Schedule
    value: float


class Search:
    """Schedules that warm up linearly, and then never rise.

    Every candidate is scored on one fixed set of blocks, so that its loss is smooth.

    Args:
        log_loss: What to minimise.
        steps: The schedules' length, warm-up included.
        warmup: The updates of the warm-up.
        cap: The highest peak.
        start_lr: The rate that the warm-up rises from.
    """

    def __init__(
        self, log_loss: LogLoss, steps: int, warmup: int, cap: float, start_lr: float = 0.0
    ) -> None:
        self.steps, self.warmup, self.cap, self.start_lr = steps, warmup, cap, start_lr
        self._log_loss = log_loss
        ramp = np.linspace(0, warmup, 20).astype(np.int64)
        even = np.linspace(warmup, steps, 150).astype(np.int64)
        edges = np.unique([*coarse_edges(steps), *(steps - coarse_edges(steps)), *ramp, *even])
        self._edges = edges.astype(np.float64)
        # The middle of each block, then the last step of each.
        self._at = np.concatenate([(edges[:-1] + edges[1:] - 1) / 2, edges[1:] - 1.0])

    def usual_families(self, *, free_floor: bool = True) -> dict[str, Candidate]:
        """The best cosine, linear and WSD schedules. With `free_floor` they may end above 0."""
        cooldowns = [self.best_of("wsd", decay=decay) for decay in DECAYS]
        return {
            "cosine": self.best_of("cosine", free_floor=free_floor),
            "linear": self.best_of("linear", free_floor=free_floor),
            "wsd": min(cooldowns, key=lambda candidate: candidate.value),
        }

    def best_of(self, name: str, *, free_floor: bool = False, decay: str = "linear") -> Candidate:
        """The best member of a family. The arguments are those of `family_search.family`."""
        chosen = family_search.family(
            name, self.steps, warmup=self.warmup, free_floor=free_floor, decay=decay
        )
        labels = {"decay": decay} if name == "wsd" else {}
        best = family_search.tune(chosen, self._at, self._value, cap=self.cap)
        settings = {"peak": best.settings["peak"], "warmup": self.warmup, **best.settings, **labels}
        return Candidate(settings, self._finished(chosen.schedule(best.settings)), best.value)

    def free_form(self, rivals: Sequence[Candidate]) -> Candidate:
        """The best schedule of any shape, starting from the best of `rivals`."""
        span = self.steps - self.warmup

        def rates(x: Floats, at: Floats) -> Floats:
            # Each knot keeps a share of the rate before it, so bounds alone keep the rate falling.
            knots = np.exp(x[0]) * np.cumprod([1, *x[1:]])
            ramp = np.minimum((at + 1) / max(self.warmup, 1), 1)
            shape = np.interp(np.maximum(at - self.warmup, 0) / span, _KNOTS, knots)
            return self.cap * ramp * shape

        def cost(x: Floats) -> float:
            return 1e3 * self._value(rates(x, self._at))

        starts = []
        for rival in rivals:
            at = np.minimum(self.warmup + _KNOTS * span, self.steps - 1)
            knots = np.array([rival.schedule.lr_at(int(step)) for step in at]) / self.cap + 1e-12
            starts.append([min(np.log(knots[0]), 0), *np.minimum(knots[1:] / knots[:-1], 1)])
        found = minimize(
            cost,
            min(np.array(starts), key=cost),
            method="L-BFGS-B",
            bounds=[(np.log(_LOWEST_PEAK), 0), *[(0, 1)] * (len(_KNOTS) - 1)],
            options={"maxiter": 150, "maxfun": 6000, "eps": 1e-7, "ftol": 1e-11},
        )
        lengths = np.concatenate(
            [stairs(n, fine=self.steps <= MAX_ROWS) for n in (self.warmup, span)]
        )
        schedule = Schedule(rates(found.x, midpoints(lengths)).clip(0, self.cap), lengths=lengths)
        return Candidate({}, self._finished(schedule), found.fun / 1e3)

    def _value(self, rates: Floats) -> float:
        return self._log_loss(self._edges, *self._lifted(rates, self._at).reshape(2, -1))

    def _finished(self, schedule: Schedule) -> Schedule:
        rates = self._lifted(schedule.lr, midpoints(schedule.lengths))
        return Schedule(rates, lengths=schedule.lengths)

    def _lifted(self, rates: Floats, at: Floats) -> Floats:
        """Turn a ramp from 0 into a ramp from `start_lr`."""
        if not self.start_lr:
            return rates
        return rates + self.start_lr * np.maximum(1 - (at + 1) / max(self.warmup, 1), 0)
