"""Averaging and the second rate: the recursion against sampled runs, CasADi and differences."""

import casadi
import numpy as np
import pytest

from optsched import (
    DivergenceError,
    InputError,
    MeasuredSpectrum,
    Model,
    PowerLaw,
    Schedule,
    best_of_family,
    evaluate,
    loss_curve,
    solve,
)
from optsched.control.ipopt import final_loss
from optsched.model import loss_gradient, moment_kernels, sample_runs
from optsched.model.dynamics import Dynamics, Objective, controls_of
from optsched.model.modes import exact_modes

SMALL = Model(PowerLaw(2.0, 1.5, 8, total_features=40), noise=0.5, batch=3)
EXACT = Dynamics(exact_modes(SMALL.spectrum), SMALL.noise_floor)
TWO_STATES = [("beta",), ("beta", "direct_lr"), ("direct_lr",), ("average_weight",)]
KINDS = [(), *TWO_STATES, ("beta", "direct_lr", "average_weight")]


def drawn(names, lengths, scale=1.0):
    random, rows = np.random.default_rng(0), len(lengths)
    columns = {name: scale * random.uniform(0.1, 0.3, rows) for name in ("lr", *names)}
    if "average_weight" in names:
        columns["average_weight"] *= np.arange(rows) >= rows // 4
        columns["average_weight"] /= columns["average_weight"] @ lengths
    return Schedule(**columns, batch=np.arange(rows) % 3 + 2, lengths=lengths)


@pytest.mark.parametrize("names", KINDS[2:], ids=str)
def test_the_recursion_is_the_mean_of_sampled_runs(names):
    schedule = drawn(names, np.ones(16))
    sampled = sample_runs(schedule, SMALL, runs=20_000, seed=1)
    exact = loss_curve(schedule, SMALL).excess_loss
    assert (abs(sampled.excess_loss - exact)[1:] < 4 * sampled.standard_error[1:]).all()
    assert (sampled.standard_error < 0.01 * exact).all()


@pytest.mark.parametrize("names", KINDS, ids=str)
def test_the_gradient_is_casadis(names, monkeypatch):
    monkeypatch.setattr(moment_kernels, "_KEPT", 1)  # So that there are several checkpoints.
    schedule = drawn(names, np.ones(14))
    x = {name: casadi.MX.sym(name, 14) for name in schedule.columns}
    given = x
    if names == ("direct_lr",):
        given = x | {"beta": casadi.DM.ones(14)}
    loss = final_loss(SMALL, **given)
    outputs = [loss, *(casadi.gradient(loss, each) for each in x.values())]
    value, *slopes = casadi.Function("f", list(x.values()), outputs)(*schedule.columns.values())
    ours = loss_gradient(schedule, SMALL)
    assert ours.excess_loss == pytest.approx(float(value), rel=1e-12)
    assert evaluate(schedule, SMALL).excess_loss == pytest.approx(float(value), rel=1e-12)
    for name, theirs in zip(x, slopes, strict=True):
        np.testing.assert_allclose(getattr(ours, name), theirs.full().ravel(), 1e-8, 1e-13)


@pytest.mark.parametrize("names", [(), *TWO_STATES], ids=str)
@pytest.mark.parametrize("lengths", [[1] * 7, [1, 4, 2, 64, 16, 8, 1]], ids=sum)
def test_adjoints_match_finite_differences_under_an_objective(names, lengths):
    controls, random = controls_of(drawn(names, [1] * 7), 3), np.random.default_rng(1)
    controls = controls._replace(lengths=np.array(lengths))
    objective = Objective(np.cumsum(lengths)[[0, 3, 5]], np.array([0.1, 2, 1]))
    objective = None if "average_weight" in names else objective
    dynamics = Dynamics(EXACT.modes, EXACT.floor, objective=objective)
    log_loss, by = dynamics.derivatives(controls)
    assert log_loss == pytest.approx(dynamics.log_loss(controls), abs=1e-12)
    for name, slope in by.items():
        values = getattr(controls, name)
        nudge = 1e-5 * values * random.normal(size=7)
        up, down = (
            dynamics.log_loss(controls.replacing({name: values + d})) for d in (nudge, -nudge)
        )
        assert slope @ nudge == pytest.approx((up - down) / 2, rel=1e-5)


@pytest.mark.parametrize("names", [(), *TWO_STATES[1:]], ids=str)
def test_a_long_schedule_is_its_steps(names):
    schedule = drawn(names, np.array([300_001, 400_000, 200_000, 100_003]), scale=1e-3)
    rows = controls_of(schedule, 3)
    parent = np.arange(4).repeat(rows.lengths)
    log_loss, by = EXACT.derivatives(rows.take(parent, np.ones_like(parent)))
    score, gradient = evaluate(schedule, SMALL), loss_gradient(schedule, SMALL)
    assert score.method == "blocks"
    assert score.excess_loss == pytest.approx(np.exp(log_loss), rel=1e-4)
    summed = np.exp(log_loss) * np.bincount(parent, by["lr"])
    np.testing.assert_allclose(gradient.lr, summed, atol=1e-3 * abs(summed).max())


def test_what_cannot_be_scored_is_refused():
    with pytest.raises(InputError, match="both beta and average_weight"):
        evaluate(Schedule([0.1], beta=0.5, average_weight=5e-7, lengths=2e6), SMALL)
    early = Schedule([0.1] + [5] * 99, average_weight=[1] + [0] * 99)
    for use in (evaluate, loss_gradient):
        with pytest.raises(DivergenceError):
            use(early, SMALL)


def test_noise_weights_scale_the_noise_that_a_feature_takes_up():
    spectrum = MeasuredSpectrum([0.5, 1], [0, 1], noise_weights=[3, 2])
    after = evaluate([0.1], Model(spectrum, noise=1, batch=1)).excess_loss
    assert after == pytest.approx(1 - 0.2 + 2 * 0.01 + 0.01 * (2 * 1 + 3 * 0.25) * 2)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("b", [0.05, 2])  # The flat one is unstable at 1/λ₁.
def test_solutions_do_not_depend_on_units(scale, b):
    rank = np.arange(1.0, 201)
    plain, scaled = (
        Model(MeasuredSpectrum(c * rank**-b, c * c * rank**-2), 0.5 * c, 4) for c in (1, scale)
    )
    for find in (lambda m: solve(m, 200), lambda m: best_of_family("wsd", m, 200)):
        one, other = find(plain), find(scaled)
        assert other.excess_loss == pytest.approx(one.excess_loss * scale**2, rel=1e-5)
        np.testing.assert_allclose(other.schedule.lr * scale, one.schedule.lr, rtol=0.02)
