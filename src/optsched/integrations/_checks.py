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


def ramps_batch(plan: Schedule) -> bool:
    return plan.batch is not None and bool(plan.batch.min() < plan.batch.max())


def require_rates_alone(plan: Schedule, setter: str) -> None:
    """Rates that were planned with momentum or a batch ramp are wrong without them."""
    if plan.beta is not None or ramps_batch(plan):
        raise InputError(f"{setter} sets the rate alone; remove beta and batch.")
