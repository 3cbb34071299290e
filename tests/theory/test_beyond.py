"""The optima with averaging and with two rates, and a researcher's own constraints and families."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize

from optsched import (
    InputError,
    Model,
    PowerLaw,
    Schedule,
    best_of_family,
    evaluate,
    loss_curve,
    schedules,
    solve,
)
from optsched.control import averaging
from optsched.model import loss_gradient

pytestmark = pytest.mark.filterwarnings("ignore:The features are exhausted")

EASY, HARD = Model(PowerLaw(3.5, 2, 300), 0.5, 5), Model(PowerLaw(3.5, 5, 60), 0.5, 5)
SLOW = Model(PowerLaw(1.3, 2.8, math.inf), 0.7, 4)
KINDS = ["lr", "lr,batch", "lr,average", "lr,momentum", "lr,momentum,direct"]


@pytest.mark.parametrize(("model", "known"), [(EASY, 1.11018e-3), (HARD, 9.21300e-3)])
def test_the_joint_optimum_beats_averages_that_reach_their_known_losses(model, known):
    tail = best_of_family("tail_average", model, 1000)
    moving = best_of_family("exponential_average", model, 1000)
    assert tail.excess_loss == pytest.approx(known, rel=1e-4)
    assert moving.excess_loss == pytest.approx(known, rel=5e-3)
    assert tail.schedule == schedules.tail_average(1000, **tail.parameters)
    joint = solve(model, 1000, optimize="lr,average")
    assert joint.status == "optimal" and joint.excess_loss < 0.995 * moving.excess_loss
    assert joint.schedule.average_weight.sum() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("model", [EASY, HARD, Model(PowerLaw(3, 2, 100), 0, 1)])
def test_averaging_in_blocks_is_within_its_gap_of_a_control_for_each_step(model, monkeypatch):
    stepwise = solve(model, 900, optimize="lr,average")
    monkeypatch.setattr(averaging, "_STEPWISE_UP_TO", 0)
    blocks = solve(model, 900, optimize="lr,average")
    assert (blocks.method, blocks.status) == ("blocks of steps", "optimal")
    assert blocks.excess_loss <= stepwise.excess_loss * (1 + 2 * blocks.optimality_gap + 1e-5)
    assert blocks.excess_loss <= solve(model, 900).excess_loss


@pytest.mark.parametrize(("steps", "family"), [(10**3, 1.1353), (10**4, 0.7275)])
def test_two_rates_beat_a_tuned_family_with_no_cycles(steps, family):
    found = solve(SLOW, steps, optimize="lr,momentum,direct")
    assert found.status == "restricted" and found.excess_loss < 0.96 * family
    assert found.schedule.direct_lr.max() <= 1 < found.schedule.lr.max()
    late = loss_curve(found.schedule, SLOW).excess_loss[steps // 2 :: steps // 50]
    assert (np.diff(late) < 0).all()


def test_the_cap_is_on_the_second_rate():
    found = solve(SLOW, 60, optimize="lr,momentum,direct", lr_max=0.1).schedule
    assert found.direct_lr.max() == pytest.approx(0.1) and found.lr.max() > 1


@pytest.mark.parametrize("optimize", KINDS)
def test_every_kind_of_solve_keeps_to_its_constraints(optimize):
    caps, prefix = np.linspace(0.3, 0.05, 24), [] if "batch" in optimize else [0.01, 0.9]
    found = solve(HARD, 24, optimize=optimize, lr_max=caps, warmup=6, prefix=prefix or None)
    lr, taken = found.schedule.lr, len(prefix)
    assert lr[:taken].tolist() == prefix
    np.testing.assert_allclose(lr[taken:6], lr[5] * np.arange(taken + 1, 7) / 6)
    capped = found.schedule.columns.get("direct_lr", lr)
    assert (capped <= caps)[taken:].all() and capped[8] > 0.9 * caps[8]


def test_a_constrained_optimum_is_the_one_that_scipy_finds():
    caps, weights = np.repeat([1, 0.1, 0.5], 10), {12: 1, 30: 4}
    found = solve(EASY, 30, lr_max=caps, warmup=5, prefix=[0.02], objective=weights)

    def objective(x):
        lr = np.concatenate([[0.02], x[0] * np.arange(2, 5) / 5, x])
        return loss_curve(lr, EASY).excess_loss[list(weights)] @ list(weights.values())

    bounds = [(0, cap) for cap in caps[4:]]
    theirs = minimize(objective, np.full(26, 0.05), bounds=bounds, tol=1e-12)
    assert found.objective == pytest.approx(objective(found.schedule.lr[4:]), rel=1e-12)
    assert found.objective == pytest.approx(theirs.fun, rel=1e-6) and found.status == "optimal"
    assert found.excess_loss == evaluate(found.schedule, EASY).excess_loss


def test_the_rest_of_an_optimal_run_is_optimal_and_a_start_is_used():
    whole = solve(EASY, 20_000)
    rest = solve(EASY, 20_000, prefix=whole.schedule.lr[:8000])
    assert rest.excess_loss == pytest.approx(whole.excess_loss, rel=1e-4)
    short = solve(EASY, 200)
    assert solve(EASY, 200, start=short.schedule).iterations < 3
    far = solve(EASY, 200, start=[0.01] * 200)
    assert far.iterations > 3 and far.excess_loss == pytest.approx(short.excess_loss, rel=1e-6)
    assert abs(loss_gradient(short.schedule, EASY).lr).max() < 1e-4 * short.excess_loss


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"warmup": 11}, "`warmup` must be at most 10"),
        ({"lr_max": [1, 1]}, "2 caps for 10 steps"),
        ({"lr_max": [1] * 9 + [-1]}, "In `lr_max`: Row 9"),
        ({"prefix": [0.1] * 10}, "leaves none to solve for"),
        ({"prefix": Schedule([0.1], beta=0.5)}, "`prefix` has the column beta"),
        ({"prefix": [1e5] * 5}, "`prefix` diverges"),
        ({"prefix": [0.1], "optimize": "lr,batch"}, "`prefix` cannot be used"),
        ({"start": [0.1] * 9}, "`start` has 9 steps"),
        ({"objective": {0: 1}}, "at least 1"),
        ({"objective": {5: -1}}, "at least 0"),
        ({"objective": [0] * 10}, "a weight above 0"),
        ({"objective": [5, 10]}, "map steps to weights"),
        ({"objective": {5: 1}, "optimize": "lr,average"}, "cannot be used with `objective`"),
        ({"warmup": 2, "solver": "ipopt"}, "use the native solver"),
        ({"warmup": 2, "steps": 10**7}, "at most 1,000,000"),
    ],
)
def test_a_constraint_that_cannot_be_kept_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        solve(EASY, **{"steps": 10, **options})


def test_a_family_of_ones_own_is_tuned_as_the_named_one_is():
    model = Model(PowerLaw(5, 3.5, 100), 0.5, 5)
    named = best_of_family("polynomial", model, 500)
    assert named.excess_loss < 0.95 * best_of_family("cosine", model, 500).excess_loss

    def decay(steps, peak, power):
        return peak * (1 - np.arange(steps) / steps) ** power

    for bounds in ({"peak": (1e-3, 1), "power": (0, 20)}, [(0, 1), (0, 20)]):
        own = best_of_family(decay, model, 500, bounds=bounds)
        assert own.parameters == pytest.approx(named.parameters, rel=0.01)
        assert (own.method, own.status) == ("best decay", "restricted")
    capped = best_of_family(decay, model, 500, bounds=bounds, lr_max=0.1)
    assert 0.099 < capped.parameters["peak"] <= 0.1
    for family, bounds, message in [
        (decay, None, "needs `bounds`"),
        (decay, {"peak": (0, 1)}, "power"),
        (decay, [(1, 0), (0, 1)], "at least 1"),
        (decay, [(50, 60), (0, 1)], "diverges"),
        (lambda steps, peak: [peak], [(0, 1)], "gave 1 steps"),
        ("cosine", [(0, 1)], "only to a family of your own"),
    ]:
        with pytest.raises(InputError, match=message):
            best_of_family(family, model, 500, bounds=bounds)
