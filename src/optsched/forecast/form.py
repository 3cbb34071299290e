"""What a model form must know, so that plans can be made with it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType
from typing import ClassVar, Self

import numpy as np

from optsched.cautions import Caution
from optsched.errors import InputError
from optsched.forecast.numerics.posterior import Posterior
from optsched.forecast.runs.blocks import Blocks, Settings, Value
from optsched.forecast.runs.design import Design
from optsched.forecast.runs.factors import Factor
from optsched.forecast.runs.recipe import Recipe
from optsched.forecast.runs.run import Run, run_under
from optsched.schedules import Schedule
from optsched.schedules.schedule import Counts, Floats

# The fitted runs speak for peak rates down to the lowest of theirs, over this.
RATE_REACH = 1.5
# The chance of divergence that a plan may have.
ACCEPTED_RISK = 0.1
_FEWEST_ALIKE = 3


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
        chosen: The values that `given` has set.
    """

    SOURCE: ClassVar[str]
    runs: tuple[FittedRun, ...]
    warnings: tuple[Caution, ...]
    # Defaults here would become those of a subclass's fields, so each form states its own.
    columns: tuple[str, ...]
    step_unit: str
    loss_kind: str | None
    first_step: int
    chosen: Mapping[str, Value] = MappingProxyType({})

    @property
    def factors(self) -> tuple[Factor, ...]:
        """The other settings that the runs vary, such as the optimizer."""
        return ()

    @property
    def unstated(self) -> tuple[str, ...]:
        """Which of batch, rate and warmup the runs say nothing of, so that they are assumed."""
        return ()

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

    def probed_lr(self, parameters: float, batch: float) -> float | None:
        """`safe_lr`, if runs near this size diverged above it. Otherwise the limit is unknown."""
        failed = [run.settings.parameters for run in self.runs if run.diverged]
        is_near = "rate" not in self.unstated and parameters <= 2 * max(failed, default=0)
        return self.safe_lr(parameters, batch) if is_near else None

    def given(self, values: Mapping[str, Value] | None = None, /, **more: Value) -> Self:
        """The same fit, for new runs with these `values` of its factors, or of unique_tokens.

        Examples:
            ```python
            plan = fit.given(optimizer="muon", unique_tokens=5e9).recommend(compute=1e20)
            ```
        """
        for name in (*(values or {}), *more):
            raise InputError(
                f"A fit to logs has no setting {name!r} for `set`; fit a table of runs with `runs`."
            )
        return self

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
        return Design(self.stable, self.unstated)

    @property
    def factor_values(self) -> dict[str, Value]:
        """What a new run has for each factor: the chosen value, or else the commonest."""
        return {factor.name: factor.values[0] for factor in self.factors} | dict(self.chosen)

    @cached_property
    def alike(self) -> list[Settings]:
        """Those with the same texts for their factors as a new run, if there are enough."""
        texts = {pair for pair in self.factor_values.items() if isinstance(pair[1], str)}
        found = [run for run in self.stable if texts <= set(run.factors)]
        return found if len(found) >= _FEWEST_ALIKE else self.stable

    @cached_property
    def choices(self) -> Design:
        """Which settings those vary, and so which a plan can choose."""
        return Design(self.alike, self.unstated)

    @cached_property
    def recipe(self) -> Recipe:
        """Their usual batch and rate."""
        return Recipe(self.stable, [self.unstated] * len(self.stable), self.alike)

    @property
    def knows_tokens(self) -> bool:
        """Whether the runs' lengths are known in tokens, and not only in steps."""
        return "batch" in self.columns or self.recipe.counts_tokens

    @property
    def knows_rates(self) -> bool:
        """Whether the runs state their learning rates."""
        return "rate" not in self.unstated

    def beyond(self, parameters: float, tokens: float) -> dict[str, float]:
        """A run's size, tokens and compute, each over the most of any stable run."""
        own = {"parameters": parameters, "tokens": tokens, "compute": 6 * parameters * tokens}
        return {
            name: value / max(getattr(run, name) for run in self.stable)
            for name, value in own.items()
            if name == "tokens" or "parameters" in self.columns
        }
