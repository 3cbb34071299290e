"""What every plan has, and the plan that is only a schedule."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from optsched.cautions import Caution
from optsched.errors import InputError
from optsched.files.display import Grid, Report
from optsched.files.results import PathLike, together
from optsched.forecast.form import Form
from optsched.forecast.numerics.posterior import Loss
from optsched.forecast.results.base import (
    Result,
    gap_record,
    loss_record,
    show_gap,
    show_loss,
    show_share,
    warnings_record,
)
from optsched.schedules import Schedule, write_schedule

_PHRASES = {
    "peak": "peak {:.3g}".format,
    "warmup": "warm-up {:,}".format,
    "floor": lambda share: f"ends at {show_share(share)} of the peak",
    "power": "power {:.3g}".format,
    "decay_steps": "cooldown {:,}".format,
    "decay": lambda shape: f"{shape.replace('one_minus_sqrt', '1-sqrt')} shape",
}


@dataclass(frozen=True)
class Alternative:
    """A rival to the recommended schedule.

    Attributes:
        name: Its family, or the way in which it continues a run.
        settings: For a family, the arguments of its function in `optsched.schedules`.
        schedule: Its rates.
        loss: Its forecast final loss.
        gap: That less the recommended schedule's.
        distinguishable: Whether the gap exceeds the uncertainty: its 90% interval lies above 0.
    """

    name: str
    settings: dict[str, Any]
    schedule: Schedule
    loss: Loss
    gap: Loss
    distinguishable: bool


class Plan(Result):
    """A schedule to train under, beside its alternatives. Its frame has a row for each step."""

    schedule: Schedule
    loss: Loss
    lr_max: float
    alternatives: tuple[Alternative, ...]
    fit: Form | None

    @property
    def peak_lr(self) -> float:
        """The highest rate that is planned."""
        return float(self.schedule.lr.max())

    def headline(self) -> str:
        return (
            f"{self.schedule.steps:,} steps, peak {self.peak_lr:.3g}, loss {show_loss(self.loss)}"
        )

    def record(self) -> dict[str, Any]:
        alternatives = {
            other.name: {"settings": other.settings, "steps": other.schedule.steps}
            | loss_record(other.loss)
            | gap_record(other.gap)
            | {"distinguishable": other.distinguishable}
            for other in self.alternatives
        }
        return (
            {"steps": self.schedule.steps, "peak_lr": self.peak_lr, "lr_max": self.lr_max}
            | loss_record(self.loss)
            | {"alternatives": alternatives}
            | warnings_record(self.warnings)
        )

    def save(self, path: PathLike, origin: Mapping[str, Any] | None = None) -> None:
        """Write the schedule to `path`, and all else to PATH.json, with any `origin`."""
        with together():
            write_schedule(self.schedule, path, {**(origin or {}), **self.record()})

    def comparison(self, settings: Mapping[str, Any] | None = None) -> Report:
        """The plan, which has these `settings`, in a table with its alternatives."""
        rows = [["recommended", show_loss(self.loss), "", _in_words(settings or {})]]
        for other in self.alternatives:
            gap = "not known" if self.loss.is_useless else show_gap(other.gap)
            rows.append([self.label(other), show_loss(other.loss), gap, _in_words(other.settings)])
        report: list[str | Grid] = [
            Grid(["schedule", "final loss (90% interval)", "behind by", "settings"], rows)
        ]
        verdicts = {
            "Clearly ahead": [x for x in self.alternatives if x.gap.high < 0],
            "Clearly behind": [x for x in self.alternatives if x.distinguishable],
            "As good, within the uncertainty": [
                x for x in self.alternatives if x.gap.low <= 0 <= x.gap.high
            ],
        }
        return report + [
            f"{verdict}: {'; '.join(map(self.label, others))}."
            for verdict, others in verdicts.items()
            if others
        ]

    def forecaster(self) -> Form:
        """The fit that the plan was made with."""
        if self.fit is None:
            raise InputError("This plan was built without its `fit`, which a picture needs.")
        return self.fit

    def label(self, other: Alternative) -> str:
        """What to call the alternative `other`."""
        return other.name

    def _frame(self) -> Any:
        schedule = self.schedule
        lengths = schedule.lengths if len(schedule.lr) < schedule.steps else None
        columns = {"lr": schedule.lr, "batch": schedule.batch, "length": lengths}
        return {"step": schedule.starts} | {k: v for k, v in columns.items() if v is not None}


@dataclass(frozen=True, repr=False)
class Recommendation(Plan):
    """The best schedule for a run.

    Attributes:
        schedule: Its rates.
        loss: Its forecast final loss.
        warmup: The updates of its linear warm-up.
        lr_max: The highest rate that it was allowed.
        alternatives: The best cosine, linear and WSD schedules.
        warnings: What the advice rests on.
        fit: The fit that it was made with.
    """

    schedule: Schedule
    loss: Loss
    warmup: int
    lr_max: float
    alternatives: tuple[Alternative, ...]
    warnings: tuple[Caution, ...]
    _: KW_ONLY
    fit: Form | None = None

    def record(self) -> dict[str, Any]:
        return {"warmup": self.warmup} | super().record()

    def report(self) -> Report:
        report = list(self.comparison({"peak": self.peak_lr, "warmup": self.warmup}))
        if self.peak_lr > 0.999 * self.lr_max:
            report.append(
                f"The peak is at the cap of {self.lr_max:.3g}; a higher rate may do better."
            )
        return report


def _in_words(settings: Mapping[str, Any]) -> str:
    return ", ".join(
        _PHRASES[name](value) if name in _PHRASES else f"{name} {value:.3g}"
        for name, value in settings.items()
        if value and name != "steps"
    )
