"""`optsched export`, with each kind of fit."""

import json
from pathlib import Path

import pytest
from manual import ROOT, run

from optsched import forecast, read_schedule, write_schedule
from optsched.schedules import linear, warmup_stable_decay

RELEASED_FIT = Path(__file__).parents[1] / "forecast" / "fit_version_1.json"


@pytest.mark.filterwarnings("ignore:The forecast")
def test_the_cost_is_the_difference_of_two_forecasts(tmp_path):
    plan = warmup_stable_decay(2000, 0.5, 200, warmup=50)
    write_schedule(plan, tmp_path / "plan.csv")
    (tmp_path / "fit.json").write_bytes(RELEASED_FIT.read_bytes())
    found = json.loads(run("optsched export plan.csv --for OLMo --fit fit.json --json", tmp_path))
    assert found["settings"]["scheduler.name"] == "linear_with_warmup"
    fit = forecast.read_fit(RELEASED_FIT)
    planned, nearest = (
        forecast.predict(fit, forecast.Log(schedule)).final.value
        for schedule in (plan, linear(2000, 0.5, warmup=50))
    )
    assert found["loss_cost"] == pytest.approx(nearest - planned, rel=0.02)


@pytest.mark.filterwarnings("ignore")
def test_a_whole_runs_size_and_batch_come_with_its_plan(tmp_path):
    forecast.write_fit(forecast.fit_runs(ROOT / "examples/sweep/runs.csv"), tmp_path / "fit.json")
    size = "--parameters 256 --tokens 32k"
    plan = json.loads(run(f"optsched recommend fit.json {size} --out s.csv --json 2>log", tmp_path))
    found = json.loads(run("optsched export s.csv --for megatron --fit fit.json --json", tmp_path))
    assert found["plan_loss"] == pytest.approx(plan["final_loss"], rel=1e-4)
    assert found["settings"]["train-iters"] == read_schedule(tmp_path / "s.csv").steps
    assert f"a batch of {plan['batch']:,.0f}" in found["notes"][-1]
