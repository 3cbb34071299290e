"""The runs of a sweep, by name and schedule, and the constant-rate runs that they share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Literal

from optsched import schedules
from optsched.training.trainers.recipe import Recipe

Family = Literal["constant", "polynomial", "cosine", "wsd"]


@dataclass(frozen=True)
class Run:
    """One recipe under one schedule.

    `shape` is the power of a polynomial decay, the δ of a linear anneal over T^δ steps, or the
    share of its peak at which a cosine ends. `keep` lists the checkpoints that outlast the run;
    only a rate's longest constant run has any.
    """

    recipe: Recipe
    family: Family
    rate: float
    steps: int
    warmup: int
    shape: float = 0.0
    keep: tuple[int, ...] = ()

    @property
    def path(self) -> str:
        """Its folder, below the root of its scale."""
        shape = f"{self.shape:g}" if self.shape else ""
        return f"{self.recipe.name}/{self.family}{shape}_{self._rate_name}_T{self.steps}"

    @property
    def relatives(self) -> str:
        """A pattern for the constant-rate runs that start as this one does."""
        return f"{self.recipe.name}/constant_{self._rate_name}_T*"

    @property
    def _rate_name(self) -> str:
        return f"lr{self.rate!r}" + (f"_warmup{self.warmup}" if self.warmup else "")

    @property
    def branch_step(self) -> int:
        """How many of its steps come from the longest constant-rate run."""
        if self.family == "wsd":
            return max(self.steps - round(self.steps**self.shape), self.warmup)
        return self.steps if self.family == "constant" and not self.keep else 0

    def schedule(self) -> schedules.Schedule:
        """Its rate at every step."""
        steps, rate, warmup = self.steps, self.rate, self.warmup
        match self.family:
            case "constant":
                return schedules.constant(steps, rate, warmup=warmup)
            case "polynomial":
                return schedules.polynomial(steps, rate, self.shape, warmup=warmup)
            case "cosine":
                return schedules.cosine(steps, rate, warmup=warmup, floor=self.shape)
            case "wsd":
                decay_steps = steps - self.branch_step
                return schedules.warmup_stable_decay(steps, rate, decay_steps, warmup=warmup)


def into_stacks(runs: Sequence[Run], size: int) -> list[list[Run]]:
    """Neighbouring runs that differ only in their rate, in groups of at most `size`."""
    alike = [list(group) for _, group in groupby(runs, lambda run: replace(run, rate=0, keep=()))]
    return [group[i : i + size] for group in alike for i in range(0, len(group), size)]
