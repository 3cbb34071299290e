"""A schedule as an OLMo `Scheduler`."""

import os

# Importing OLMo makes an S3 client, which would otherwise query a cloud metadata address.
os.environ.setdefault("AWS_EC2_METADATA_DISABLED", "true")

from olmo.optim import Scheduler

from optsched.errors import InputError, check_count
from optsched.files.results import PathLike
from optsched.schedules import Schedule, read_schedule

__all__ = ["OlmoScheduler"]


class OlmoScheduler(Scheduler):
    """Pass as `olmo.train.Trainer(scheduler=...)`. It replaces the config's rate and warm-up.

    OLMo numbers its first update 1, which is the schedule's row 0. Where the config has
    `scheduler.units: tokens`, give the `tokens_per_step` that the schedule was planned for:
    the rate then follows the tokens seen, and the batch may change on a resume.
    """

    def __init__(
        self,
        schedule: Schedule | PathLike,
        *,
        tokens_per_step: int | None = None,
        grad_clip_warmup_steps: int | None = None,
        grad_clip_warmup_factor: float | None = None,
    ) -> None:
        super().__init__(grad_clip_warmup_steps, grad_clip_warmup_factor, None)
        self.schedule = schedule if isinstance(schedule, Schedule) else read_schedule(schedule)
        self.tokens_per_step = tokens_per_step
        if tokens_per_step is not None:
            check_count("tokens_per_step", tokens_per_step)
        batch = self.schedule.batch
        if self.schedule.beta is not None or (batch is not None and batch.min() < batch.max()):
            raise InputError("An OLMo scheduler sets the rate alone; remove beta and batch.")

    def get_lr(self, initial_lr: float, step: int, max_steps: int) -> float:
        unit, steps = self.tokens_per_step or 1, self.schedule.steps
        # A budget in tokens is rounded to whole batches, so allow it a little slack.
        slack = 0 if self.tokens_per_step is None else max(1, steps // 100)
        if abs(max_steps / unit - steps) > slack:
            raise InputError(
                f"The run lasts {max_steps:,} and the schedule {steps * unit:,}; match "
                "max_duration to it, and give `tokens_per_step` if, and only if, "
                "scheduler.units is tokens."
            )
        return self.schedule.lr_at(min(max(step - 1, 0) // unit, steps - 1))
