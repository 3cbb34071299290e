"""The plan of a whole run: its size, length, peak rate, batch, weight decay and schedule."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, asdict, dataclass, field
from typing import Any

from optsched.cautions import Caution, warn
from optsched.files.display import Grid, Report
from optsched.files.results import PathLike, together
from optsched.forecast.counts import show_count
from optsched.forecast.form import Form
from optsched.forecast.numerics.posterior import Loss
from optsched.forecast.results.base import gap_record, loss_record, show_gap, show_loss, show_times
from optsched.forecast.results.plan import Alternative, Plan
from optsched.forecast.runs.blocks import Value
from optsched.forecast.runs.design import in_words
from optsched.forecast.runs.factors import show_value
from optsched.forecast.runs.recipe import StepLaw
from optsched.schedules import Schedule, write_schedule

Range = tuple[float, float]

_SETTINGS = {
    "parameters": ("parameters", show_count),
    "tokens": ("tokens", show_count),
    "compute": ("compute", "{:.3g}".format),
    "peak_lr": ("peak rate", "{:.3g}".format),
    "batch": ("batch", "{:,.0f}".format),
    "weight_decay": ("weight decay", "{:.3g}".format),
    "steps": ("steps", "{:,.0f}".format),
    "warmup": ("warm-up", "{:,.0f}".format),
}
_OPEN_ENDS = {
    (True, False): " (or lower: not tried)",
    (False, True): " (or higher: not tried)",
    (True, True): " (or beyond: not tried)",
}
_BEYOND = {"parameters": "the size", "tokens": "the length", "compute": "the compute"}


@dataclass(frozen=True)
class BatchOption:
    """A batch, at its own best rate, under a cosine decay.

    Attributes:
        batch: The tokens an update.
        steps: The updates that the token budget then takes.
        peak_lr: Its best peak rate.
        gap: Its forecast loss less that of the recommended batch.
    """

    batch: float
    steps: int
    peak_lr: float
    gap: Loss


@dataclass(frozen=True)
class Trend:
    """How the best peak of a cosine decay moves with one quantity, all else being fixed.

    Attributes:
        values: The sizes, or the steps.
        peak_lr: The best peak at each.
        exponent: The best peak falls as the quantity to the power −exponent.
    """

    values: tuple[float, ...]
    peak_lr: tuple[float, ...]
    exponent: float


@dataclass(frozen=True)
class OtherValue:
    """The best run under a cosine decay, if the factor `name` had this `value`.

    Its `gap` is its `loss` less that of the plan's own settings under a cosine decay.
    """

    name: str
    value: str
    peak_lr: float
    batch: float
    weight_decay: float
    warmup: int
    loss: Loss
    gap: Loss


@dataclass(frozen=True)
class BatchRamp:
    """A plan's tokens at a batch that doubles in stages. No real run has checked its forecast.

    Attributes:
        schedule: Its rates and batches.
        stages: The first step of each stage, and its batch.
        saved: The share of the plan's steps that it saves.
        loss: Its forecast final loss.
        gap: That less the plan's.
    """

    schedule: Schedule
    stages: tuple[tuple[int, int], ...]
    saved: float
    loss: Loss
    gap: Loss

    def record(self) -> dict[str, Any]:
        """The ramp as `--json` prints it."""
        shape = {"stages": self.stages, "steps": self.schedule.steps, "saved": self.saved}
        return shape | {"checked": False} | loss_record(self.loss) | gap_record(self.gap)


@dataclass(frozen=True, repr=False)
class RunPlan(Plan):
    """The best run for a budget.

    Attributes:
        schedule: Its rates, and its batch if that is known. If the table counted only tokens, its
            steps are those of an assumed batch.
        loss: Its forecast final loss.
        parameters: Its size, or None if the table gave no sizes.
        batch: Its batch, or None if the table gave none.
        weight_decay: Its weight decay, or None if the table gave none.
        warmup: The updates of its linear warm-up.
        lr_max: The highest rate that it was allowed.
        level: For each setting that was chosen, the range whose loss is level with the best, within
            the uncertainty. decay_fraction is the share of the run that a linear cooldown takes.
            For a target loss, compute has the range that may be needed to reach it.
        alternatives: The best schedules of the usual families, at the same batch.
        batches: What other batches cost in loss, and save in steps.
        by_size: How the best rate moves with size, at these tokens and this batch.
        by_steps: How it moves with the length T, at this size and batch.
        warnings: What the advice rests on.
        fit: The fit that it was made with.
        tokens: Its length, or None if the table counted only steps.
        is_relative: Whether the rates are shares of a peak that the user must supply.
        beyond: Its parameters, tokens and compute, each over the most of any fitted run.
        step_law: The peak and batch by Step Law's rule, for a language model.
        assumed: The settings whose effect the table does not show.
        open_ends: For a range in `level`, whether no fitted run lies below it, and none above.
        factors: The value of each factor that it is for.
        others: The best run under each other value of a factor that the user left open.
        ramp: A batch ramp that saves steps at the same loss, if there is one.
    """

    schedule: Schedule
    loss: Loss
    parameters: float | None
    batch: float | None
    weight_decay: float | None
    warmup: int
    lr_max: float
    level: dict[str, Range]
    alternatives: tuple[Alternative, ...]
    batches: tuple[BatchOption, ...]
    by_size: Trend | None
    by_steps: Trend | None
    warnings: tuple[Caution, ...]
    _: KW_ONLY
    fit: Form | None = None
    tokens: float | None = None
    is_relative: bool = False
    beyond: dict[str, float] = field(default_factory=dict)
    step_law: StepLaw | None = None
    assumed: tuple[str, ...] = ()
    open_ends: dict[str, tuple[bool, bool]] = field(default_factory=dict)
    factors: dict[str, Value] = field(default_factory=dict)
    others: tuple[OtherValue, ...] = ()
    ramp: BatchRamp | None = None

    @property
    def compute(self) -> float | None:
        """Its floating-point operations, at 6 × parameters × tokens."""
        return self.parameters and self.tokens and 6.0 * self.parameters * self.tokens

    @property
    def steps(self) -> int | None:
        """Its updates, or None if the table counted only tokens."""
        return None if self.batch is None and self.tokens else self.schedule.steps

    def headline(self) -> str:
        if self.steps and not self.is_relative:
            return super().headline()
        size = f"{show_count(self.parameters)} parameters, " if self.parameters else ""
        length = f"{show_count(self.tokens)} tokens" if self.tokens else f"{self.steps:,} steps"
        return f"{size}{length}, loss {show_loss(self.loss)}"

    def record(self) -> dict[str, Any]:
        others = [
            {"name": x.name, "value": x.value}
            | {name: getattr(x, name) for name in self._tuned()}
            | loss_record(x.loss)
            | gap_record(x.gap)
            for x in self.others
        ]
        return (
            self._settings()
            | super().record()
            | self._settings()
            | {"lr_max": None if self.is_relative else self.lr_max, "relative": self.is_relative}
            | {
                "level": {
                    name: [end if math.isfinite(end) else None for end in ends]
                    for name, ends in self.level.items()
                },
                "open_ends": self.open_ends,
                "beyond": self.beyond,
                "assumed": self.assumed,
                "step_law": self.step_law and self.step_law._asdict(),
                "factors": self.factors,
                "others": others,
                "batches": [
                    {"batch": x.batch, "steps": x.steps, "peak_lr": x.peak_lr} | gap_record(x.gap)
                    for x in self.batches
                ],
                "ramp": self.ramp and self.ramp.record(),
                "best_rate_by_size": self.by_size and asdict(self.by_size),
                "best_rate_by_steps": self.by_steps and asdict(self.by_steps),
            }
        )

    def save(self, path: PathLike, origin: Mapping[str, Any] | None = None) -> None:
        if self.steps is None and self.tokens:
            problem = (
                f"The table has no batch, so the {self.schedule.steps:,} steps in {path} are those "
                f"of an assumed one, of {show_count(self.tokens / self.schedule.steps)} tokens."
            )
            warn([Caution("assumed batch", problem, "Give your own with `batch`.")])
        super().save(path, origin)

    def save_ramp(self, path: PathLike, origin: Mapping[str, Any] | None = None) -> None:
        """Write the batch ramp to `path`, as `save` writes the plan, with any `origin`."""
        if self.ramp is None:
            problem = f"No batch ramp saves steps at the same loss, so {path} is not written."
            warn([Caution("no ramp", problem, "Train under the plan itself.")])
            return
        kept = {name: getattr(self, name) for name in ("parameters", "weight_decay", "factors")}
        with together():
            write_schedule(
                self.ramp.schedule, path, {**(origin or {}), **kept, **self.ramp.record()}
            )

    def report(self) -> Report:
        report: list[str | Grid] = [
            Grid(["setting", "recommended", "level with the best"], self._rows())
        ]
        if self.alternatives:
            report += self.comparison()
        else:
            report.append(f"Final loss, with its 90% interval: {show_loss(self.loss)}")
        report += self._trust()
        if self.others:
            header = ["instead", "final loss (90% interval)", "behind by"]
            header += [_SETTINGS[name][0] for name in self._tuned()]
            rows = [
                [f"{x.name}={x.value}", show_loss(x.loss), show_gap(x.gap)]
                + [_SETTINGS[name][1](getattr(x, name)) for name in self._tuned()]
                for x in self.others
            ]
            report.append(Grid(header, rows))
        if self.batches:
            header = ["batch", "steps", "steps saved", "best cosine peak", "costs in loss"]
            report.append(Grid(header, [_batch_row(x, self.schedule.steps) for x in self.batches]))
        if ramp := self.ramp:
            stages = ", ".join(f"{batch:,} from step {step:,}" for step, batch in ramp.stages)
            report.append(
                f"A batch ramp would save {ramp.saved:.0%} of the steps, at a cost in loss of "
                f"{show_gap(ramp.gap)}: {stages}. That is unchecked on real runs."
            )
        trends = [(self.by_size, "size", "N"), (self.by_steps, "steps", "T")]
        lines = [_in_words(trend, name, symbol) for trend, name, symbol in trends if trend]
        heading = "The best cosine peak, at this batch" + " (assumed)" * ("rate" in self.assumed)
        return [*report, *[f"{heading}:"] * bool(lines), *lines]

    def _settings(self) -> dict[str, Any]:
        unknown = {"peak_lr"} if self.is_relative else set()
        unknown |= set() if self.steps else {"warmup"}
        return {name: None if name in unknown else getattr(self, name) for name in _SETTINGS}

    def _tuned(self) -> list[str]:
        """The settings that are tuned anew for another value of a factor."""
        known = [name for name, value in self._settings().items() if value is not None]
        names = ("peak_lr", "batch", "weight_decay", "warmup") if self.alternatives else ()
        return [name for name in names if name in known]

    def _rows(self) -> list[list[str]]:
        rows = [[name, show_value(value), ""] for name, value in self.factors.items()]
        for key, value in self._settings().items():
            name, show = _SETTINGS[key]
            ends = [show(x) if math.isfinite(x) else "any" for x in self.level.get(key, ())]
            note = " to ".join(ends) + _OPEN_ENDS.get(self.open_ends.get(key, (False, False)), "")
            if {"peak_lr": "rate"}.get(key, key) in {*self.assumed} - {"parameters", "tokens"}:
                note = "(assumed)"
            rows += [[name, show(value), note]] if value is not None else []
        if "decay_fraction" in self.level:
            cooldown = "{:.0%} to {:.0%} of the run".format(*self.level["decay_fraction"])
            rows.append(["linear cooldown", "", cooldown])
        return rows

    def _trust(self) -> list[str]:
        """How far the plan lies from the fitted runs, and a second opinion."""
        lines = []
        if self.beyond:
            times = ", ".join(f"{show_times(x)} {_BEYOND[k]}" for k, x in self.beyond.items())
            lines.append(f"Against the most of any fitted run, this one has {times}.")
        if max(self.beyond.values(), default=0) > 1.1:
            lines.append(
                "So its settings follow the fitted trends: no run shows that they are the best "
                "there, or that its rate is stable."
            )
        if self.assumed:
            lines.append(f"The table does not show the effect of {in_words(self.assumed)}.")
        if rule := self.step_law:
            lines.append(
                f"Step Law's rule, for AdamW, gives a peak of {rule.peak_lr:.3g} and a batch of "
                f"{show_count(rule.batch)} tokens."
            )
        return lines


def _batch_row(option: BatchOption, steps: int) -> list[str]:
    is_other = option.steps != steps
    saved, cost = f"{1 - option.steps / steps:.0%}" * is_other, show_gap(option.gap) * is_other
    return [f"{option.batch:,.0f}", f"{option.steps:,}", saved, f"{option.peak_lr:.3g}", cost]


def _in_words(trend: Trend, name: str, symbol: str) -> str:
    pairs = zip(trend.values, trend.peak_lr, strict=True)
    points = ", ".join(f"{rate:.2g} at {show_count(value)}" for value, rate in pairs)
    return f"  moves with {name} {symbol} as {symbol}^{-trend.exponent:+.2f}: {points}"
