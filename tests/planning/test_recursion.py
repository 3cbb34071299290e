"""The blocks of the recursion, against its equations taken one update at a time."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from optsched import schedules
from optsched.forecast.models.across_sizes.priors import shipped_priors
from optsched.forecast.models.across_sizes.recursion import NAMES, Recursion, Typical
from optsched.forecast.runs.run import run_under
from optsched.schedules import Schedule

STEPS = 3000
TYPICAL = Typical(parameters=1e8, batch=1e5, lr=0.002, steps=STEPS, loss=3.0)
P = SimpleNamespace(**dict(zip(NAMES, shipped_priors().mean, strict=True)))
COSINE = schedules.cosine(STEPS, 0.002, warmup=200)
SCHEDULES = {
    "cosine": COSINE,
    "constant": schedules.constant(STEPS, 0.001, warmup=200),
    "short cooldown": schedules.warmup_stable_decay(STEPS, 0.002, 150, warmup=200),
    "drop": Schedule(np.append(schedules.constant(2500, 0.002, warmup=200).lr, [2e-4] * 500)),
    "restart": Schedule(np.tile(schedules.cosine(1500, 0.002, warmup=200).lr, 2)),
    "ramp": Schedule(COSINE.lr, np.geomspace(3e4, 4e5, STEPS).round()),
}


def stepwise(schedule, size, batch, weight_decay):
    """The module's docstring, on a fine spectrum, in the units of the typical run."""
    speeds = np.exp(P.log_top_rate + 0.6 - np.arange(0.05, 40, 0.1))
    exponent = P.bias_exponent + P.exponent_by_size * math.log(size)
    u = 0.1 * math.exp(P.log_bias) * size**P.bias_by_size * speeds**exponent / math.gamma(exponent)
    shares = speeds**P.noise_exponent
    shares /= (shares * -np.expm1(-speeds)).sum()
    usual_decay = math.exp(P.log_decay) * 2 * 0.1 * TYPICAL.lr * STEPS
    decay, base_decay = (
        usual_decay * (weight_decay / 0.1) ** P.decay_power,
        math.exp(P.log_base_decay),
    )
    growth, critical = math.exp(P.log_growth), math.exp(P.log_critical_batch)
    floor = P.floor * math.exp(P.floor_by_size * (size**-P.floor_bend - 1) / P.floor_bend)
    batches = np.full(STEPS, batch) if schedule.batch is None else schedule.batch / TYPICAL.batch
    norm, worst, tokens, progress, loss = 1.0, 0.0, 0.0, 0.0, floor + u.sum()
    for lr, b in zip(schedule.lr / TYPICAL.lr, batches, strict=True):
        moved = lr * math.exp(P.log_shift) * size**P.shift_by_size
        norm += (growth * moved**2 - (decay * lr + base_decay * moved) * norm) / STEPS
        tokens += b / STEPS
        e = moved * ((1 + growth / (5 + usual_decay + base_decay)) / norm) ** P.norm_power
        edge = math.exp(P.log_edge) * size**P.edge_by_size * b**P.edge_by_batch
        h = (e / edge) ** P.edge_sharpness
        worst = max(worst, h)
        signal = (1 + critical) * b / (b + critical * tokens**P.critical_by_tokens)
        x = e**P.rate_power * signal**P.signal_power * size**P.rate_by_size
        x /= 1 + math.exp(P.log_slowdown) * h
        progress += x / STEPS
        y = math.exp(P.log_noise) * e**P.noise_power * b**-P.noise_by_batch * size**P.noise_by_size
        y *= tokens**P.noise_by_tokens * (1 + math.exp(P.log_turbulence) * h)
        u += -np.expm1(-x * speeds / STEPS) * (shares * y * loss - u)
        damage = math.exp(P.log_damage) * size**P.damage_by_size
        lasting = floor + damage * worst / (1 + math.exp(P.log_saturation) * worst)
        lasting += (
            math.exp(P.log_small_batch) * b**-P.small_batch_power * tokens**P.small_batch_by_tokens
        )
        loss = lasting + u.sum()
    room, power = 0.4 * size**-0.2, math.exp(P.log_coupling)
    early = math.exp(P.log_early) * size**P.early_by_size * progress**-P.early_exponent
    early += math.exp(P.log_brevity) * 100**-P.brevity_exponent
    return TYPICAL.loss * (
        lasting + room * ((1 + power * u.sum() / room) ** (1 / power) - 1) + early
    )


@pytest.mark.parametrize("name", SCHEDULES)
@pytest.mark.parametrize(("size", "batch", "decay"), [(1, 1, 0.1), (4, 3, 0.5)])
def test_blocks_follow_the_equations(name, size, batch, decay):
    run = run_under(SCHEDULES[name], size * TYPICAL.parameters, batch * TYPICAL.batch, decay)
    found = Recursion([run.blocks], TYPICAL).log_losses(shipped_priors().mean[None])
    assert math.exp(found[-1]) == pytest.approx(
        stepwise(SCHEDULES[name], size, batch, decay), rel=2e-3
    )


@pytest.mark.parametrize("name", SCHEDULES)
def test_blocks_keep_the_summed_rate_and_the_tokens(name):
    schedule = SCHEDULES[name]
    blocks = run_under(schedule, 1, 1e5, 0.1).cut(np.array([7, 1234, STEPS]))
    assert blocks.mean_lr @ np.diff(blocks.edges) == pytest.approx(schedule.lr.sum(), rel=1e-4)
    assert blocks.settings.tokens == pytest.approx(schedule.samples or 1e5 * STEPS, rel=1e-4)
    assert blocks.edges[blocks.at].tolist() == [7, 1234, STEPS]
    assert blocks.settings.warmup == 200


def test_a_run_of_a_billion_steps_has_few_blocks():
    blocks = run_under(schedules.cosine(10**9, 0.01, warmup=10**6), 1, 1, 0.1).blocks
    assert len(blocks.edges) < 80
    assert blocks.settings.fullness == pytest.approx(0.5, abs=1e-3)
