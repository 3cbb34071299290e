"""A schedule as an optax schedule."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from optsched.integrations._checks import check_stated_weight_decay, warn_past_end
from optsched.schedules.plan import PlanLike, open_plan
from optsched.schedules.rates_alone import require_rates_alone

__all__ = ["optax_schedule"]


def optax_schedule(
    schedule: PlanLike, *, warn: bool = True, weight_decay: float | None = None
) -> Callable[[ArrayLike], jax.Array]:
    """A function from optax's count of updates to the rate, which works under `jax.jit`.

    The count is part of the optimizer's state, so a resume, `optax.MultiSteps` and
    `optax.apply_if_finite` need nothing more. Past the end, the last rate is held.

    Args:
        schedule: A `Schedule`, the path of its file, a list of rates, or a plan.
        warn: Whether to warn past the end. That puts a host callback in the compiled step; turn
            it off to export the step, or to keep it in JAX's compilation cache.
        weight_decay: The optimizer's. It is only compared with the plan's, if that has one.

    Examples:
        >>> import optax
        >>> optimizer = optax.adamw(optax_schedule([0.5, 0.25]))
    """
    whole = open_plan(schedule)
    plan = whole.schedule
    check_stated_weight_decay(whole.weight_decay, weight_decay)
    require_rates_alone(whole.rest, "An optax schedule")

    def check_on_host(count: jax.Array) -> None:
        # Under vmap both branches of a condition run, so the count is checked again here.
        if (count >= plan.steps).any():
            warn_past_end(plan)

    def rate(count: ArrayLike) -> jax.Array:
        count = jnp.asarray(count)
        if warn and not isinstance(count, jax.core.Tracer):
            check_on_host(count)
        elif warn:
            is_past = jnp.any(count >= plan.steps)
            jax.lax.cond(is_past, lambda: jax.debug.callback(check_on_host, count), lambda: None)
        if len(plan.lr) == plan.steps:
            row = count.astype(jnp.int32)
        else:
            row = jnp.searchsorted(jnp.asarray(plan.starts, jnp.int32), count, side="right") - 1
        return jnp.asarray(plan.lr)[jnp.clip(row, 0, len(plan.lr) - 1)]

    return rate
