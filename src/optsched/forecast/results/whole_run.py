"""The plan of a whole run: its peak rate, batch, weight decay and schedule."""

from dataclasses import KW_ONLY, asdict, dataclass
from typing import Any

from optsched.cautions import Caution
from optsched.files.display import Grid, Report
from optsched.forecast.counts import show_count
from optsched.forecast.form import Form
from optsched.forecast.numerics.posterior import Loss
from optsched.forecast.results.base import gap_record, show_gap
from optsched.forecast.results.plan import Alternative, Plan
from optsched.schedules import Schedule

Range = tuple[float, float]

_SETTINGS = {
    "peak_lr": ("peak rate", "{:.3g}"),
    "batch": ("batch", "{:,.0f}"),
    "weight_decay": ("weight decay", "{:.3g}"),
}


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


@dataclass(frozen=True, repr=False)
class RunPlan(Plan):
    """The best run for a size and a budget.

    Attributes:
        schedule: Its rates, and its batch if the table gave batches.
        loss: Its forecast final loss.
        parameters: Its size, or None if the table gave no sizes.
        batch: Its batch, or None if the table gave none.
        weight_decay: Its weight decay, or None if the table gave none.
        warmup: The updates of its linear warm-up.
        lr_max: The highest rate that it was allowed.
        level: The range of peak_lr, batch, weight_decay and decay_fraction (the share of the run
            that a linear cooldown takes) whose loss is level with the best, within the
            uncertainty. A setting that was not chosen has none.
        alternatives: The best cosine, linear and WSD schedules at the same batch.
        batches: What other batches cost in loss, and save in steps.
        by_size: How the best rate moves with size, at these tokens and this batch.
        by_steps: How it moves with the length T, at this size and batch.
        warnings: What the advice rests on.
        fit: The fit that it was made with.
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
    by_steps: Trend
    warnings: tuple[Caution, ...]
    _: KW_ONLY
    fit: Form | None = None

    def record(self) -> dict[str, Any]:
        return {
            "parameters": self.parameters,
            "tokens": self.batch and self.batch * self.schedule.steps,
            "batch": self.batch,
            "weight_decay": self.weight_decay,
            "warmup": self.warmup,
            "level": self.level,
            "batches": [
                {"batch": x.batch, "steps": x.steps, "peak_lr": x.peak_lr} | gap_record(x.gap)
                for x in self.batches
            ],
            "best_rate_by_size": self.by_size and asdict(self.by_size),
            "best_rate_by_steps": asdict(self.by_steps),
        } | super().record()

    def report(self) -> Report:
        steps, rows = self.schedule.steps, []
        for key, (name, form) in _SETTINGS.items():
            if (value := getattr(self, key)) is not None:
                ends = " to ".join(map(form.format, self.level.get(key, ())))
                rows.append([name, form.format(value), ends or "(not chosen)"])
        cooldown = "{:.0%} to {:.0%} of the run".format(*self.level["decay_fraction"])
        rows += [["steps", f"{steps:,}", ""], ["warm-up", f"{self.warmup:,}", ""]]
        rows.append(["linear cooldown", "", cooldown])
        report = [Grid(["setting", "recommended", "level with the best"], rows), *self.comparison()]
        if self.batches:
            header = ["batch", "steps", "steps saved", "best cosine peak", "costs in loss"]
            report.append(Grid(header, [_batch_row(option, steps) for option in self.batches]))
        report.append("The best cosine peak, at this batch:")
        trends = [(self.by_size, "size", "N"), (self.by_steps, "steps", "T")]
        return report + [_in_words(trend, name, symbol) for trend, name, symbol in trends if trend]


def _batch_row(option: BatchOption, steps: int) -> list[str]:
    is_other = option.steps != steps
    saved, cost = f"{1 - option.steps / steps:.0%}" * is_other, show_gap(option.gap) * is_other
    return [f"{option.batch:,.0f}", f"{option.steps:,}", saved, f"{option.peak_lr:.3g}", cost]


def _in_words(trend: Trend, name: str, symbol: str) -> str:
    pairs = zip(trend.values, trend.peak_lr, strict=True)
    points = ", ".join(f"{rate:.2g} at {show_count(value)}" for value, rate in pairs)
    return f"  moves with {name} {symbol} as {symbol}^{-trend.exponent:+.2f}: {points}"
