"""Whether a schedule can be handed to something that sets the rate and nothing else."""

from optsched.errors import InputError
from optsched.schedules.schedule import Schedule


def ramps_batch(plan: Schedule) -> bool:
    return plan.batch is not None and bool(plan.batch.min() < plan.batch.max())


def require_rates_alone(plan: Schedule, setter: str) -> None:
    """Rates that were planned with momentum or a batch ramp are wrong without them."""
    if plan.beta is not None or ramps_batch(plan):
        raise InputError(
            f"{setter} sets the rate alone, and this schedule's rates are planned with momentum "
            "or a batch ramp; plan one without them, or use the PyTorch adapter."
        )
