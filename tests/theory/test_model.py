import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import zeta

from optsched import (
    DivergenceError,
    InputError,
    MeasuredSpectrum,
    Model,
    PowerLaw,
    Schedule,
    evaluate,
    loss_curve,
    read_spectrum,
    schedules,
)
from optsched.model import sample_runs
from optsched.model.dynamics import Controls, Dynamics, controls_of
from optsched.model.modes import compress, exact_modes

SMALL = Model(PowerLaw(2.0, 1.5, 12, total_features=40), noise=0.5, batch=3)


def papers_recursion(schedule, model):
    """Theorem 1 as printed, in c_k."""
    lam, power = model.spectrum.listed()
    c, m = power / lam, model.batch
    for eta in schedule.lr:
        decay = 1 - 2 * eta * lam + eta**2 * (m + 1) / m * lam**2
        c = decay * c + eta**2 / m * lam * (lam @ c + model.noise_floor)
    return lam @ c


def step_by_step(schedule, model):
    """Every step of a long schedule, on every mode where they can be listed."""
    rows = controls_of(schedule, model.batch)
    beta = None if rows.beta is None else rows.beta.repeat(rows.lengths)
    lr, inverse = rows.lr.repeat(rows.lengths), rows.inverse_batch.repeat(rows.lengths)
    listed = model.spectrum.features <= 300
    modes = exact_modes(model.spectrum) if listed else compress(model.spectrum, lr.sum(), 2)
    controls = Controls(lr, inverse, np.ones(len(lr), int), beta)
    return Dynamics(modes, model.noise_floor).step_history(controls)


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(
    a=st.floats(1.01, 6),
    b=st.floats(1.01, 6),
    features=st.integers(1, 40),
    noise=st.floats(0, 2),
    batch=st.integers(1, 9),
    lr=st.lists(st.floats(0, 0.5), min_size=1, max_size=30),
)
def test_loss_is_theorem_1_and_splits_into_bias_and_variance(a, b, features, noise, batch, lr):
    model, schedule = Model(PowerLaw(a, b, features, math.inf), noise, batch), Schedule(lr)
    curve = loss_curve(schedule, model)
    assert curve.excess_loss[-1] == pytest.approx(papers_recursion(schedule, model), rel=1e-12)
    lam, power = model.spectrum.listed()
    bias = power @ np.prod((1 - np.outer(lr, lam)) ** 2, axis=0)
    assert curve.bias[-1] == pytest.approx(bias, rel=1e-12)
    np.testing.assert_allclose(curve.bias + curve.variance, curve.excess_loss, rtol=1e-12)


@pytest.mark.parametrize("beta", [None, np.linspace(0.2, 0.9, 20)], ids=["sgd", "momentum"])
def test_recursion_is_the_mean_of_sampled_runs(beta):
    schedule = Schedule(np.linspace(0.5, 0.05, 20), batch=np.arange(20) % 4 + 2, beta=beta)
    sampled = sample_runs(schedule, SMALL, runs=20_000, seed=1)
    exact = loss_curve(schedule, SMALL).excess_loss
    assert (abs(sampled.excess_loss - exact)[1:] < 4 * sampled.standard_error[1:]).all()
    assert (sampled.standard_error < 0.01 * exact).all()


def test_momentum_kernel_at_beta_one_is_sgd():
    dynamics = Dynamics(exact_modes(SMALL.spectrum), SMALL.noise_floor)
    plain = controls_of(schedules.cosine(50, 0.8), 3)
    with_beta = plain._replace(beta=np.ones(50))
    np.testing.assert_allclose(
        dynamics.step_history(with_beta), dynamics.step_history(plain), rtol=1e-12
    )


@pytest.mark.parametrize("momentum", [False, True])
@pytest.mark.parametrize("lengths", [[1] * 9, [1] * 4200, [1, 4, 2, 64, 16, 8, 1]], ids=len)
def test_adjoints_match_finite_differences(lengths, momentum):
    random, rows = np.random.default_rng(0), len(lengths)
    lr, inverse, beta = random.uniform(0.1, 0.5, (3, rows))
    controls = Controls(lr / max(rows / 100, 1), inverse, np.array(lengths), None)
    controls = controls._replace(beta=beta) if momentum else controls
    dynamics = Dynamics(exact_modes(SMALL.spectrum), SMALL.noise_floor)
    slopes = (dynamics.momentum_derivatives if momentum else dynamics.sgd_derivatives)(controls)
    loss = math.exp(slopes.log_loss)
    assert loss == pytest.approx(dynamics.loss(controls), rel=1e-12)
    for name in ("lr", "beta" if momentum else "inverse_batch"):
        values = getattr(controls, name)
        nudge = 1e-5 * values * random.normal(size=rows)
        up, down = (dynamics.loss(controls._replace(**{name: values + d})) for d in (nudge, -nudge))
        slope = loss * getattr(slopes, f"by_{name}")
        assert slope @ nudge == pytest.approx((up - down) / 2, rel=1e-4)


