"""What every adapter checks, in the same words."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from optsched.errors import InputError
from optsched.schedules import Schedule


def check_length(updates: float, plan: Schedule, batch_ratio: float) -> None:
    """A run that stops early misses the decay, which is most of what a plan is for."""
    wanted = plan.steps / batch_ratio
    if abs(updates - wanted) >= 1:
        raise InputError(
            f"The Trainer will make {updates:,} updates and the schedule covers "
            f"{round(wanted):,}; set max_steps={round(wanted)}, or `batch_ratio` if the batch "
            "has changed."
        )


def check_weight_decay(planned: float | None, groups: Sequence[Mapping[str, Any]]) -> None:
    """Warn unless some parameter group has the `planned` decay. Biases and norms often have 0."""
    if planned is None:
        return
    decaying = [group for group in groups if group.get("weight_decay")]
    decays = sorted({float(group["weight_decay"]) for group in decaying}) or [0.0]
    # Plans are printed to three digits, and that is what people copy.
    if not any(math.isclose(decay, planned, rel_tol=5e-3) for decay in decays):
        found = " and ".join(f"{decay:g}" for decay in decays)
        fault = f"the optimizer has {found}; set weight_decay={planned:.6g}"
    elif any(group.get("decoupled_weight_decay") is False for group in decaying):
        fault = "this optimizer adds its decay to the gradient; use AdamW"
    else:
        return
    warnings.warn(f"The plan is for a weight decay of {planned:.6g}, and {fault}.", stacklevel=1)


def check_stated_weight_decay(planned: float | None, stated: float | None) -> None:
    """For an adapter that never sees the optimizer, and has to be told its decay."""
    if stated is not None:
        check_weight_decay(planned, [{"weight_decay": stated}])
    elif planned is not None:
        warnings.warn(
            f"The plan is for a weight decay of {planned:.6g}, and this adapter cannot see the "
            "optimizer's; set it there, and pass the same `weight_decay` here.",
            stacklevel=1,
        )


def warn_past_end(plan: Schedule) -> None:
    warnings.warn(
        f"Training has passed the schedule's {plan.steps:,} steps; its last rate is held.",
        stacklevel=1,
    )
