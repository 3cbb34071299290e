"""A schedule in Megatron-LM's `OptimizerParamScheduler`."""

from typing import Any

import numpy as np

from optsched.errors import InputError, check_count
from optsched.integrations._checks import check_weight_decay, warn_past_end
from optsched.schedules.plan import PlanLike, open_plan
from optsched.schedules.rates_alone import require_rates_alone

__all__ = ["use_schedule"]


def use_schedule(scheduler: Any, schedule: PlanLike, *, global_batch_size: int) -> None:
    """Make `scheduler` give the rates of `schedule`, in place of its flags' and its checkpoint's.

    The default parameter groups get the schedule's rates, and others keep their ratio to them.
    Megatron counts the samples seen, so a checkpoint resumes at its own step.

    Args:
        scheduler: What `get_optimizer_param_scheduler` returns, before a checkpoint is loaded.
        schedule: A `Schedule`, the path of its file, a list of rates, or a plan. It must be as
            long as the run.
        global_batch_size: The sequences in an update.

    Examples:
        ```python
        scheduler = get_optimizer_param_scheduler(optimizer)
        use_schedule(scheduler, "plan.csv", global_batch_size=args.global_batch_size)
        ```
    """
    plan = open_plan(schedule)
    rows = plan.schedule
    check_count("global_batch_size", global_batch_size)
    require_rates_alone(plan.rest, "Megatron-LM's scheduler")
    # Megatron spreads its weight decay's schedule over the whole run, and so knows the length.
    if (updates := scheduler.wd_incr_steps // global_batch_size) != rows.steps:
        raise InputError(
            f"The run has {updates:,} updates of {global_batch_size:,} sequences, and the schedule "
            f"{rows.steps:,}; set --train-iters {rows.steps}."
        )
    check_weight_decay(plan.weight_decay, [{"weight_decay": scheduler.end_wd}])
    # The steps that a run has already taken may have had smaller batches.
    batches = np.ones(len(rows.lr)) if rows.batch is None else rows.batch / rows.batch[-1]
    ends = np.cumsum(np.round(batches * global_batch_size) * rows.lengths)

    def get_lr(group: dict[str, Any]) -> float:
        if scheduler.num_steps > ends[-1]:
            warn_past_end(rows)
        row = min(int(np.searchsorted(ends, scheduler.num_steps, side="right")), len(ends) - 1)
        groups = scheduler.optimizer.param_groups
        default = next((each for each in groups if each.get("default_config")), groups[0])
        share = group.get("max_lr", scheduler.max_lr) / default.get("max_lr", scheduler.max_lr)
        return share * float(rows.lr[row])

    scheduler.get_lr = get_lr
    scheduler.step(0)
