"""Optimal rates for SGD. These need only the plain install."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize

from optsched import (
    ConvergenceError,
    InputError,
    MeasuredSpectrum,
    Model,
    PowerLaw,
    Schedule,
    best_of_family,
    evaluate,
    schedules,
    solve,
)
from optsched.control import lbfgs
from optsched.control.problem import pose
from optsched.control.rates import solve_rates
from optsched.control.solution import schedule_of

# Upper bounds found by an independent implementation, for a = 3.5, N = 1000, m = 5, σ = 0.5.
KNOWN = {
    100: (7.242542e-3, 3.079808e-2),
    316: (3.236297e-3, 1.739717e-2),
    1000: (1.461738e-3, 9.577388e-3),
    3162: (6.619654e-4, 5.267107e-3),
    10**4: (2.992471e-4, 2.908905e-3),
    10**5: (6.060127e-5, 8.890889e-4),
}


def paper(b, features=1000):
    return Model(PowerLaw(3.5, b, features), noise=0.5, batch=5)


def numpy_loss(lr, model):
    lam, u = model.spectrum.listed()
    for eta in lr:
        u = (1 - eta * lam) ** 2 * u + (eta * lam) ** 2 * (
            u + u.sum() + model.noise_floor
        ) / model.batch
    return u.sum()


@pytest.mark.parametrize("steps", KNOWN)
@pytest.mark.parametrize(("phase", "b"), [(0, 2), (1, 5)])
def test_known_optima_are_reached(steps, phase, b):
    found = solve(paper(b), steps)
    assert found.converged
    assert found.excess_loss <= KNOWN[steps][phase] * (1 + 1e-5)
    assert found.schedule.lr.max() <= 1
    if steps <= 10**4:
        assert found.excess_loss == pytest.approx(
            numpy_loss(found.schedule.lr, paper(b)), rel=1e-10
        )


@pytest.mark.parametrize(
    ("b", "steps", "constant", "power_law"),
    [
        (2, 316, 6.581845e-3, 5.177373e-3),
        (5, 316, 3.600577e-2, 3.294862e-2),
        (2, 3162, 1.810996e-3, 1.353355e-3),
        (5, 3162, 1.593130e-2, 1.449158e-2),
    ],
)
def test_known_baselines_are_reached(b, steps, constant, power_law):
    for family, known in (("constant", constant), ("power_law", power_law)):
        assert best_of_family(family, paper(b), steps).excess_loss == pytest.approx(known, rel=1e-5)


@pytest.mark.parametrize("b", [2, 5])
def test_tuned_families_beat_a_grid(b):
    model, peaks = paper(b, 50), np.geomspace(0.05, 1, 15)
    grids = {
        "cosine": [schedules.cosine(200, peak) for peak in peaks],
        "linear": [schedules.linear(200, peak) for peak in peaks],
        "wsd": [schedules.warmup_stable_decay(200, p, d) for p in peaks for d in range(0, 201, 20)],
    }
    for family, grid in grids.items():
        lowest = min(evaluate(schedule, model).excess_loss for schedule in grid)
        assert 0.98 * lowest < best_of_family(family, model, 200).excess_loss <= lowest * (1 + 1e-9)


@pytest.mark.parametrize(
    ("a", "b", "features", "noise", "batch", "steps"),
    [
        (1.01, 2, 60, 0.5, 5, 25),
        (2, 1.01, 60, 0.5, 1, 25),
        (2, 2, 60, 0.5, 5, 25),
        (6, 1.5, 60, 0.1, 5, 25),
        (3.5, 5, 60, 0.5, 1, 25),
        (2, 2, 1, 0.5, 1, 25),
        (2, 2, 60, 0.5, 5, 1),
        (2, 2, 60, 0, 2, 25),
    ],
)
def test_scipy_from_random_starts_finds_nothing_better(a, b, features, noise, batch, steps):
    model = Model(PowerLaw(a, b, features), noise, batch)
    starts = np.random.default_rng(0).uniform(0, 0.3, (2, steps))
    rivals = [
        minimize(lambda lr: math.log(numpy_loss(lr, model)), start, bounds=[(0, 1)] * steps).fun
        for start in starts
    ]
    assert solve(model, steps).excess_loss <= math.exp(min(rivals)) * (1 + 1e-6)


def test_one_noiseless_mode_has_a_closed_form_optimum():
    # Each step multiplies the loss by 1 − 2η + (1 + 2/m) η², least at η = m/(m + 2).
    found = solve(Model(PowerLaw(2, 2, 1), 0, 3), 50)
    np.testing.assert_allclose(found.schedule.lr, 0.6, rtol=1e-4)
    assert found.excess_loss == pytest.approx(0.4**50, rel=1e-7)
    assert solve(Model(PowerLaw(2, 2, 1), 0, 3), 5000).excess_loss == 0


def test_rates_follow_the_scale_of_a_measured_spectrum():
    lam, power = paper(5, 200).spectrum.listed()
    scaled = solve(Model(MeasuredSpectrum(1e-7 * lam, power), 0.5, 5), 300)
    plain = solve(paper(5, 200), 300)
    assert scaled.excess_loss == pytest.approx(plain.excess_loss, rel=1e-7)
    np.testing.assert_allclose(1e-7 * scaled.schedule.lr, plain.schedule.lr, atol=1e-3)


@pytest.mark.parametrize("cap", [2, 1000])
def test_a_high_cap_gives_a_smooth_schedule_unless_asked_otherwise(cap):
    capped, smooth = solve(paper(5), 1000), solve(paper(5), 1000, lr_max=cap)
    jagged = solve(paper(5), 1000, lr_max=cap, smooth=False)
    assert jagged.excess_loss < smooth.excess_loss < capped.excess_loss
    assert abs(np.diff(smooth.schedule.lr)).sum() < 3 < abs(np.diff(jagged.schedule.lr)).sum()


@pytest.mark.parametrize("steps", [10**5, 10**6])
@pytest.mark.parametrize("b", [2, 5])
def test_blocks_reach_the_stepwise_optimum_within_their_estimate(b, steps):
    model = paper(b, 300)
    problem = pose(model, steps, tolerance=2e-4)
    blocks, stepwise = solve_rates(problem), solve_rates(problem, stepwise_up_to=steps)
    assert not stepwise.doubts and stepwise.controls.stepwise and not blocks.controls.stepwise
    exact, optimum = (
        evaluate(schedule_of(each.controls, with_batch=False), model) for each in (blocks, stepwise)
    )
    assert exact.method == "exact"
    assert math.exp(blocks.log_loss) == pytest.approx(exact.excess_loss, rel=1e-4)
    (gap,) = blocks.doubts
    assert 0 < exact.excess_loss / optimum.excess_loss - 1 < gap.size < 1e-3


@pytest.mark.parametrize("b", [2, 5])
def test_a_billion_steps_and_infinitely_many_features(b):
    found = solve(paper(b, math.inf), 10**9)
    assert found.schedule.steps == 10**9 and len(found.schedule.lr) < 10**4
    assert found.error_estimate < 1e-5 and found.optimality_gap < 1e-3
    assert solve(paper(b, 10**9), 10**9).excess_loss == pytest.approx(found.excess_loss, rel=1e-5)


def test_seeded_problems_converge_and_beat_every_family():
    random = np.random.default_rng(0)
    for _ in range(25):
        a, b = 1 + 10 ** random.uniform(-2, 0.7, 2)
        features = random.choice([1, 7, 3000, math.inf])
        model = Model(PowerLaw(a, b, features), random.choice([0.01, 1]), random.choice([1, 16]))
        steps = int(10 ** random.uniform(0, 4))
        found = solve(model, steps)
        for family in ("constant", "cosine", "wsd"):
            assert found.excess_loss <= best_of_family(family, model, steps).excess_loss * (
                1 + 1e-6
            )
        nudged = Schedule((found.schedule.lr * random.normal(1, 0.01, steps)).clip(0, 1))
        assert found.excess_loss <= evaluate(nudged, model).excess_loss * (1 + 1e-7)


def test_a_failed_solve_is_never_a_result(monkeypatch):
    real = lbfgs.minimize
    monkeypatch.setattr(lbfgs, "minimize", lambda *args: real(*args[:5], max_iterations=1))
    with pytest.raises(ConvergenceError):
        solve(paper(2), 316)
    assert not solve(paper(2), 316, strict=False).converged


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"steps": 0}, "`steps` must be at least 1"),
        ({"steps": 10**9 + 1}, "`steps` must be at most"),
        ({"steps": 10**9, "optimize": "lr,momentum"}, "With momentum"),
        ({"lr_max": math.nan}, "`lr_max`"),
        ({"optimize": "batch"}, "`optimize`"),
        ({"solver": "adam"}, "`solver`"),
        ({"samples": 100}, "only when"),
        ({"optimize": "lr,batch", "samples": 9}, "below one sample"),
        ({"optimize": "lr,batch", "samples": 41, "batch_max": 4}, "cannot use all"),
    ],
)
def test_bad_requests_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        solve(paper(2), **{"steps": 10, **arguments})
