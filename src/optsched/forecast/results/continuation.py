"""The plan for the rest of a run."""

from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

from optsched.cautions import Caution
from optsched.files.display import Report
from optsched.forecast.form import Form
from optsched.forecast.numerics.posterior import Loss
from optsched.forecast.results.plan import Alternative, Plan
from optsched.forecast.runs.run import Run
from optsched.schedules import Schedule

AS_PLANNED, BEST_CHANGE = "carry on as planned", "best change"

_ACTIONS = {
    "carry on": "Carry on as planned.",
    "extend": "Extend the run at its present rate, and then cool it down.",
    "cool down": "Cool the run down from now.",
    "warm up again": "Warm the run up again, and then cool it down.",
}


@dataclass(frozen=True, repr=False)
class Continuation(Plan):
    """The best way to finish a run.

    Attributes:
        schedule: The whole run. It begins with the rates that have been used already.
        loss: Its forecast final loss.
        start: The step at which the run stands.
        action: Whether to "carry on" as planned, "extend" the run at its rate, "cool down" from
            now, or "warm up again".
        offset: How far the run's recent losses are above the fit's forecast, as a share. It is
            None if the log has no losses.
        lr_max: The highest rate that the plan was allowed.
        alternatives: The run's own plan, the plain form of each option, a short cooldown that ends
            the run early, and the best new runs: one of the whole length, and one as long as the
            steps that are left.
        warnings: What the advice rests on.
        fit: The fit that it was made with.
        settings: The run's parameters, batch and weight_decay, as far as the fit knows of them.
        drift_since: For a drifting run, the last step before the drift.
        run: The run so far.
    """

    schedule: Schedule
    loss: Loss
    start: int
    action: str
    offset: float | None
    lr_max: float
    alternatives: tuple[Alternative, ...]
    warnings: tuple[Caution, ...]
    _: KW_ONLY
    fit: Form | None = None
    settings: dict[str, float] = field(default_factory=dict)
    drift_since: int | None = None
    run: Run | None = None

    @property
    def peak_lr(self) -> float:
        """The highest rate from here on."""
        return float(self.schedule.lr[self.schedule.starts >= self.start].max())

    def record(self) -> dict[str, Any]:
        own: dict[str, Any] = {"start": self.start, "action": self.action, "offset": self.offset}
        if self.fit is not None and self.fit.factor_values:
            own["factors"] = self.fit.factor_values
        return self.settings | own | {"drift_since": self.drift_since} | super().record()

    def report(self) -> Report:
        opening = f"The run stands at step {self.start:,} of {self.schedule.steps:,}"
        if self.offset is not None:
            opening += f", with its loss {self.offset:+.2%} from the forecast"
        others = (x for x in self.alternatives if x.name != AS_PLANNED or self.action != "carry on")
        return [f"{opening}.", self.advice(), *replace(self, alternatives=(*others,)).comparison()]

    def advice(self) -> str:
        """What to do, and why."""
        if self.drift_since is not None:
            reason = f"It has drifted since step {self.drift_since:,}, which no schedule mends."
        elif self.action == "carry on":
            reason = "No change is better by more than the uncertainty."
        else:
            reason = f"From here its rate peaks at {self.peak_lr:.3g}."
        return f"{_ACTIONS[self.action]} {reason}"

    def label(self, other: Alternative) -> str:
        if other.name.startswith("afresh"):
            return f"start afresh, for {other.schedule.steps:,} steps"
        return other.name + f", at step {other.schedule.steps:,}" * (other.name == "stop early")
