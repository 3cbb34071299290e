"""A schedule as an OLMo `Scheduler`."""

import os

# Importing OLMo makes an S3 client, which would otherwise query a cloud metadata address.
os.environ.setdefault("AWS_EC2_METADATA_DISABLED", "true")

from olmo.optim import Scheduler

from optsched.errors import InputError, check_count
from optsched.integrations._checks import check_stated_weight_decay, warn_past_end
from optsched.schedules.plan import PlanLike, open_plan
from optsched.schedules.rates_alone import require_rates_alone

__all__ = ["OlmoScheduler"]


class OlmoScheduler(Scheduler):
    """Pass as `olmo.train.Trainer(scheduler=...)`. It replaces the config's rate and warm-up.

    OLMo numbers its first update 1, which is the schedule's row 0.

    Args:
        schedule: A `Schedule`, the path of its file, a list of rates, or a plan. It must be as
            long as the config's `max_duration`.
        tokens_per_step: The batch that the schedule was planned for. Give it only where the
            config has `scheduler.units: tokens`; the batch may then change on a resume.
        grad_clip_warmup_steps: As in OLMo's own scheduler config, which this replaces.
        grad_clip_warmup_factor: Likewise.
        weight_decay: The config's. It is only compared with the plan's, if that has one.
    """

    def __init__(
        self,
        schedule: PlanLike,
        *,
        tokens_per_step: int | None = None,
        grad_clip_warmup_steps: int | None = None,
        grad_clip_warmup_factor: float | None = None,
        weight_decay: float | None = None,
    ) -> None:
        super().__init__(grad_clip_warmup_steps, grad_clip_warmup_factor, None)
        plan = open_plan(schedule)
        self.schedule = plan.schedule
        check_stated_weight_decay(plan.weight_decay, weight_decay)
        self.tokens_per_step = tokens_per_step
        if tokens_per_step is not None:
            check_count("tokens_per_step", tokens_per_step)
        require_rates_alone(plan.rest, "An OLMo scheduler")

    def get_lr(self, initial_lr: float, step: int, max_steps: int) -> float:
        """The rate of an update. OLMo calls this.

        Args:
            initial_lr: The config's rate, which is ignored.
            step: The update's number from 1, or the tokens seen by its end.
            max_steps: The run's length, in the same unit.
        """
        unit, steps = self.tokens_per_step or 1, self.schedule.steps
        # A budget in tokens is rounded to whole batches, so allow it a little slack.
        slack = 0 if self.tokens_per_step is None else max(1, steps // 100)
        if abs(max_steps / unit - steps) > slack:
            raise InputError(
                f"The run lasts {max_steps:,} and the schedule {steps * unit:,}; match "
                "max_duration to it, and give `tokens_per_step` if, and only if, "
                "scheduler.units is tokens."
            )
        if step >= max_steps + unit:
            warn_past_end(self.schedule)
        return self.schedule.lr_at(min(max(step - 1, 0) // unit, steps - 1))
