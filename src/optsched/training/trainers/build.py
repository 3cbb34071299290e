"""The choice among the trainers."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from optsched.errors import InputError
from optsched.schedules import Schedule
from optsched.training.trainers.recipe import Machine, Recipe, ResNetRecipe
from optsched.training.trainers.stack import Stack


def build_stack(
    recipe: Recipe, schedules: Sequence[Schedule], data: Path, machine: Machine
) -> Stack:
    """A stack with a member for each schedule, from the recipe's first weights."""
    if len(schedules) > machine.stack:
        raise InputError(f"{len(schedules)} runs do not fit a stack of {machine.stack}.")
    if len({_all_but_the_rate(schedule) for schedule in schedules}) > 1:
        raise InputError("The schedules of a stack may differ only in their learning rates.")
    # Each import takes seconds, so a run pays only for its own model's.
    if recipe.network:
        from optsched.training.trainers.network import NetworkStack

        return NetworkStack(recipe, schedules, data, machine)
    if isinstance(recipe, ResNetRecipe):
        from optsched.training.trainers.resnet import ResNetStack

        return ResNetStack(recipe, schedules, data, machine)
    if machine.stack > 1:
        from optsched.training.trainers.language_stack import LanguageStack

        return LanguageStack(recipe, schedules, data, machine)
    from optsched.training.trainers.language import OlmoTrainer

    return OlmoTrainer(recipe, schedules[0], data, machine)


def _all_but_the_rate(schedule: Schedule) -> tuple[int | bytes, ...]:
    columns = (schedule.batch, schedule.beta)
    by_step = (b"" if c is None else np.repeat(c, schedule.lengths).tobytes() for c in columns)
    return schedule.steps, *by_step
