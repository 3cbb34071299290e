"""Forecasts from a `Measurement`, against sampled runs; and its file. No torch is needed."""

import json
from dataclasses import replace

import numpy as np
import pytest

from optsched import DivergenceError, InputError, Schedule, schedules
from optsched.measure import Measurement, read_measurement

EIGENVALUES = np.geomspace(1, 1e-4, 9)
LOCAL = Measurement(
    eigenvalues=EIGENVALUES,
    force=0.02 * EIGENVALUES,
    gradient=0.02 * EIGENVALUES,
    noise=0.2 * EIGENVALUES**0.5,
    loss=2.0,
    rate=0.5,
    momentum=0.0,
    direct=0.0,
    decay=0.0,
    reach=1000.0,
    batches=1000,
    noise_per_curvature=0.01,
    optimizer="SGD",
)


@pytest.mark.parametrize(
    ("momentum", "direct", "decay"), [(0, 0, 0), (0.9, 0, 0), (0.8, 0.2, 0.02)]
)
def test_the_recursion_is_the_mean_of_sampled_runs(momentum, direct, decay):
    local = replace(LOCAL, momentum=momentum, direct=direct, decay=decay)
    local = replace(local, gradient=0.7 * local.force)
    random, rates = np.random.default_rng(0), schedules.linear(40, 0.5, floor=0.2).lr
    force, shape = np.sqrt(local.force), (20_000, len(EIGENVALUES))
    spread = np.sqrt(local.noise * (1 - momentum) / (1 + momentum))
    x, v, change = np.zeros(shape), force + spread * random.normal(size=shape), 0.0
    for rate in rates:
        noise = np.sqrt(local.noise * (1 + change / local.loss)) * random.normal(size=shape)
        g = force + EIGENVALUES * x + noise
        v = momentum * v + (1 - momentum) * g
        x -= rate * ((1 - direct) * v + direct * g + decay * x)
        change = (0.7 * force * x + EIGENVALUES * x**2 / 2).sum(1).mean()
    assert local.loss_change(rates) == pytest.approx(change, abs=5e-4)


@pytest.mark.parametrize("momentum", [0, 0.9])
@pytest.mark.parametrize("steps", [1, 30, 2000])
def test_the_best_cooldown_beats_the_named_ones(momentum, steps):
    local = replace(LOCAL, momentum=momentum)
    best = local.best_cooldown(steps)
    assert best.steps == steps and best.lr[0] <= 0.5 and (np.diff(best.lr) <= 1e-15).all()
    for family in (schedules.linear, schedules.cosine, schedules.one_minus_sqrt):
        for peak in (0.5, 0.25, 0.1):
            assert local.loss_change(best) <= local.loss_change(family(steps, peak)) + 1e-6


def test_an_unstable_cap_is_not_used():
    with pytest.raises(DivergenceError):
        LOCAL.loss_change([50.0] * 100)
    assert LOCAL.loss_change(LOCAL.best_cooldown(100, lr_max=50)) < 0


def test_the_interval_widens_with_few_batches_and_past_the_reach():
    def width(local):
        low, high = local.interval(schedules.linear(3000, 0.5))
        return high - low

    assert width(replace(LOCAL, batches=4)) > 1.3 * width(LOCAL) < width(replace(LOCAL, reach=30))


def test_no_column_of_a_schedule_is_ignored():
    for extra in ({"batch": 4}, {"beta": 0.1}):
        with pytest.raises(InputError, match="rates alone"):
            LOCAL.loss_change(Schedule([0.1], **extra))


def test_the_file(tmp_path):
    path = tmp_path / "local.json"
    LOCAL.save(path)
    assert str(read_measurement(path)) == str(LOCAL) and "90% interval" in str(LOCAL)
    assert read_measurement(path).loss_change([0.3] * 9) == LOCAL.loss_change([0.3] * 9)
    content = json.loads(path.read_text())
    for damage in ({"noise": [1.0]}, {"loss": "two"}, {"extra": 1}):
        path.write_text(json.dumps(content | {"measurement": content["measurement"] | damage}))
        with pytest.raises(InputError, match="damaged"):
            read_measurement(path)
