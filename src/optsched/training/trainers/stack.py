"""What the training loop needs from a trainer, and the choice among the three."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from optsched.errors import InputError
from optsched.schedules import Schedule
from optsched.training.trainers.recipe import Machine, Recipe, ResNetRecipe

# One member's weights and optimizer, by name.
State = dict[str, NDArray[Any]]
# No run recovers from here, and OLMo's perplexity would soon overflow.
DIVERGED_LOSS = 500.0


class Stack(Protocol):
    """Copies of one model, its members, that train on the same batches at their own rates.

    Members never exchange a number, so one that diverges can stay in its place.
    """

    device_name: str

    def advance(self, start: int, stop: int) -> list[list[float]]:
        """Apply the updates start .. stop − 1, and return each member's losses.

        It may stop early once every member has diverged.
        """

    def evaluate(self) -> list[float]:
        """Each member's held-out loss."""

    def state(self, member: int) -> State:
        """What a checkpoint keeps of a member. It loads into a stack of any size."""

    def load(self, member: int, state: State) -> None:
        """Put a checkpoint's state in a member's place."""


def build_stack(
    recipe: Recipe, schedules: Sequence[Schedule], data: Path, machine: Machine
) -> Stack:
    """A stack with a member for each schedule, from the recipe's first weights."""
    if len(schedules) > machine.stack:
        raise InputError(f"{len(schedules)} runs do not fit a stack of {machine.stack}.")
    if len({_all_but_the_rate(schedule) for schedule in schedules}) > 1:
        raise InputError("The schedules of a stack may differ only in their learning rates.")
    # Each import takes seconds, so a run pays only for its own model's.
    if isinstance(recipe, ResNetRecipe):
        from optsched.training.trainers.resnet import ResNetStack

        return ResNetStack(recipe, schedules, data, machine)
    if machine.stack > 1:
        from optsched.training.trainers.language_stack import LanguageStack

        return LanguageStack(recipe, schedules, data, machine)
    from optsched.training.trainers.language import OlmoTrainer

    return OlmoTrainer(recipe, schedules[0], data, machine)


def rates_by_step(schedules: Sequence[Schedule]) -> NDArray[np.float64]:
    """The learning rates, with a row a step and a column a member."""
    return np.column_stack([np.repeat(schedule.lr, schedule.lengths) for schedule in schedules])


def _all_but_the_rate(schedule: Schedule) -> tuple[int | bytes, ...]:
    columns = (schedule.batch, schedule.beta)
    by_step = (b"" if c is None else np.repeat(c, schedule.lengths).tobytes() for c in columns)
    return schedule.steps, *by_step
