"""What a model form must know, so that plans can be made with it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from optsched.cautions import Caution
from optsched.errors import InputError
from optsched.forecast.numerics.posterior import Posterior
from optsched.forecast.runs.blocks import Blocks, Settings
from optsched.forecast.runs.design import Design
from optsched.forecast.runs.run import Run, run_under
from optsched.schedules import Schedule
from optsched.schedules.schedule import Counts, Floats

# The fitted runs speak for peak rates down to the lowest of theirs, over this.
RATE_REACH = 1.5
# The chance of divergence that a plan may have.
ACCEPTED_RISK = 0.1


@dataclass(frozen=True)
class FittedRun:
    """What a fit keeps of a run.

    Attributes:
        name: Its log, or its line in the table.
        settings: Its size, batch, length and schedule.
        diverged: Whether it blew up, and so was not fitted.
        final_loss: Its last loss, or None if it diverged or that was not kept.
        mean_error: How far its losses lie from the fitted curve, if that was measured.
        curve: A sample of its rates and losses, if that was kept.
    """

    name: str
    settings: Settings
    diverged: bool
    final_loss: float | None = None
    mean_error: float | None = None
    curve: Run | None = field(default=None, compare=False, repr=False)

    @property
    def steps(self) -> int:
        """Its updates."""
        return self.settings.steps

    @property
    def peak_lr(self) -> float:
        """Its highest rate."""
        return self.settings.peak_lr

    @property
    def final_lr(self) -> float:
        """Its last rate."""
        return self.settings.ending * self.peak_lr

    @property
    def warmup(self) -> int:
        """The updates of its warm-up."""
        return self.settings.warmup


class Form(ABC):
    """A fitted model form. The defaults suit one that speaks for a single size and batch.

    Attributes:
        SOURCE: What it is fitted to, in words.
        runs: Those runs.
        columns: Which of parameters, batch and weight_decay the runs state.
        step_unit: What their steps count.
        loss_kind: "training" or "held-out", where their logs say.
        first_step: Losses before this step were not fitted.
        warnings: What the runs leave unknown or in doubt.
    """

    SOURCE: ClassVar[str]
    runs: tuple[FittedRun, ...]
    warnings: tuple[Caution, ...]
    # Defaults here would become those of a subclass's fields, so each form states its own.
    columns: tuple[str, ...]
    step_unit: str
    loss_kind: str | None
    first_step: int

    @abstractmethod
    def log_finals(self, courses: Sequence[Blocks]) -> Floats:
        """The log of the final loss of each run, given as blocks. Searches call this often."""

    @abstractmethod
    def posterior(self, runs: Sequence[Run]) -> Posterior:
        """The same forecasts for `runs`, with their errors."""

    @abstractmethod
    def log_curve(self, run: Run, steps: Counts) -> Floats:
        """The log of the loss after `steps` of `run`."""

    @abstractmethod
    def curve_deviation(self, run: Run, steps: Counts) -> Floats:
        """The standard deviation of that."""

    @abstractmethod
    def cautions(self, run: Run) -> list[Caution]:
        """Each way in which `run` goes beyond what the fitted runs show."""

    @abstractmethod
    def safe_lr(self, parameters: float, batch: float) -> float:
        """The highest peak that the fitted runs show to be stable, at this size and batch."""

    def least_lr(self, parameters: float, batch: float) -> float:
        """The lowest peak that the fitted runs speak for, at this size and batch."""
        return min(run.peak_lr for run in self.stable) / RATE_REACH

    def risk(self, run: Settings) -> float:
        """The chance that `run` diverges, as far as the fitted runs show."""
        return 0.0

    def plan_cautions(self, run: Run) -> list[Caution]:
        """What to add to `cautions` where `run` is being recommended."""
        return []

    def cut(self, run: Run) -> Blocks:
        """The blocks of `run` that `log_finals` takes."""
        return run.blocks

    def setting(self, name: str, given: float | None) -> float:
        """The parameters, batch or weight_decay (`name`) of a new run: `given`, or the runs'."""
        if given is not None:
            raise InputError(
                f"A fit to logs speaks for one size, batch and weight decay, so it takes no "
                f"`{name}`; fit a table of runs with `runs`."
            )
        return float(np.median([getattr(run, name) for run in self.stable]))

    def run_of(
        self,
        schedule: Schedule,
        parameters: float | None = None,
        batch: float | None = None,
        weight_decay: float | None = None,
    ) -> Run:
        """The run under `schedule`. A setting that is not given is the fitted runs'."""
        given = {"parameters": parameters, "batch": batch, "weight_decay": weight_decay}
        return run_under(schedule, *(self.setting(*pair) for pair in given.items()))

    @property
    def stable_runs(self) -> list[FittedRun]:
        """The runs that did not diverge."""
        return [run for run in self.runs if not run.diverged]

    @cached_property
    def stable(self) -> list[Settings]:
        """Their settings."""
        return [run.settings for run in self.stable_runs]

    @cached_property
    def design(self) -> Design:
        """Which settings they vary."""
        return Design(self.stable)
