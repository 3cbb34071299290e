"""Batches, momentum, and the searches over budgets."""

import itertools
import math

import numpy as np
import pytest
from scipy.optimize import minimize

from optsched import (
    InputError,
    Model,
    PowerLaw,
    Schedule,
    allocate_compute,
    evaluate,
    fewest_steps,
    solve,
)

EASY = Model(PowerLaw(3.5, 2, 1000), 0.5, 5)
HARD = Model(PowerLaw(1.3, 2.8, 1500), 0.7, 4)


def test_joint_optimum_beats_the_closed_form_ramp():
    found = solve(EASY, 615, optimize="lr,batch", samples=10**5)
    assert found.excess_loss < 0.96 * 1.97775e-4
    assert found.schedule.samples == 10**5


def test_seeded_budgets_are_met_exactly():
    random = np.random.default_rng(0)
    for steps in [1, 2, 5, 40, 300, 300, 2000, 10**5 + 3, 10**7 + 1, 10**9] * 2:
        model = Model(PowerLaw(*random.uniform(1.2, 5, 2), math.inf), 0.5, 5)
        samples = int(steps * 10 ** random.uniform(0, 2))
        limit = random.choice([None, samples // steps + 2])
        found = solve(model, steps, optimize="lr,batch", samples=samples, batch_max=limit)
        assert (found.schedule.steps, found.schedule.samples) == (steps, samples)
        assert found.schedule.batch.max() <= (limit or samples)
        even = solve(Model(model.spectrum, 0.5, samples // steps), steps)
        assert found.excess_loss <= even.excess_loss * (1 + 2e-4)


def test_whole_batches_match_exhaustive_search():
    model = Model(PowerLaw(2, 2, 5), 0.5, 3)
    lowest = min(
        minimize(
            lambda lr, batch=batch: evaluate(Schedule(lr, batch), model).excess_loss,
            [0.3] * 3,
            bounds=[(0, 1)] * 3,
        ).fun
        for batch in itertools.product(range(1, 10), repeat=3)
        if sum(batch) == 11
    )
    found = solve(model, 3, optimize="lr,batch", samples=11)
    assert found.excess_loss == pytest.approx(lowest, rel=1e-5)


@pytest.mark.parametrize(
    ("steps", "sgd", "capped", "free"),
    [
        (64, 1.64431, 1.62374, 1.51583),
        (256, 1.32255, 1.30429, 1.13619),
        (1024, 1.06478, 1.04930, 0.84870),
        (4096, 0.85350, 0.84078, 0.63305),
    ],
)
def test_known_momentum_optima_are_beaten_smoothly(steps, sgd, capped, free):
    assert solve(HARD, steps).excess_loss == pytest.approx(sgd, rel=1e-5)
    for cap, known, swings in ((1, capped, 2.2), (1e4, free, 5)):
        found = solve(HARD, steps, optimize="lr,momentum", lr_max=cap)
        lr, beta = found.schedule.lr, found.schedule.beta
        assert found.excess_loss <= known
        assert lr.max() <= cap
        assert abs(np.diff(lr)).sum() < swings * lr.max() and abs(np.diff(beta)).sum() < swings


@pytest.mark.filterwarnings("ignore::optsched.SolverWarning")
def test_ten_million_steps_of_free_momentum_beat_the_first_release():
    model = Model(PowerLaw(1.3, 2.8, math.inf), 0.7, 4)
    found = solve(model, 10**7, optimize="lr,momentum", lr_max=1e12)
    assert found.excess_loss < 0.401515 and found.error_estimate < 1e-4
    assert abs(np.diff(found.schedule.lr)).sum() < 5 * found.schedule.lr.max()


@pytest.mark.parametrize("steps", [1, 2, 50, 20_000])
def test_momentum_is_never_worse_than_sgd(steps):
    found = solve(EASY, steps, optimize="lr,momentum")
    assert found.excess_loss <= solve(EASY, steps).excess_loss * (1 + 1e-6)


@pytest.mark.parametrize("budget", [{}, {"samples": 4000}, {"samples": 4000, "batch_max": 100}])
def test_fewest_steps_is_the_first_that_reaches_the_loss(budget):
    found = fewest_steps(EASY, 1.9e-3, **budget)
    optimize = "lr,batch" if budget else "lr"
    shorter = solve(EASY, found.schedule.steps - 1, optimize=optimize, **budget)
    assert found.excess_loss <= 1.9e-3 < shorter.excess_loss


def test_an_unreachable_loss_is_refused_with_the_best_found():
    with pytest.raises(InputError, match="lowest loss found"):
        fewest_steps(EASY, 1e-6, samples=200)


@pytest.mark.parametrize(("a", "b", "compute"), [(2, 1.5, 20_000), (1.5, 2, 20_000), (2, 2, 35)])
def test_allocation_matches_a_scan_of_sizes(a, b, compute):
    best = allocate_compute(Model(PowerLaw(a, b, math.inf), 0.5, 5), compute)
    losses = []
    for features in range(1, min(70, compute // 5 + 1)):
        model = Model(PowerLaw(a, b, features, math.inf), 0.5, 5)
        losses.append(
            solve(model, compute // (5 * features)).excess_loss + model.noise_floor - 0.25
        )
    assert 5 * best.features * best.steps <= compute
    assert best.loss == pytest.approx(min(losses), rel=2e-3)
