"""How a log is read: the one value that holds every decision, with the grounds for each."""

from dataclasses import dataclass, field, replace
from typing import Any

GIVEN, STATED, ASSUMED = "given", "stated", "assumed"
EACH_EPOCH, COUNT_ON, NEW_RUN, RESUME = "each epoch", "count on", "new run", "resume"


@dataclass(frozen=True)
class Reading:
    """What a log's columns mean. Whatever is None is decided for each log, or does not arise.

    Attributes:
        dialects: The known trainers and dashboards whose conventions apply.
        step: The column that counts steps.
        step_unit: What it counts, such as "updates" or "epochs".
        step_line: Where a loss's step is, if not on its own line: "above", "below", or in a
            progress bar that is "redrawn" below it.
        other_steps: Counters that stand in where `step` is absent, with the steps in one of each.
        own_counts: Series that count in a way of their own, and go to the last step before them.
        restarts: What it means when the count starts again: "each epoch", "count on",
            "new run" or "resume".
        epoch_length: The steps in an epoch, where the count starts again with each.
        step_offset: What is added to a step before it is scaled, such as 1 for epochs from 0.
        updates_per_step: The optimizer updates in one step.
        loss: The loss to fit.
        training_loss: The loss on the data that is trained on.
        held_out_loss: The loss on other data.
        rate: The column of learning rates.
        repairs: False keeps held-out losses as logged, with any fillers and closing evaluations.
        grounds: For each decision, whether it was given by the user, stated by the log or
            assumed; and the reason.
    """

    dialects: list[str] | None = None
    step: str | None = None
    step_unit: str | None = None
    step_line: str | None = None
    other_steps: dict[str, float] | None = None
    own_counts: list[str] | None = None
    restarts: str | None = None
    epoch_length: float | None = None
    step_offset: int | None = None
    updates_per_step: float | None = None
    loss: str | None = None
    training_loss: str | None = None
    held_out_loss: str | None = None
    rate: str | None = None
    repairs: bool | None = None
    grounds: dict[str, tuple[str, str]] = field(default_factory=dict, compare=False, repr=False)

    def decide(self, basis: str, reason: str, **values: Any) -> "Reading":
        """The reading with those of `values` that are still open. The first to decide wins."""
        new = {name: x for name, x in values.items() if x is not None and vars(self)[name] is None}
        return replace(self, **new, grounds=self.grounds | dict.fromkeys(new, (basis, reason)))

    def basis(self, name: str) -> str | None:
        """Whether the decision `name` was "given", "stated" or "assumed"."""
        return self.grounds.get(name, (None,))[0]

    def completed(self, other: "Reading") -> "Reading":
        """The reading with what `other` decides too."""
        for name, ground in other.grounds.items():
            self = self.decide(*ground, **{name: getattr(other, name)})
        return self
