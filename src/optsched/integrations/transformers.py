"""A schedule in a Transformers `Trainer`."""

from typing import Any

from optsched.errors import InputError, check_number
from optsched.files.results import PathLike
from optsched.integrations.torch import ScheduleLR
from optsched.schedules import Schedule, read_schedule

__all__ = ["use_schedule"]


def use_schedule(trainer: Any, schedule: Schedule | PathLike, *, batch_ratio: float = 1.0) -> None:
    """Make `trainer.train()` follow `schedule`, in place of its arguments' rate and warm-up.

    Training refuses to start unless it is as long as the schedule. `batch_ratio` is this run's
    total batch over the batch that the schedule was planned for; see `ScheduleLR`.
    """
    plan = schedule if isinstance(schedule, Schedule) else read_schedule(schedule)
    steps = plan.steps / check_number("batch_ratio", batch_ratio, above=0)
    if plan.batch is not None and plan.batch.min() < plan.batch.max():
        raise InputError("A Trainer has one batch size, and this schedule ramps it.")
    if trainer.lr_scheduler is not None:
        raise InputError("The Trainer already has a scheduler; pass optimizers=(optimizer, None).")

    def create_scheduler(num_training_steps: int, optimizer: Any = None) -> ScheduleLR:
        if abs(num_training_steps - steps) >= 1:
            raise InputError(
                f"The Trainer will make {num_training_steps:,} updates and the schedule covers "
                f"{round(steps):,}; set max_steps={round(steps)}, or `batch_ratio` if the batch "
                "has changed."
            )
        if trainer.lr_scheduler is None:
            optimizer = trainer.optimizer if optimizer is None else optimizer
            trainer.lr_scheduler = ScheduleLR(optimizer, plan, batch_ratio=batch_ratio)
            trainer._created_lr_scheduler = True  # So that a second train() starts afresh.
        return trainer.lr_scheduler

    trainer.create_scheduler = create_scheduler