def test_averaged_momentum_blocks_keep_slow_changes_and_their_own_gradient():
    lengths, random = np.full(12, 256), np.random.default_rng(0)
    lr, beta = random.uniform(0.01, 0.02, (2, 12))
    controls = Controls(lr, np.full(12, 0.25), lengths, beta)
    exact = Dynamics(exact_modes(SMALL.spectrum), SMALL.noise_floor)
    averaged = Dynamics(exact.modes, exact.floor, squarings=3)
    # A short implicit step over h steps errs in proportion to h + 1. Here h is 4, then 2.
    finer = [Dynamics(exact.modes, exact.floor, squarings) for squarings in (6, 7)]
    errors = [each.log_loss(controls) - exact.log_loss(controls) for each in finer]
    assert errors[0] / errors[1] == pytest.approx(5 / 3, rel=0.05)
    slopes = averaged.momentum_derivatives(controls)
    for name in ("lr", "beta"):
        values = getattr(controls, name)
        nudge = 1e-5 * values * random.normal(size=12)
        up, down = (controls._replace(**{name: values + d}) for d in (nudge, -nudge))
        rise = (averaged.log_loss(up) - averaged.log_loss(down)) / 2
        assert getattr(slopes, f"by_{name}") @ nudge == pytest.approx(rise, rel=1e-5)


def test_an_sgd_block_of_any_length_is_its_steps_when_the_loss_feeds_no_noise_back():
    # With σ² far above the excess loss, L is constant, which is all that a block assumes.
    dynamics = Dynamics(exact_modes(SMALL.spectrum), 1e9)
    lengths = np.array([3, 1, 37, 100, 6])
    blocks = Controls(np.linspace(0.5, 0.1, 5), np.full(5, 1e-10), lengths)
    parent = np.arange(5).repeat(lengths)
    ours = dynamics.sgd_derivatives(blocks)
    steps = dynamics.sgd_derivatives(blocks.take(parent, np.ones_like(parent)))
    assert ours.log_loss == pytest.approx(steps.log_loss, abs=1e-8)
    for name in ("by_lr", "lr_curvature", "by_inverse_batch"):
        summed = np.bincount(parent, getattr(steps, name))
        np.testing.assert_allclose(getattr(ours, name), summed, rtol=1e-6)


def test_curvature_is_the_hessians_diagonal():
    dynamics = Dynamics(exact_modes(SMALL.spectrum), SMALL.noise_floor)
    controls = controls_of(schedules.linear(10, 0.6), 3)
    loss, curvature = dynamics.loss(controls), dynamics.sgd_derivatives(controls).lr_curvature
    for t, nudge in enumerate(0.1 * np.eye(10)):
        up, down = (dynamics.loss(controls._replace(lr=controls.lr + d)) for d in (nudge, -nudge))
        assert loss * curvature[t] == pytest.approx((up - 2 * loss + down) / 0.01, rel=1e-8)


@pytest.mark.parametrize(("a", "b"), [(3.5, 2), (3.5, 5), (1.02, 1.02), (1.3, 2.8), (9, 1.3)])
@pytest.mark.parametrize("features", [700, 100_000])
def test_compressed_spectrum_matches_exact(a, b, features):
    spectrum, controls = PowerLaw(a, b, features), controls_of(schedules.linear(2000, 0.4), 5)
    exact = Dynamics(exact_modes(spectrum), 0.25).loss(controls)
    # The hardest case measures 6.6e-7 and 2.5e-10 at the finer levels.
    hardest = (b, features) == (1.02, 700)
    for level, tolerance in enumerate([2e-3, 1e-6, 1e-9] if hardest else [2e-3, 1e-7, 1e-10]):
        modes = compress(spectrum, 400, level)
        assert len(modes.gain) < 200
        assert Dynamics(modes, 0.25).loss(controls) == pytest.approx(exact, rel=tolerance)


def test_rough_measured_spectrum_with_repeats_compresses():
    random = np.random.default_rng(0)
    lam = np.concatenate([random.lognormal(-8, 2, 5000), np.full(50, 0.03), np.zeros(9)])
    spectrum = MeasuredSpectrum(lam, random.exponential(size=len(lam)) * (lam + 1e-6))
    controls = controls_of(schedules.cosine(500, 0.2), 8)
    exact = Dynamics(exact_modes(spectrum), 0.1).loss(controls)
    assert Dynamics(compress(spectrum, 50, 1), 0.1).loss(controls) == pytest.approx(exact, rel=1e-8)


