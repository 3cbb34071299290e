"""The forecaster against the exact recursion, which shares no code with it."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import optsched
from optsched.errors import InputError
from optsched.forecast import Log, Parameters, fit, predict, read_fit, recommend, write_fit
from optsched.forecast.closed_loop import paired_verdict
from optsched.forecast.models.one_size.recursion import log_curve
from optsched.schedules import Schedule, constant, cosine, linear, warmup_stable_decay

pytestmark = pytest.mark.filterwarnings("ignore:The forecast extrapolates")

STEPS = 2000
SHORT = [
    constant(STEPS, 0.5, warmup=20),
    cosine(STEPS, 0.5, warmup=20),
    warmup_stable_decay(STEPS, 0.25, 400, warmup=20),
]


def model(a=2.0, b=4.0):
    return optsched.Model(optsched.PowerLaw(a, b, 1000), noise=0.5, batch=5)


def logged(schedule, truth, noise=0.0, seed=0, every=10):
    steps = np.arange(0, schedule.steps + 1, every)
    curve = optsched.loss_curve(schedule, truth).excess_loss[steps] + truth.noise_floor
    wobble = noise * np.random.default_rng(seed).standard_normal(len(steps))
    return Log(schedule, steps, curve * (1 + wobble), name=f"run{seed}")


@pytest.fixture(scope="module")
def logs():
    return [logged(schedule, model(), 1e-3, seed) for seed, schedule in enumerate(SHORT)]


@pytest.fixture(scope="module")
def fitted(logs):
    return fit(logs)


@pytest.mark.parametrize(("a", "b"), [(3.5, 2), (3.5, 5), (2, 3)])
def test_the_form_contains_the_exact_recursion(a, b):
    drop = Schedule([0.9, 0.1, 0.0, 0.4], lengths=[500, 500, 200, 800])
    for schedule in (*SHORT, drop):
        truth = logged(schedule, model(a, b))
        unseen = np.sum(np.arange(1001.0, 1e6) ** -a)
        parameters = Parameters(0.25 - unseen, 1, a, b, rate_scale=1, noise_scale=1 / 5)
        curve = np.exp(log_curve(parameters.vector(), schedule, truth.steps))
        np.testing.assert_allclose(curve, truth.losses, rtol=2e-3)


def test_the_blocks_follow_the_documented_step_with_every_extra():
    p = Parameters(2.0, 3.0, 2.6, 2.0, 40.0, 15.0, 0.9, 0.8, 5e3, 1.0, 0.6)
    schedule = warmup_stable_decay(3000, 2e-3, 600, warmup=100)
    k = np.arange(1.0, 3001)
    u, norm, curve = p.target_power * k**-p.a, 1.0, []
    for lr in schedule.lr:
        e = lr / norm**p.norm_power
        x, y = p.rate_scale * e**p.rate_power / k**p.b, p.noise_scale * e**p.noise_power / k**p.b
        u = (1 - 2 * x + x * x + x * y) * u + x * y * (p.floor + u.sum())
        norm += p.norm_growth * lr**2 - p.norm_decay * lr * norm
        curve.append(p.floor + u.sum())
    steps = np.arange(300, 3001, 100)
    found = np.exp(log_curve(p.vector(), schedule, steps))
    np.testing.assert_allclose(found, np.array(curve)[steps - 1], rtol=5e-4)


@pytest.mark.parametrize(
    ("a", "b", "phase"),
    [(3.5, 2, "easy"), (2.5, 1.5, "easy"), (3.5, 5, "hard"), (1.5, 2.5, "hard")],
)
def test_it_recovers_a_b_and_the_phase(a, b, phase):
    found = fit([logged(schedule, model(a, b), every=2) for schedule in SHORT])
    assert (found.parameters.a, found.parameters.b) == pytest.approx((a, b), rel=0.03)
    assert (found.phase.name, found.phase.next_run) == (phase, None)


def test_logs_that_cannot_tell_the_phase_ask_for_a_run():
    phase = fit([logged(SHORT[0], model(3, 3), noise=0.01, every=40)]).phase
    assert phase.name == "undetermined"
    assert phase.margin_interval[0] < 0 < phase.margin_interval[1]
    assert "steps at a rate of" in phase.next_run


def test_logs_too_noisy_for_one_more_run_to_help_ask_for_none():
    phase = fit([logged(SHORT[0], model(3, 3), noise=0.1, every=200)]).phase
    assert phase.name == "undetermined" and phase.next_run.startswith("No one further run")


def test_a_longer_run_is_forecast_inside_its_interval(fitted):
    truth = logged(linear(4 * STEPS, 0.4, warmup=20), model(), 1e-3, seed=9)
    with pytest.warns(UserWarning, match="4.0 times the longest"):
        forecast = predict(fitted, truth)
    assert forecast.score.mean_error < 1e-3
    assert forecast.score.coverage > 0.8
    assert forecast.final.high - forecast.final.low < 0.01


def test_losses_are_only_scored_against(fitted, logs):
    spoilt = Log(logs[1].schedule, logs[1].steps, logs[1].losses + 1)
    assert (predict(fitted, spoilt).loss == predict(fitted, logs[1]).loss).all()
    assert predict(fitted, spoilt).score.mean_error == pytest.approx(1, abs=0.01)


def test_spikes_and_wild_first_steps_barely_move_the_forecast(fitted, logs):
    rough = []
    for log in logs:
        values = log.losses.copy()
        values[:15] *= np.linspace(5, 1.1, 15)
        values[[60, 150]] *= 3
        values[100:108] += 0.2 * 0.6 ** np.arange(8)
        values[120] = np.nan
        rough.append(Log(log.schedule, log.steps, values))
    longer = cosine(2 * STEPS, 0.5, warmup=20)
    expected = predict(fitted, longer).final.value
    assert predict(fit(rough), longer).final.value == pytest.approx(expected, rel=5e-3)


@pytest.mark.parametrize("ending", ["nan", "blow-up", "chance"])
def test_a_diverged_run_is_left_out_and_its_rate_avoided(fitted, logs, ending):
    values = logs[0].losses.copy()
    if ending == "chance":
        values[:] = values[0]
    else:
        values[120:] = np.nan if ending == "nan" else np.geomspace(0.5, 1e4, len(values) - 120)
    bad = Log(constant(STEPS, 1.9), logs[0].steps, values, name="hot")
    with pytest.warns(UserWarning, match="hot diverged"):
        found = fit([*logs, bad])
    assert found.parameters == fitted.parameters
    assert found.stable_lr == 0.5


@pytest.mark.parametrize(
    ("values", "message"),
    [([3, 2, 1], "at least 7"), ([3, 2, -1], "0 or less"), ([3, 2, np.nan], "Every run diverged")],
)
def test_unusable_logs_are_refused(values, message):
    with pytest.raises(InputError, match=message):
        fit([Log(SHORT[0], [0, 1000, 2000], values)])


def test_the_recommendation_is_nearly_the_true_optimum(fitted):
    plan = recommend(fitted, 4 * STEPS)
    rates = plan.schedule.lr
    assert (plan.schedule.steps, plan.warmup) == (4 * STEPS, 20)
    assert rates.max() <= 0.5 and (np.diff(rates[:20]) > 0).all()
    assert (np.diff(rates[20:]) <= 0).all()
    achieved = optsched.evaluate(plan.schedule, model()).excess_loss
    assert achieved < 1.005 * optsched.solve(model(), 4 * STEPS, lr_max=0.5).excess_loss
    assert [other.name for other in plan.alternatives] == ["cosine", "linear", "wsd"]
    for other in plan.alternatives:
        gap = optsched.evaluate(other.schedule, model()).excess_loss - achieved
        assert other.gap.value >= 0 and other.gap.low < gap < other.gap.high
        assert other.distinguishable == (other.name != "wsd")


def test_a_rate_above_the_stable_one_needs_asking_for(fitted):
    with pytest.warns(UserWarning, match="above the highest seen to be stable"):
        assert 0.5 < recommend(fitted, STEPS, lr_max=0.8).schedule.lr.max() <= 0.8


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("steps", [2, 7, 10**9])
def test_any_length_can_be_planned(fitted, steps):
    plan = recommend(fitted, steps)
    assert plan.schedule.steps == steps and plan.schedule.lr.max() <= 0.5
    assert 0 < plan.loss.low < plan.loss.value < plan.loss.high < np.inf


def test_a_decay_that_no_run_shows_is_warned_of(fitted):
    with pytest.warns(UserWarning, match="no fitted run ends in one"):
        predict(replace(fitted, runs=fitted.runs[:1]), SHORT[1])


def test_a_fit_survives_its_file(fitted, tmp_path):
    write_fit(fitted, tmp_path / "fit.json")
    assert read_fit(tmp_path / "fit.json") == fitted


@pytest.mark.parametrize(
    "damage", [{"runs": []}, {"phase": 3}, {"directions": [[1]]}, {"parameters": {"a": 2}}]
)
def test_a_damaged_fit_is_named(fitted, tmp_path, damage):
    path = tmp_path / "fit.json"
    write_fit(fitted, path)
    path.write_text(json.dumps(json.loads(path.read_text()) | damage))
    with pytest.raises(InputError, match="damaged fit file"):
        read_fit(path)


def test_a_fit_in_format_version_1_forecasts_as_it_did():
    stored = read_fit(Path(__file__).with_name("fit_version_1.json"))
    assert predict(stored, cosine(1600, 0.08)).final.value == pytest.approx(0.432343, rel=1e-4)
    longer = predict(stored, cosine(6400, 0.08)).final
    assert (longer.low, longer.high) == pytest.approx((0.302173, 0.480769), rel=1e-4)


@pytest.mark.parametrize(
    ("rival", "verdict"),
    [
        ([1.1, 2.11, 3.09], "recommendation wins"),
        ([0.9, 1.91, 2.89], "recommendation loses"),
        ([1.1, 1.9, 3.1], "tie"),
        ([0.5, np.nan, 2.5], "recommendation wins"),
    ],
)
def test_the_closed_loop_is_judged_seed_by_seed(rival, verdict):
    assert paired_verdict(np.array(rival), np.array([1.0, 2.0, 3.0]))["verdict"] == verdict
