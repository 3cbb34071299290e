"""Plans, continuations and suggestions, judged by the model that made the example table."""

from pathlib import Path

import numpy as np
import pytest

from optsched import forecast
from optsched.errors import InputError
from optsched.forecast import Log
from optsched.forecast.plans.space import space_of
from optsched.schedules import Schedule, constant, cosine

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RUN = {"parameters": 128, "batch": 16}
RELEASED = Path(__file__).parents[1] / "forecast" / "fit_version_1.json"


@pytest.fixture(scope="module")
def plan(fit):
    return forecast.plan_run(fit, 256, 32_000)


def test_the_plan_is_as_good_as_the_best_of_a_grid(plan, true_loss):
    grid = [
        true_loss(cosine(32_000 // batch, rate, warmup=20), 256, batch)
        for batch in (4, 8, 16, 32)
        for rate in (0.1, 0.2, 0.4, 0.8)
    ]
    truth = true_loss(plan.schedule, 256, plan.batch)
    assert truth < 1.003 * min(grid)
    assert plan.loss.low < truth < plan.loss.high
    assert plan.schedule.samples == pytest.approx(32_000, rel=1e-3)


def test_the_plan_lies_within_its_limits_and_ranges(plan):
    assert plan.peak_lr <= plan.lr_max and plan.weight_decay is None
    assert set(plan.level) == {"peak_lr", "batch", "decay_fraction"}
    assert plan.level["peak_lr"][0] < plan.peak_lr <= plan.level["peak_lr"][1]
    assert plan.level["batch"][0] <= plan.batch <= plan.level["batch"][1]
    assert all(other.gap.value >= 0 for other in plan.alternatives)
    largest = plan.batches[-1]
    assert largest.steps < plan.schedule.steps / 4 and largest.gap.value > 0
    # In SGD a longer run wants a lower rate.
    assert plan.by_steps.exponent > 0.1


@pytest.mark.parametrize("limits", [{"steps": 21_000}, {"batch": 7}, {"max_steps": 300}])
def test_no_choice_exceeds_the_budget_or_a_limit(fit, limits):
    space = space_of(fit, 256, 32_000, **limits)
    for batch in space.batches:
        assert space.steps(batch) * batch <= 32_000
        assert space.steps(batch) <= limits.get("max_steps", 21_000)


def test_a_ramp_saves_steps_at_about_the_same_loss(plan, true_loss):
    ramp = plan.ramp.schedule
    assert ramp.steps < 0.95 * plan.schedule.steps and 31_000 < ramp.samples <= 32_000
    assert true_loss(ramp, 256, 1) < 1.003 * true_loss(plan.schedule, 256, plan.batch)
    assert "unchecked on real runs" in str(plan)


def test_no_rate_is_called_safe_far_from_where_runs_diverged(fit):
    assert fit.probed_lr(128, 16) <= 1.2 and fit.probed_lr(4096, 16) is None


def test_steps_or_a_batch_fix_the_batch(fit):
    plan = forecast.plan_run(fit, 128, 8000, steps=500, warmup=7, lr_max=0.2)
    assert (plan.batch, plan.schedule.steps, plan.warmup) == (16, 500, 7)
    assert plan.peak_lr == pytest.approx(0.2) and "batch" not in plan.level
    assert any("at the cap" in note for note in plan.warnings)
    with pytest.raises(InputError, match="give two of the three"):
        forecast.plan_run(fit, 128, 8000, steps=500, batch=4)
    with pytest.raises(InputError, match="in the unit of the table's batch"):
        forecast.plan_run(fit, 128, 20)


def test_weight_decay_is_chosen_where_it_was_varied(tmp_path):
    rows = [
        f"1e8,1e5,{decay},5000,{rate},200,cosine,{3 + 0.01 * np.log(decay * rate / 4e-4) ** 2}"
        for decay in (0.03, 0.1, 0.3, 1)
        for rate in (0.001, 0.002, 0.004)
    ]
    header = "parameters,batch,weight_decay,steps,peak_lr,warmup,schedule,final_loss"
    (tmp_path / "runs.csv").write_text("\n".join([header, *rows]))
    plan = forecast.plan_run(forecast.fit_runs(tmp_path / "runs.csv"), tokens=5e8)
    cosine_peak = plan.alternatives[0].settings["peak"]
    assert 2e-4 < plan.weight_decay * cosine_peak < 8e-4
    assert plan.batch == 1e5 and "weight_decay" in plan.level


@pytest.mark.parametrize(
    ("past", "steps", "actions"),
    [
        (constant(300, 0.4, warmup=20), 1000, {"extend", "warm up again"}),
        (constant(2000, 1.0, warmup=20), 2200, {"cool down"}),
        (cosine(250, 0.4, warmup=20), 1000, {"warm up again"}),
    ],
)
def test_a_run_goes_on_from_its_own_rates(fit, true_loss, past, steps, actions):
    plan = forecast.continue_run(fit, past, steps, **RUN)
    assert plan.action in actions and plan.schedule.steps == steps
    assert np.array_equal(plan.schedule.lr[: past.steps], past.lr)
    held = Schedule(np.append(past.lr, np.full(steps - past.steps, past.lr[-1])))
    assert true_loss(plan.schedule, 128, 16) < true_loss(held, 128, 16)
    fresh = {other.name: other for other in plan.alternatives}["afresh, same cost"]
    assert fresh.schedule.steps == steps - past.steps
    assert true_loss(plan.schedule, 128, 16) < true_loss(fresh.schedule, 128, 16)


def test_a_runs_own_losses_move_its_forecast(fit):
    past, steps = constant(500, 0.4, warmup=20), np.arange(50, 501, 50)
    expected = forecast.predict(fit, Log(past, rows=steps), **RUN).loss
    level, above = (
        forecast.continue_run(fit, Log(past, steps, expected * factor), 520, lr_max=0.4, **RUN)
        for factor in (1, 1.05)
    )
    assert (level.offset, above.offset) == pytest.approx((0, 0.05), abs=1e-3)
    assert above.loss.value > 1.01 * level.loss.value
    assert any("from the fit's forecast" in note for note in above.warnings)


def test_a_run_that_is_over_or_diverged_cannot_go_on(fit):
    with pytest.raises(InputError, match="stands at step 500"):
        forecast.continue_run(fit, constant(500, 0.4), 400, **RUN)
    with pytest.raises(InputError, match="has diverged"):
        forecast.continue_run(fit, Log(constant(30, 1), [10, 20, 30], [2, 1.8, 9]), 99, **RUN)


def test_a_released_fit_plans_as_it_did_and_can_continue_a_run():
    stored = forecast.read_fit(RELEASED)
    plan = forecast.recommend(stored, 1600)
    # What release 0.1.0 recommends from this file.
    assert plan.loss.value == pytest.approx(0.416784, rel=1e-4)
    rivals = {other.name: other.loss.value for other in plan.alternatives}
    for name, released in {"cosine": 0.416878, "linear": 0.417988, "wsd": 0.418445}.items():
        # The shared tuner may find a slightly better member of a family, and never a worse one.
        assert released * (1 - 1e-3) < rivals[name] < released + 1e-6
    onward = forecast.continue_run(stored, Schedule(plan.schedule.lr[:800]), 1600)
    assert onward.loss.value == pytest.approx(plan.loss.value, rel=1e-3)


def test_suggestions_are_cheap_and_each_leaves_less_doubt(fit):
    found = forecast.suggest(fit, 256, 32_000, count=4)
    doubts = [1, *(run.doubt_left for run in found.runs)]
    assert len(found.runs) == 4 and (np.diff(doubts) < 0).all() and doubts[-1] > 0
    assert all(run.cost <= 0.1 for run in found.runs)


def test_a_new_run_is_suggested_before_a_repeat(sweep, tmp_path):
    header, *rows = (sweep / "runs.csv").read_text().splitlines()
    one_rate = ["," + row.partition(",")[2] for row in rows if ",0.4," in row]
    (tmp_path / "runs.csv").write_text("\n".join([header, *one_rate]))
    (tmp_path / "more.csv").write_text(
        "parameters,batch,steps,peak_lr,warmup,schedule\n"
        "64,4,1000,0.4,20,cosine\n64,4,1000,0.15,20,cosine\n"
    )
    fit = forecast.fit_runs(tmp_path / "runs.csv")
    found = forecast.suggest(fit, 256, 32_000, candidates=tmp_path / "more.csv")
    assert [run.row.line for run in found.runs] == [3, 2]
