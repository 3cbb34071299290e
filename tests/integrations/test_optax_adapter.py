"""Real optax optimizers under jit, judged by the updates that they return."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from optsched.errors import InputError
from optsched.integrations.optax import optax_schedule
from optsched.schedules import Schedule, linear

PLAN = linear(12, 0.5, warmup=3)


def moves(optimizer, slopes, state=None):
    state = optimizer.init(jnp.zeros(())) if state is None else state
    update, moved = jax.jit(optimizer.update), []
    for slope in slopes:
        move, state = update(-jnp.float32(slope), state)
        moved.append(float(move))
    jax.effects_barrier()
    return moved, state


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("sgd", [optax.sgd, optax.inject_hyperparams(optax.sgd)])
def test_each_update_runs_at_its_row_and_a_resume_needs_only_the_state(sgd):
    first, state = moves(sgd(optax_schedule(PLAN)), [1] * 5)
    second, _ = moves(sgd(optax_schedule(PLAN)), [1] * 7, jax.device_get(state))
    assert first + second == pytest.approx(PLAN.lr)


def test_accumulated_and_skipped_updates_use_up_no_row():
    sgd = optax.sgd(optax_schedule(PLAN))
    assert moves(optax.MultiSteps(sgd, 3), [1] * 36)[0][2::3] == pytest.approx(PLAN.lr)
    moved, _ = moves(optax.apply_if_finite(sgd, 5), [1, np.inf, 1])
    assert moved == pytest.approx([PLAN.lr[0], 0, PLAN.lr[1]])


def test_past_the_end_the_last_rate_is_held_aloud():
    with pytest.warns(UserWarning, match="passed the schedule's 12 steps"):
        moved, _ = moves(optax.sgd(optax_schedule(PLAN)), [1] * 13)
    assert moved[-1] == pytest.approx(PLAN.lr[-1])


@pytest.mark.filterwarnings("error")
def test_a_billion_steps_in_segments_under_vmap():
    plan = linear(10**9, 0.5, warmup=1000)
    steps = [0, 999, 1000, 123_456_789, 10**9 - 1]
    rates = jax.jit(jax.vmap(optax_schedule(plan)))(jnp.array(steps))
    assert np.asarray(rates) == pytest.approx([plan.lr_at(step) for step in steps])


def test_without_the_warning_a_step_has_no_host_callback():
    assert jax.make_jaxpr(optax_schedule(PLAN))(0).effects
    assert not jax.make_jaxpr(optax_schedule(PLAN, warn=False))(0).effects


def test_momentum_is_refused_rather_than_dropped():
    with pytest.raises(InputError, match="rate alone"):
        optax_schedule(Schedule([0.1], beta=0.5))


def test_another_weight_decay_than_the_plans_is_called_out():
    plan = SimpleNamespace(schedule=Schedule([0.1]), weight_decay=0.1)
    with pytest.warns(UserWarning, match="the optimizer has 0.0001"):
        optax_schedule(plan, weight_decay=1e-4)
