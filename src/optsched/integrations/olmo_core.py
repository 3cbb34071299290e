"""A schedule as an OLMo-core `Scheduler`."""

import os
import warnings
from dataclasses import dataclass
from typing import Any

# OLMo-core's imports make an S3 client, which would otherwise query a cloud metadata address.
os.environ.setdefault("AWS_EC2_METADATA_DISABLED", "true")

import torch
from olmo_core.optim.scheduler import Scheduler

from optsched.errors import InputError
from optsched.integrations._checks import check_weight_decay
from optsched.schedules import Schedule
from optsched.schedules.plan import Plan, PlanLike, open_plan
from optsched.schedules.rates_alone import require_rates_alone

__all__ = ["olmo_core_scheduler"]

# A batch in whole sequences is seldom the plan's to the token.
_BATCH_SLACK = 0.05


def olmo_core_scheduler(schedule: PlanLike) -> Scheduler:
    """The `scheduler` of a train module's config. It replaces the config's rate and warm-up.

    The optimizer's default parameter group gets the schedule's rates, and the groups of
    `group_overrides` keep their ratio to it. A checkpoint resumes at its own step.

    Args:
        schedule: A `Schedule`, the path of its file, a list of rates, or a plan. It must be as
            long as the trainer's `max_duration`.

    Examples:
        ```python
        config.train_module.scheduler = olmo_core_scheduler("plan.csv")
        config.trainer.max_duration = Duration.steps(8000)
        ```
    """
    if isinstance(schedule, str | os.PathLike):
        return PlannedScheduler(path=os.fspath(schedule))
    plan = open_plan(schedule)
    columns = {**plan.schedule.columns, "lengths": plan.schedule.lengths}
    return PlannedScheduler(
        columns={name: values.tolist() for name, values in columns.items()},
        decided={"weight_decay": plan.weight_decay, "batch": plan.batch, "start": plan.start},
    )


@dataclass
class PlannedScheduler(Scheduler):
    """Its fields are plain values, since OLMo-core saves a config as JSON and rebuilds it."""

    path: str | None = None
    columns: dict[str, Any] | None = None
    decided: dict[str, Any] | None = None

    def __post_init__(self, *_: Any) -> None:
        if self.path is not None:
            self._plan = open_plan(self.path)
        else:
            self._plan = Plan(Schedule(**self.columns or {})).deciding(self.decided or {})
        require_rates_alone(self._plan.rest, "An OLMo-core scheduler")
        self._is_checked = False

    def get_lr(self, initial_lr: Any, current: int, t_max: int) -> float:
        """The rate of update number `current`, from 1. The config's rate is ignored."""
        steps = self._plan.schedule.steps
        # A budget in tokens is rounded up to whole batches.
        if t_max not in (steps, steps + 1):
            raise InputError(
                f"The run lasts {t_max:,} steps and the schedule {steps:,}; set max_duration to "
                f"Duration.steps({steps})."
            )
        return self._plan.schedule.lr_at(min(max(current - 1, 0), steps - 1))

    def set_lr(self, group: dict[str, Any], trainer: Any) -> float:
        """Give a parameter `group` its rate. The train module calls this before each update."""
        groups = _groups_with(group, trainer.train_module)
        if not self._is_checked:
            self._is_checked = True
            self._check(groups, trainer)
        for each in groups:
            if each.get(self.initial_lr_field) is None:
                each[self.initial_lr_field] = float(each[self.lr_field])
        # OLMo-core puts the default group last.
        share = group[self.initial_lr_field] / groups[-1][self.initial_lr_field]
        rate = share * self.get_lr(None, trainer.global_step, trainer.max_steps)
        if isinstance(group.get(self.lr_field), torch.Tensor):
            group[self.lr_field].fill_(rate)
        else:
            group[self.lr_field] = rate
        return rate

    def _check(self, groups: list[dict[str, Any]], trainer: Any) -> None:
        if trainer.max_steps is None:
            raise InputError("The run's length is unknown; give max_duration in steps.")
        for name, callback in trainer.callbacks.items():
            if getattr(callback, "batch_sizes", None) and getattr(callback, "enabled", True):
                raise InputError(
                    f"The callback {name!r} changes the batch, and the schedule's rates are for "
                    "one; remove it, or use optsched export."
                )
        check_weight_decay(self._plan.weight_decay, groups)
        planned, batch = self._plan.batch, trainer.data_loader.global_batch_size
        if planned is not None and abs(batch / planned - 1) > _BATCH_SLACK:
            warnings.warn(
                f"The plan is for a batch of {planned:,.0f} tokens, and the data loader's "
                f"global_batch_size is {batch:,}.",
                stacklevel=1,
            )


def _groups_with(group: dict[str, Any], train_module: Any) -> list[dict[str, Any]]:
    """All the groups of the optimizer that has `group`. A pipeline has one for each stage."""
    optimizers = getattr(train_module, "optimizers", None) or [train_module.optim]
    return next(o.param_groups for o in optimizers if any(g is group for g in o.param_groups))
