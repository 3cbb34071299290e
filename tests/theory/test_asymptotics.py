import math

import numpy as np
import pytest

from optsched import InputError, Model, PowerLaw, Schedule, evaluate, schedules, solve
from optsched import asymptotics as theory
from optsched.asymptotics.limits import ramp_shares
from optsched.model.dynamics import Controls, Dynamics
from optsched.model.modes import exact_modes
from optsched.scaling import fit_exponent


def paper(b, features=1000, a=3.5):
    return Model(PowerLaw(a, b, features), 0.5, 5)


@pytest.mark.parametrize(("steps", "ratio"), [(100, 1.247), (1000, 1.122), (10**5, 1.058)])
def test_easy_closed_form_is_as_far_behind_as_known(steps, ratio):
    def formula(t):
        peak = 4 * theory.total_rate(paper(2), 5 * steps) / steps
        return np.minimum(peak * (1 - t / steps) ** 3, 1)

    t = np.arange(steps)
    np.testing.assert_allclose(theory.closed_form_schedule(paper(2), steps).lr, formula(t))
    # The known ratios take the formula in the middle of each step.
    closed = evaluate(Schedule(formula(t + 0.5)), paper(2)).excess_loss
    assert closed / solve(paper(2), steps).excess_loss == pytest.approx(ratio, abs=1e-3)


@pytest.mark.parametrize(("a", "b"), [(3.5, 5), (1.5, 2), (2, 2), (3.5, 2)])
def test_closed_forms_are_nearly_optimal_at_long_horizons(a, b):
    model = paper(b, math.inf, a)
    optimum = solve(model, 10**9).excess_loss
    closed = evaluate(theory.closed_form_schedule(model, 10**9), model).excess_loss
    assert 1 - 1e-4 < closed / optimum < 1.02


def test_the_hard_phases_constant_is_the_best_one():
    model, steps = paper(2, math.inf, 1.5), 10**9
    fraction, shape = theory.annealing_fraction(model, steps), schedules.linear(steps, 1.0)
    losses = [
        theory.continuum_loss(
            Schedule(np.minimum(shape.lr / (fraction * f), 1) ** 3, lengths=shape.lengths), model
        )
        for f in (0.8, 1, 1.25)
    ]
    assert np.argmin(losses) == 1


@pytest.mark.parametrize(("b", "features"), [(2, 30), (2, 1000), (5, 1000)])
def test_noether_solution_beats_the_limit_form(b, features):
    model = paper(b, features)
    noether, closed, optimum = (
        evaluate(schedule, model).excess_loss
        for schedule in (
            theory.noether_schedule(model, 3162),
            theory.closed_form_schedule(model, 3162),
            solve(model, 3162).schedule,
        )
    )
    assert optimum < noether < min(closed, 1.01 * optimum)


def test_the_slow_annealing_fraction_is_the_discrete_spectrums():
    """The continuum on the true sum over modes finds it; the integral over modes does not."""
    model = paper(5, math.inf)
    optimal, noether, closed = (
        1 - s.starts[np.argmax(s.lr <= 0.15)] / s.steps
        for s in (
            solve(model, 10**9, tolerance=1e-5).schedule,
            theory.noether_schedule(model, 10**9),
            theory.closed_form_schedule(model, 10**9),
        )
    )
    assert noether == pytest.approx(optimal, rel=0.02)
    assert closed > 1.2 * optimal


def test_continuum_loss_is_the_limit_of_small_rates():
    model = paper(2, math.inf)
    for steps, tolerance in ((10**4, 0.1), (10**8, 1e-3)):
        schedule = schedules.linear(steps, 10 / steps**0.5)
        exact = evaluate(schedule, model).excess_loss
        assert theory.continuum_loss(schedule, model) == pytest.approx(exact, rel=tolerance)


def test_ramp_matches_its_known_loss_and_rounds_to_the_budget():
    ramp = theory.batch_ramp(paper(2), 10**5)
    assert (ramp.steps, ramp.samples) == (615, 10**5)
    real = Controls(np.ones(615), 1 / (1e5 * ramp_shares(2, 615)), np.ones(615, int))
    unrounded = Dynamics(exact_modes(paper(2).spectrum), 0.25).loss(real)
    assert unrounded == pytest.approx(1.97775e-4, rel=1e-5)
    assert evaluate(ramp, paper(2)).excess_loss == pytest.approx(unrounded, rel=1e-4)
    for steps in (None, 1, 999, 1000):
        assert theory.batch_ramp(paper(5), 1000, steps=steps).samples == 1000


@pytest.mark.parametrize(("b", "lr_max"), [(5, 1), (5, 1.7), (5, 0.3), (3.6, 1)])
def test_the_hard_ramp_starts_at_a_stable_batch(b, lr_max):
    ramp = theory.batch_ramp(paper(b), 10**5, lr_max)
    assert ramp.samples == 10**5 and evaluate(ramp, paper(b)).excess_loss < 0.01


def test_the_phases_meet_at_a_equals_b():
    assert [theory.phase(2, b) for b in (1.9, 2, 2.1)] == ["easy", "boundary", "hard"]
    below, at, above = (vars(theory.exponents(2, 2 + d)) for d in (-1e-9, 0, 1e-9))
    assert below == pytest.approx(at, abs=1e-8) and above == pytest.approx(at, abs=1e-8)
    assert (at["optimal"], at["peak_rate"], at["annealing_fraction"]) == (0.5, 0, 0)


def test_closed_forms_need_noise():
    with pytest.raises(InputError, match="some noise"):
        theory.closed_form_schedule(Model(PowerLaw(2, 2, 10), 0, 5), 10)


def test_fit_uses_its_window_and_reports_it():
    x = 10.0 ** np.arange(8)
    fit = fit_exponent(x, np.where(x < 1000, 1, 7 * x**-0.4), window=(500, math.inf))
    assert (fit.exponent, fit.prefactor) == pytest.approx((0.4, 7))
    assert (fit.window, fit.points) == ((1e3, 1e7), 5)


def test_fit_uncertainty_covers_noise_and_sees_a_bend():
    random, x = np.random.default_rng(0), np.geomspace(1, 1e4, 12)
    fits = [fit_exponent(x, x**-0.5 * random.lognormal(0, 0.05, 12)) for _ in range(200)]
    assert np.mean([abs(fit.exponent - 0.5) < 2 * fit.uncertainty for fit in fits]) > 0.93
    assert fit_exponent(x, 1 / x + 0.01).uncertainty > 0.2
    assert fit_exponent([1, 2], [2, 1]).uncertainty == math.inf


@pytest.mark.parametrize("y", [[1, 0, 1], [1, math.nan, 1], [1, 2]])
def test_fit_refuses_bad_values(y):
    with pytest.raises(InputError):
        fit_exponent([1, 2, 3], y)