def test_a_long_measured_spectrum_is_reduced_without_loss():
    random = np.random.default_rng(0)
    lam = np.concatenate([random.lognormal(-12, 3, 80_000), np.zeros(99)])
    spectrum = MeasuredSpectrum(lam / lam.max(), random.exponential(size=len(lam)) * (lam + 1e-9))
    controls = controls_of(schedules.cosine(300, 0.2), 32)
    exact = Dynamics(exact_modes(spectrum), 0.1).loss(controls)
    assert Dynamics(compress(spectrum, 30, 2), 0.1).loss(controls) == pytest.approx(
        exact, rel=1e-10
    )


@pytest.mark.parametrize(("a", "b"), [(1.01, 1.5), (3.5, 2)])
def test_infinitely_many_features_add_the_unmoved_tail(a, b):
    # Ranks past a million barely move in 20 steps, so they add their power to loss and noise.
    schedule = schedules.linear(20, 0.1)
    cut = Model(PowerLaw(a, b, 10**6, math.inf), 0.5, 5)
    whole = evaluate(schedule, Model(PowerLaw(a, b, math.inf), 0.5, 5))
    expected = evaluate(schedule, cut).excess_loss + zeta(a, 10**6 + 1)
    assert whole.method == "compressed"
    assert whole.excess_loss == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("model", "lr", "beta"),
    [
        (Model(PowerLaw(3.5, 2, math.inf), 0.5, 5), [0.5, 0.05, 0.001], None),
        (Model(PowerLaw(3.5, 5, 100), 0.5, 5), [1.0, 1.3, 0.2], None),
        (Model(PowerLaw(1.5, 2, math.inf), 0.0, 2), [0.6, 0.1, 0.6], None),
        (Model(PowerLaw(5, 2, 200), 0.0, 2), [0.1, 0.3, 0.05], None),
        (Model(PowerLaw(1.3, 2.8, 100), 0.7, 4), [3.0, 1.0, 0.1], [1e-4, 1e-2, 1]),
    ],
)
def test_blocks_match_every_step_within_their_error_estimate(model, lr, beta):
    schedule = Schedule(lr, beta=beta, lengths=[700_001, 500_000, 777])
    result, truth = evaluate(schedule, model), step_by_step(schedule, model)
    assert result.method == "blocks"
    assert abs(result.excess_loss / truth[-1] - 1) <= result.error_estimate + 1e-10
    assert result.error_estimate < 1e-4
    curve = loss_curve(schedule, model)
    np.testing.assert_allclose(curve.excess_loss, truth[curve.step], rtol=2e-3)


def test_divergence_names_its_step():
    # One mode, no noise and m = 1: each step at η = 2 multiplies the loss by 1 − 4 + 12 = 9.
    model = Model(PowerLaw(2, 2, 1), 0, 1)
    for idle in (7, 4 * 10**8):
        with pytest.raises(DivergenceError, match=f"step {idle + 12};"):
            evaluate(Schedule([0, 2, 0], lengths=[idle, 10_000, idle]), model)
    with pytest.raises(DivergenceError, match="step 0;"):
        evaluate(Schedule([1e300]), Model(PowerLaw(2, 2, math.inf), 0, 1))


def test_spectrum_file_is_sorted_and_cut(tmp_path):
    lam, power = PowerLaw(2.0, 1.5, 40).listed()
    rows = [f"{x!r},{y!r}" for x, y in zip(lam.tolist(), power.tolist(), strict=True)]
    (tmp_path / "s.csv").write_text("\n".join(["eigenvalue,target_power", *rows[::-1]]))
    measured = Model(read_spectrum(tmp_path / "s.csv", 12), 0.5, 3)
    schedule = schedules.linear(30, 0.5)
    expected = evaluate(schedule, SMALL).excess_loss
    assert evaluate(schedule, measured).excess_loss == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ((1, 2, 10), "`a`"),
        ((2, math.nan, 10), "`b`"),
        ((2, 2, 0), "`features`"),
        ((2, 2, 2.5), "`features`"),
        ((2, 2, 10**10), "`features`"),
        ((2, 2, math.inf, 10), "`total_features`"),
    ],
)
def test_bad_power_law_is_named(arguments, name):
    with pytest.raises(InputError, match=name):
        PowerLaw(*arguments)
