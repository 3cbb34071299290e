"""The runs that could spend one budget on one model, all under a cosine decay."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from optsched.cautions import Caution, Severity
from optsched.errors import InputError, check_count, check_number
from optsched.forecast.counts import show_count
from optsched.forecast.form import Form
from optsched.forecast.numerics.posterior import Posterior
from optsched.forecast.plans.recommendation import cut_warmup
from optsched.forecast.runs.blocks import Blocks
from optsched.forecast.runs.from_table import planned_run
from optsched.forecast.runs.run import Run
from optsched.forecast.runs.table import Row
from optsched.schedules.schedule import MAX_STEPS

_FEWEST_STEPS = 10
_WEIGHT_DECAYS = (0, 0.01, 0.02, 0.03, 0.05, 0.07, 0.1, 0.15, 0.2, 0.3, 0.5, 0.7, 1, 2, 3, 5)
# A plan's batch may be this many times the largest fitted, as a longer run wants a larger one.
_BATCH_REACH = 2.0
# Rates are scanned in steps of about this much of their log.
_RATE_STEP = 0.2


class Choice(NamedTuple):
    """One run of a `Space`.

    Attributes:
        peak_lr: Its peak rate.
        batch: Its batch.
        weight_decay: Its weight decay.
    """

    peak_lr: float
    batch: float
    weight_decay: float


@dataclass(frozen=True)
class Space:
    """The choices for one run.

    Attributes:
        fit: What forecasts them.
        parameters: The model's size.
        tokens: The budget.
        batches: The batches to choose among.
        weight_decays: The weight decays to choose among.
        is_fixed: Whether the user fixed the batch.
        warmup: The updates of warm-up, or None for the fitted runs'.
        lr_max: The highest rate, or None for the highest that is safe.
    """

    fit: Form
    parameters: float
    tokens: float
    batches: tuple[float, ...]
    weight_decays: tuple[float, ...]
    is_fixed: bool
    warmup: int | None = None
    lr_max: float | None = None

    def steps(self, batch: float) -> int:
        """The updates that the budget takes at `batch`."""
        return round(self.tokens / batch)

    def allows(self, batch: float) -> bool:
        """Whether a run at `batch` has a sensible number of updates."""
        fewest = max(_FEWEST_STEPS, (self.warmup or 0) + 1)
        return batch >= 1 and fewest <= self.steps(batch) <= MAX_STEPS

    def ramp(self, batch: float) -> int:
        """The updates of warm-up at `batch`."""
        if self.warmup is not None:
            return min(self.warmup, self.steps(batch) - 1)
        return min(self.fit.design.warmup, self.steps(batch) // 5)

    def cap(self, batch: float) -> float:
        """The highest rate at `batch`."""
        return self.lr_max or self.fit.safe_lr(self.parameters, batch)

    def rates(self, batch: float) -> tuple[float, float]:
        """The lowest and the highest peak at `batch`. Outside those, advice would be a guess."""
        cap = self.cap(batch)
        return min(self.fit.least_lr(self.parameters, batch), cap / 1.5), cap

    def run(self, choice: Choice) -> Run:
        """The run `choice`."""
        length = {"steps": self.steps(choice.batch), "warmup": self.ramp(choice.batch)}
        stated: dict[str, Any] = {"parameters": self.parameters, **length, **choice._asdict()}
        return planned_run(Row(schedule="cosine", **stated))

    def blocks(self, rates: Sequence[float], batch: float, weight_decay: float) -> list[Blocks]:
        """The runs at each of the peak `rates`, with this `batch` and `weight_decay`."""
        return list(map(self.fit.cut(self.run(Choice(1.0, batch, weight_decay))).scaled, rates))

    def posterior(self, choices: Sequence[Choice]) -> Posterior:
        """The final losses of `choices`."""
        return self.fit.posterior(list(map(self.run, choices)))

    def best_rate(self, batch: float, weight_decay: float, *, reach: float = 1.0) -> Choice:
        """The best run at `batch` and `weight_decay`, within a factor `reach` of `rates`."""
        low, high = np.log(self.rates(batch)) + np.log([1 / reach, reach])
        logs, step = np.linspace(high, low, 3 + int((high - low) / _RATE_STEP), retstep=True)
        values = self.fit.log_finals(self.blocks(np.exp(logs).tolist(), batch, weight_decay))
        best = logs[at := int(np.argmin(values))]
        if 0 < at < len(logs) - 1:  # The foot of the parabola through the lowest three.
            above, middle, below = values[at - 1 : at + 2]
            best += step * (above - below) / (2 * (above + below - 2 * middle) or math.inf)
        return Choice(math.exp(best), batch, weight_decay)

    def best(self) -> Choice:
        """The best of all the choices."""
        batches = [batch for batch in self.batches if self.allows(batch)] or self.batches[:1]
        choices = [self.best_rate(b, decay) for b in batches for decay in self.weight_decays]
        blocks = [self.blocks([rate], *rest)[0] for rate, *rest in choices]
        return choices[int(np.argmin(self.fit.log_finals(blocks)))]

    def cautions(self, chosen: Choice, peak_lr: float) -> list[Caution]:
        """The limits that a plan ran into, with `chosen` settings and `peak_lr`."""
        design, cap, found = self.fit.design, self.cap(chosen.batch), []
        if "rate" in design.assumed:
            problem = (
                "The runs have one rate for each size, so the best rate is assumed, not measured. "
                f"Their own trend gives {design.usual('rate', self.parameters, self.tokens):.3g}."
            )
            found.append(Caution("assumed rate", problem, "`optsched suggest` names runs to add."))
        if peak_lr > 0.98 * cap:
            problem = f"The peak is at the cap of {cap:.3g}, and a higher rate may do better."
            found.append(Caution("rate limit", problem, "`lr_max` allows one.", Severity.REMARK))
        if chosen.peak_lr < 1.02 * self.rates(chosen.batch)[0]:
            problem = "The peak is held at the lowest that the fitted runs can speak for."
            found.append(Caution("rate limit", problem, "Fit a lower one, which may do better."))
        if len(self.batches) > 1 and chosen.batch in (self.batches[0], self.batches[-1]):
            problem = "The batch is at the end of those that the fitted runs can speak for."
            remedy = "Fit one beyond it, which may do better."
            found.append(Caution("batch limit", problem, remedy, Severity.REMARK))
        if self.warmup is None:
            found += cut_warmup(design.warmup, self.ramp(chosen.batch))
        return found


def space_of(
    fit: Form,
    parameters: float | None,
    tokens: float | None,
    batch: float | None = None,
    steps: int | None = None,
    weight_decay: float | None = None,
) -> Space:
    """The choices that the arguments of `plan_run` leave open."""
    size = fit.setting("parameters", parameters)
    if steps is not None:
        steps = check_count("steps", steps, at_least=_FEWEST_STEPS, at_most=MAX_STEPS)
    if tokens is None:
        if steps is None:
            raise InputError("Give the run's budget with `tokens`, or its length with `steps`.")
        batches = [fit.setting("batch", batch)]
        tokens = steps * batches[0]
    elif "batch" not in fit.columns:
        raise InputError(
            "The fitted runs state no batch, so give `steps`, not `tokens`; or fit a table of runs "
            "that has a column batch, with `runs`."
        )
    else:
        tokens = check_number("tokens", tokens, above=0, at_most=1e24)
        batches = _batches(fit, size, tokens, batch, steps)
        if steps is not None:
            tokens = steps * batches[0]
    decays = _weight_decays(fit, weight_decay)
    space = Space(fit, size, tokens, tuple(batches), decays, (batch, steps) != (None, None))
    if not (allowed := tuple(filter(space.allows, batches))):
        raise InputError(
            f"{show_count(tokens)} tokens make {tokens / batches[0]:.3g} updates at a batch of "
            f"{show_count(batches[0])}, and a plan takes {_FEWEST_STEPS} to {MAX_STEPS:,}; "
            "give `tokens` in the unit of the table's batch."
        )
    return replace(space, batches=allowed)


def _batches(
    fit: Form,
    size: float,
    tokens: float,
    batch: float | None,
    steps: int | None,
) -> list[float]:
    if steps is not None:
        if batch is not None and abs(batch * steps / tokens - 1) > 0.01:
            raise InputError("`batch` times `steps` is not `tokens`; give two of the three.")
        return [fit.setting("batch", batch or max(round(tokens / steps), 1))]
    if batch is not None:
        return [fit.setting("batch", batch)]
    # Batches are whole sequences, so they keep any power of 2 that the table's all share.
    shared = math.gcd(*(round(run.batch) for run in fit.stable))
    unit = shared & -shared
    low, high = fit.design.ranges["batch"]
    if "batch" in fit.design.assumed:
        usual = low if high < 1.02 * low else fit.design.usual("batch", size, tokens)
        return [max(round(usual / unit), 1) * unit]
    unit = max(unit // 2, 1)
    multiples = [m * 2**n for n in range(50) for m in (1, 1.5) if m * 2**n % 1 == 0]
    batches = [int(unit * multiple) for multiple in multiples]
    return [batch for batch in batches if low <= batch <= high * _BATCH_REACH]


def _weight_decays(fit: Form, given: float | None) -> tuple[float, ...]:
    if given is not None:
        return (fit.setting("weight_decay", given),)
    if "weight_decay" in fit.design.assumed:
        return (max(fit.stable, key=lambda run: run.compute).weight_decay,)
    low, high = fit.design.ranges["weight_decay"]
    return tuple(sorted({low, high, *(x for x in _WEIGHT_DECAYS if low < x < high)}))
