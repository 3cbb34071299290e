"""The runs that could spend one budget on one model, all under a cosine decay."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from optsched.errors import InputError, check_count, check_number
from optsched.forecast.counts import show_count
from optsched.forecast.form import Form
from optsched.forecast.numerics.posterior import Posterior, Z
from optsched.forecast.results.whole_run import Range
from optsched.forecast.runs.from_table import planned_run
from optsched.forecast.runs.recipe import Recipe
from optsched.forecast.runs.run import Run
from optsched.forecast.runs.table import Row
from optsched.schedules.schedule import MAX_STEPS, Floats

_FEWEST_STEPS = 10
_WEIGHT_DECAYS = (0, 0.01, 0.02, 0.03, 0.05, 0.07, 0.1, 0.15, 0.2, 0.3, 0.5, 0.7, 1, 2, 3, 5)
# A plan's batch may be this many times the largest fitted, and more if it has more tokens.
_BATCH_REACH = 2.0
# A larger batch saves steps, and is preferred if it costs no more than this share of the loss.
# Past so many steps, it is preferred as long as it is level with the best.
_BATCH_ALLOWANCE, _MANY_STEPS = 0.0015, 500_000
# Rates are scanned in steps of about this much of their log.
_RATE_STEP = 0.25
_WARMUPS = 6


class Choice(NamedTuple):
    """One run of a `Space`.

    Attributes:
        peak_lr: Its peak rate.
        batch: Its batch.
        weight_decay: Its weight decay.
        warmup: The updates of its warm-up, or None for the fitted runs'.
    """

    peak_lr: float
    batch: float
    weight_decay: float
    warmup: int | None = None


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
        warmup: The updates of warm-up, if the user fixed them.
        lr_max: The highest rate, or None for the highest that the fitted runs speak for.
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
        """The updates that the budget pays for at `batch`."""
        return math.floor(self.tokens / batch * (1 + 1e-13))

    def allows(self, batch: float) -> bool:
        """Whether a run at `batch` has a sensible number of updates."""
        fewest = max(_FEWEST_STEPS, (self.warmup or 0) + 1)
        return batch > 0 and fewest <= self.steps(batch) <= MAX_STEPS

    def warmups(self, batch: float) -> list[int | None]:
        """The warm-ups to choose among at `batch`. None is the fitted runs'."""
        if self.warmup is not None or not self.fit.knows_rates:
            return [None]
        tried = sorted({run.warmup for run in self.fit.alike})
        picks = np.linspace(0, len(tried) - 1, _WARMUPS).round().astype(int)
        short = sorted({tried[i] for i in picks if tried[i] <= self.steps(batch) // 2})
        return [None] if "warmup" in self.fit.choices.assumed or len(short) < 2 else [*short]

    def warmup_of(self, choice: Choice) -> int:
        """The updates of the warm-up of `choice`."""
        steps = self.steps(choice.batch)
        if self.warmup is not None:
            return min(self.warmup, steps - 1)
        if choice.warmup is not None:
            return min(choice.warmup, steps // 2)
        if "warmup" in self.fit.unstated:
            return Recipe.warmup(steps)
        return min(self.fit.choices.warmup, steps // 5)

    def cap(self, batch: float) -> float:
        """The highest rate at `batch`."""
        return self.lr_max or self.fit.safe_lr(self.parameters, batch)

    def rates(self, batch: float) -> tuple[float, float]:
        """The lowest and the highest peak at `batch`. Outside those, advice would be a guess."""
        cap = self.cap(batch)
        return min(self.fit.least_lr(self.parameters, batch), cap / 1.5), cap

    def run(self, choice: Choice) -> Run:
        """The run `choice`."""
        length = {"steps": self.steps(choice.batch), "warmup": self.warmup_of(choice)}
        stated: dict[str, Any] = {"parameters": self.parameters, **choice._asdict(), **length}
        return planned_run(Row(schedule="cosine", **stated))

    def log_finals(self, choice: Choice, rates: Sequence[float]) -> Floats:
        """The log of the final loss of `choice`, at each of the peak `rates`."""
        unit = self.fit.cut(self.run(choice._replace(peak_lr=1.0)))
        return self.fit.log_finals(list(map(unit.scaled, rates)))

    def posterior(self, choices: Sequence[Choice]) -> Posterior:
        """The final losses of `choices`."""
        return self.fit.posterior(list(map(self.run, choices)))

    def tuned(self, choice: Choice, reach: float = 1.0, **changes: Any) -> tuple[float, Choice]:
        """The lowest log loss of `choice` with these `changes`, and the run that has it.

        Its peak is within a factor `reach` of `rates`.
        """
        choice = choice._replace(**changes)
        if not self.fit.knows_rates:
            usual = self.fit.recipe.rate(self.parameters, self.tokens)
            return float(self.log_finals(choice, [usual])[0]), choice._replace(peak_lr=usual)
        low, high = np.log(self.rates(choice.batch)) + np.log([1 / reach, reach])
        logs, step = np.linspace(high, low, 3 + int((high - low) / _RATE_STEP), retstep=True)
        values = self.log_finals(choice, np.exp(logs).tolist())
        best, value = logs[at := int(np.argmin(values))], values.min()
        if 0 < at < len(logs) - 1:  # The foot of the parabola through the lowest three.
            above, middle, below = values[at - 1 : at + 2]
            shift = (above - below) / (2 * (above + below - 2 * middle) or math.inf)
            best, value = best + step * shift, middle - shift * (above - below) / 4
        return float(value), choice._replace(peak_lr=math.exp(best))

    def nearly_best(self, like: Choice | None = None) -> tuple[float, Choice]:
        """As `tuned`, quickly, for the best batch. All else is `like` that run, or as is usual."""
        usual = self.fit.recipe.batch(self.parameters, self.tokens)
        decay = min(self.weight_decays, key=lambda x: abs(x - self.fit.recipe.weight_decay))
        start = like or Choice(1.0, usual, decay)
        at = int(np.argmin(np.abs(np.log(np.array(self.batches) / usual))))
        tried: dict[int, tuple[float, Choice]] = {}
        while untried := {at - 1, at, at + 1} & {*range(len(self.batches))} - {*tried}:
            tried |= {i: self.tuned(start, batch=self.batches[i]) for i in untried}
            at = min(tried, key=lambda i: tried[i][0])
        return tried[at]

    def best(self) -> Choice:
        """The best of all the choices, found one setting at a time."""
        choice = self.nearly_best()[1]
        for _ in range(2):
            options = {"weight_decay": self.weight_decays, "warmup": self.warmups(choice.batch)}
            for name, values in {**options, "batch": self.batches}.items():
                found = [self.tuned(choice, 1.0, **{name: value}) for value in values]
                lowest, choice = min(found, key=lambda pair: pair[0])
            if all(len(values) == 1 for values in options.values()):
                break
        at = max(i for i, (value, _) in enumerate(found) if value <= lowest + _BATCH_ALLOWANCE)
        choices = [other for _, other in found]
        if self.steps(self.batches[at]) > _MANY_STEPS and at + 1 < len(choices):
            largest = level_range(self.batches, self.posterior(choices))[1]
            while self.batches[at] < largest and self.steps(self.batches[at]) > _MANY_STEPS:
                at += 1
        return choices[at]


def space_of(
    fit: Form,
    parameters: float | None,
    tokens: float | None,
    batch: float | None = None,
    steps: int | None = None,
    weight_decay: float | None = None,
    *,
    warmup: int | None = None,
    lr_max: float | None = None,
    max_steps: int | None = None,
) -> Space:
    """The choices that the arguments of `plan_run` leave open."""
    size, most = fit.setting("parameters", parameters), max_steps or MAX_STEPS
    if steps is not None:
        steps = check_count("steps", steps, at_least=_FEWEST_STEPS, at_most=most)
    if tokens is None:
        if steps is None:
            raise InputError(
                "Give the run's budget with `tokens` or `compute`, its length with `steps`, or "
                "the loss that it must reach with `target_loss`."
            )
        batches = [fit.setting("batch", batch)]
        tokens = steps * batches[0]
    elif not fit.knows_tokens:
        raise InputError(
            "The fitted runs state no batch, so give `steps`, not `tokens`; or fit a table of runs "
            "that has a column batch or tokens, with `runs`."
        )
    else:
        tokens = check_number("tokens", tokens, above=0, at_most=1e24)
        batches = _batches(fit, size, tokens, batch, steps, most)
        tokens = min(tokens, (steps or math.inf) * batches[0])
    decays, is_fixed = _weight_decays(fit, weight_decay), (batch, steps) != (None, None)
    space = Space(fit, size, tokens, tuple(batches), decays, is_fixed, warmup, lr_max)
    if not (allowed := tuple(x for x in batches if space.allows(x) and space.steps(x) <= most)):
        fewest = max(_FEWEST_STEPS, (warmup or 0) + 1)
        raise InputError(
            f"{show_count(tokens)} tokens make {show_count(tokens / batches[0])} updates at a "
            f"batch of {show_count(batches[0])}, and this plan takes {fewest:,} to {most:,}; "
            "check the limits, and give `tokens` in the unit of the table's batch."
        )
    return replace(space, batches=allowed)


def _batches(
    fit: Form, size: float, tokens: float, batch: float | None, steps: int | None, most: int
) -> list[float]:
    if steps is not None:
        if batch is not None and abs(batch * steps / tokens - 1) > 0.01:
            raise InputError("`batch` times `steps` is not `tokens`; give two of the three.")
        if tokens < steps:
            raise InputError(f"{tokens:,.0f} `tokens` are too few for {steps:,} `steps`.")
        return [fit.setting("batch", batch or tokens // steps)]
    if batch is not None:
        return [fit.setting("batch", batch)]
    if "batch" not in fit.columns:
        return [tokens / min(fit.recipe.steps(size, tokens), most)]
    # Batches are whole sequences, so they keep any power of 2 that the table's all share.
    whole = (run.batch for run in fit.stable if abs(run.batch - round(run.batch)) < 1e-5)
    shared = math.gcd(*map(round, whole))
    unit = max(shared & -shared, 1)
    if "batch" in fit.choices.assumed or not fit.knows_rates:
        usual = (
            fit.recipe.steady_batch or max(round(fit.recipe.batch(size, tokens) / unit), 1) * unit
        )
        return [max(usual, math.ceil(tokens / most / unit) * unit if tokens / usual > most else 0)]
    low, high = fit.choices.ranges["batch"]
    high *= _BATCH_REACH * max(fit.beyond(size, tokens)["tokens"], 1) ** 0.5
    multiples = [m * 2**n for n in range(50) for m in (1, 1.5) if m * 2**n % 1 == 0]
    batches: list[float] = [int(max(unit // 2, 1) * multiple) for multiple in multiples]
    batches = [batch for batch in batches if batch >= low and tokens // batch <= most]
    return [batch for batch in batches if batch <= high] or batches[:1] or [high]


def _weight_decays(fit: Form, given: float | None) -> tuple[float, ...]:
    if given is not None:
        return (fit.setting("weight_decay", given),)
    if "weight_decay" in fit.choices.assumed or not fit.knows_rates:
        return (max((run.compute, run.weight_decay) for run in fit.alike)[1],)
    low, high = fit.choices.ranges["weight_decay"]
    return tuple(sorted({low, high, *(x for x in _WEIGHT_DECAYS if low < x < high)}))


def level_range(values: Sequence[float], posterior: Posterior, best: int | None = None) -> Range:
    """The unbroken range of `values` around the `best` whose gaps to it could be 0."""
    best = int(np.argmin(posterior.mean)) if best is None else best
    gaps = posterior.mean - posterior.mean[best]
    behind = np.flatnonzero(gaps > Z * posterior.gap_deviation(best))
    first = behind[behind < best].max(initial=-1) + 1
    last = behind[behind > best].min(initial=len(values)) - 1
    return float(values[first]), float(values[last])
