"""What every adapter checks, in the same words."""

import warnings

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


def warn_past_end(plan: Schedule) -> None:
    warnings.warn(
        f"Training has passed the schedule's {plan.steps:,} steps; its last rate is held.",
        stacklevel=1,
    )
