"""Runs under way, on logs of the model that made the examples."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import optsched
from optsched.cautions import Severity
from optsched.cli.forecast import app
from optsched.errors import InputError
from optsched.forecast import Log, fit, read_fit, read_log
from optsched.schedules import constant, cosine, linear, warmup_stable_decay

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
HERE = Path(__file__).parent
LONG = HERE.parents[1] / "examples" / "long_cosine.csv"
WHOLE, DRIFTED = pd.read_csv(LONG), HERE / "drift3pct.csv"
HALF = WHOLE[WHOLE.step <= 4000]
PLAN = cosine(8000, 0.5, warmup=50)
TRUTH = optsched.Model(optsched.PowerLaw(2, 4, 64), noise=1, batch=4)


def raised(by):
    return HALF.assign(loss=HALF.loss * (1 + by(HALF.step.to_numpy())))


def so_far(schedule, step, name="run", seed=0):
    steps = np.arange(10, step + 1, 10)
    losses = optsched.loss_curve(schedule, TRUTH).excess_loss[steps] + TRUTH.noise_floor
    losses *= 1 + 0.003 * np.random.default_rng(seed).standard_normal(len(steps))
    return Log(optsched.Schedule(schedule.lr[:step]), steps, losses, name=name)


@pytest.fixture
def command(logs_fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    logs_fit.save("fit.json")
    HALF.to_csv("half.csv", index=False)

    def run(*words, code=0):
        done = CliRunner().invoke(app, [*map(str, words), "--json"], catch_exceptions=False)
        assert done.exit_code == code, done.output
        return json.loads(done.stdout)

    return run


STATED = ["--schedule", "cosine", "--peak-lr", 0.5, "--warmup", 50, "--total-steps", 8000]


@pytest.mark.parametrize("plan", [["--plan", LONG], ["--plan", "plan.csv"], STATED, []])
def test_a_healthy_run_ends_as_forecast_however_its_plan_is_known(command, plan):
    optsched.write_schedule(PLAN, "plan.csv")
    found = command("status", "fit.json", "half.csv", *plan, "--exit-code")
    assert (found["verdict"], found["step"], found["steps"]) == ("on track", 4000, 8000)
    assert found["interval"][0] < WHOLE.loss.iloc[-1] < found["interval"][1] < 1.115


def test_a_drift_is_dated_and_sets_the_exit_code_only_when_asked(command):
    found = command("status", "fit.json", DRIFTED, "--plan", LONG)
    assert found["verdict"] == "drifting" and 2600 < found["drift_since"] < 3400
    assert found["drift"] == pytest.approx(0.03, abs=0.007)
    assert found["interval"][0] < 1.03 * WHOLE.loss.iloc[-1] < found["interval"][1]
    command("status", "fit.json", DRIFTED, "--exit-code", code=3)


@pytest.mark.parametrize(
    ("by", "verdict"),
    [
        (lambda t: 0.02 * (t > 3300), "drifting"),
        (lambda t: 0.03 * (t > 1500), "drifting"),
        (lambda t: 0.2 * (t > 2000) * np.exp(-abs(t - 2000) / 80) + 0.03 * (t > 3300), "drifting"),
        (lambda t: 0.2 * (t > 3000) * np.exp(-abs(t - 3000) / 150), "on track"),
        (lambda t: 0.2 * (t == 4000), "on track"),
        (lambda t: 0.02 + 0 * t, "on track"),
        (lambda t: -0.02 * (t > 3300), "on track"),
        (lambda t: 2.0 * (t > 3300), "diverged"),
        (lambda t: np.where(t > 3900, np.nan, 0), "diverged"),
    ],
)
def test_a_lasting_rise_is_a_drift_and_a_spike_or_an_offset_is_not(logs_fit, by, verdict):
    assert logs_fit.status(raised(by), PLAN).verdict == verdict


def test_noise_is_seldom_a_drift(logs_fit):
    noises = np.random.default_rng(0).normal(0, 0.03, (20, len(HALF)))
    found = logs_fit.status([raised(lambda _, x=x: x) for x in noises], PLAN)
    assert sum(run.verdict != "on track" for run in found.runs) <= 2


@pytest.mark.parametrize("lines", [0, 1, 4])
def test_a_run_that_has_just_begun_is_too_early(logs_fit, tmp_path, lines):
    (tmp_path / "log.csv").write_text("".join(LONG.read_text().splitlines(True)[:lines]))
    found = logs_fit.status(tmp_path / "log.csv", PLAN)
    assert found.verdict == "too early" and not found.runs[0].can_stop and found.plot().axes


@pytest.mark.parametrize("cut", range(1, 22, 2))
def test_a_log_that_is_cut_in_mid_line_reads_cleanly(logs_fit, tmp_path, cut):
    text = HALF.assign(loss=HALF.loss).to_csv(index=False)
    (tmp_path / "log.csv").write_text(text[:-cut])
    found = logs_fit.status(tmp_path / "log.csv", PLAN)
    assert found.verdict == "on track"
    assert found.loss.value == pytest.approx(logs_fit.status(HALF, PLAN).loss.value, abs=1e-3)


def test_a_log_of_losses_alone_takes_the_plans_rates(logs_fit):
    bare, full = (logs_fit.status(x, PLAN).loss for x in (HALF.drop(columns="lr"), HALF))
    assert bare == full


def test_rates_that_are_not_the_plans_are_named_and_followed(logs_fit):
    low = cosine(8000, 0.25, warmup=50)
    found = logs_fit.status(so_far(low, 4000), PLAN)
    assert "0.5 times the plan's" in found.warnings[0]
    assert found.loss.value == pytest.approx(logs_fit.status(so_far(low, 4000), low).loss.value)
    assert "are not the plan's" in logs_fit.status(HALF, constant(8000, 0.5)).warnings[0]
    with pytest.raises(InputError, match="has only 3,000 steps"):
        logs_fit.status(HALF, cosine(3000, 0.5))


def test_a_run_with_no_known_plan_says_so(logs_fit):
    (warning,) = logs_fit.status(so_far(constant(8000, 0.5, warmup=50), 2000)).warnings
    assert warning.kind == "no plan" and "step 2,000" in warning


def test_runs_are_ranked_by_where_they_will_end_and_not_by_where_they_are(logs_fit, tmp_path):
    plans = {
        "late decay": warmup_stable_decay(8000, 0.5, 1200, warmup=50),
        "low": linear(8000, 0.15, warmup=50),
        "no decay": constant(8000, 0.5, warmup=50),
    }
    logs = [so_far(plan, 4000, name, seed) for seed, (name, plan) in enumerate(plans.items())]
    assert logs[1].losses[-50:].mean() < logs[0].losses[-50:].mean()
    truth = sorted(plans, key=lambda name: optsched.evaluate(plans[name], TRUTH).excess_loss)
    found = logs_fit.status([*logs, tmp_path / "gone.csv"], [*plans.values(), PLAN])
    assert [run.name for run in found.runs[:3]] == truth
    assert sum(run.chance_best for run in found.runs) == pytest.approx(1)
    assert [run.can_stop for run in found.runs] == [False, True, True, False]
    assert any("gone.csv" in warning for warning in found.warnings)


def test_a_fit_to_a_table_takes_the_size_that_was_saved_with_the_plan(table_fit, tmp_path):
    plan = table_fit.recommend(500, parameters=128, batch=16)
    plan.save(tmp_path / "plan.csv")
    steps = np.arange(20, 301, 20)
    losses = table_fit.predict(Log(plan.schedule, rows=steps), parameters=128).loss
    found = table_fit.status({"step": steps, "loss": losses}, tmp_path / "plan.csv")
    assert found.verdict == "on track"
    assert found.loss.value == pytest.approx(plan.loss.value, rel=1e-3)
    assert found.loss.high / found.loss.low < (1 + 1e-5) * plan.loss.high / plan.loss.low


def test_a_well_tuned_run_is_left_alone_and_a_poor_one_is_not(logs_fit):
    good = warmup_stable_decay(8000, 0.5, 1500, warmup=50)
    plan = logs_fit.continue_run(so_far(good, 4000), plan=good)
    assert plan.action == "carry on" and plan.schedule == good
    assert plan.loss.value == pytest.approx(logs_fit.status(so_far(good, 4000), good).loss.value)
    poor = constant(8000, 0.5, warmup=50)
    plan = logs_fit.continue_run(so_far(poor, 4000), plan=poor)
    assert plan.action != "carry on" and plan.alternatives[0].distinguishable
    losses = [optsched.evaluate(x, TRUTH).excess_loss for x in (plan.schedule, poor)]
    assert losses[0] < losses[1]


def test_a_drifting_run_gets_an_alarm_and_no_higher_rate(command):
    plan = command(
        "recommend", "fit.json", "--continue", DRIFTED, "--steps", 8000, "--out", "s.csv"
    )
    assert plan["action"] == "carry on" and plan["peak_lr"] < 0.16
    assert plan["warning_details"][0]["kind"] == "drift"


def test_logs_that_repeat_their_data_widen_a_longer_forecast(logs_fit, tmp_path):
    logs = [replace(read_log(path), epochs=4) for path in sorted(LONG.parent.glob("short_*"))]
    fit(logs).save(tmp_path / "fit.json")
    fresh, repeated = (x.predict(PLAN) for x in (logs_fit, read_fit(tmp_path / "fit.json")))
    assert repeated.final.value == pytest.approx(fresh.final.value)
    assert repeated.final.high > 1.02 * fresh.final.high
    assert (repeated.warnings[0].kind, repeated.warnings[0].severity) == (
        "repeated data",
        Severity.WARNING,
    )
    assert json.loads((tmp_path / "fit.json").read_text())["format_version"] == 2
    assert logs_fit.stored()["format_version"] == 1
