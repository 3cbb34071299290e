"""Tables without rates, with factors and with repeated data, made by laws that are not ours."""

import itertools
import json
import math

import numpy as np
import pytest

from optsched import forecast
from optsched.errors import InputError
from optsched.forecast.models.across_sizes.backtest import USUAL_WIDENING
from optsched.forecast.plans.space import space_of
from optsched.schedules import cosine, read_schedule

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SIZES = (5e7, 1e8, 2e8, 4e8)


def law(size, tokens, unique=math.inf):
    """Chinchilla's law, with repeats losing their worth as in Muennighoff et al."""
    if unique < tokens:
        tokens = unique * (1 + 15.4 * -math.expm1((1 - tokens / unique) / 15.4))
    return 1.69 + 406.4 * size**-0.34 + 410.7 * tokens**-0.28


def columns(rows):
    return {name: [row[name] for row in rows] for name in rows[0]}


def ladder_rows():
    pairs = itertools.product(SIZES, (5, 20, 80, 320))
    return [{"parameters": n, "tokens": n * k, "final_loss": law(n, n * k)} for n, k in pairs]


def sweep_rows():
    """Lion ends 0.05 higher and wants a tenth of the rate; a warm-up of 400 steps is the best."""
    best, rows = {"adamw": 0.003, "lion": 0.0003}, []
    for name, size, factor, warmup in itertools.product(
        best, SIZES[:2], (1 / 3, 1, 3), (50, 400, 1600)
    ):
        loss = law(size, 2e9) + 0.05 * (name == "lion")
        loss += 0.02 * math.log(factor) ** 2 + 0.008 * math.log(warmup / 400) ** 2
        run = {"optimizer": name, "parameters": size, "batch": 500_000, "steps": 4000}
        rates = {"peak_lr": best[name] * factor, "warmup": warmup, "schedule": "cosine"}
        rows.append(run | rates | {"seed": len(rows) % 5, "final_loss": loss})
    return [*rows, rows[0] | {"steps": 3000, "final_loss": rows[0]["final_loss"] + 0.08}]


def kinds(result):
    return {caution.kind for caution in result.warnings}


@pytest.fixture(scope="module")
def ladder():
    return forecast.fit_runs(columns(ladder_rows()))


@pytest.fixture(scope="module")
def optimizers():
    return forecast.fit_runs(columns(sweep_rows()))


def test_sizes_tokens_and_losses_are_a_whole_table(ladder):
    found = ladder.predict_runs({"parameters": [1e9, 2e9], "tokens": [2e10, 2e11]})
    for loss, truth in zip(found.losses, (law(1e9, 2e10), law(2e9, 2e11)), strict=True):
        assert loss.low < truth < loss.high and loss.value == pytest.approx(truth, rel=0.015)
    assert kinds(found) == {"extrapolation"} and "rate" in ladder.design.assumed


def test_the_backtest_is_a_fit_that_never_saw_the_largest_runs(ladder):
    tested, rows = ladder.backtest, ladder_rows()
    left = {(run.parameters, run.tokens) for run in tested.runs}
    assert (4e8, 1.28e11) in left and tested.fitted + tested.left_out == len(rows)
    kept = [row for row in rows if (row["parameters"], row["tokens"]) not in left]
    wanted = dict(zip(("parameters", "tokens"), np.array(tested.runs).T, strict=False))
    again = forecast.fit_runs(columns(kept)).predict_runs(wanted).losses
    assert [x.value for x in again] == pytest.approx([x.forecast for x in tested.runs], rel=1e-4)
    assert tested.chinchilla_error < 0.03 and "Chinchilla's law" in str(ladder)


def test_a_backtest_that_fails_widens_the_intervals(ladder):
    rows = ladder_rows()
    for row in rows[-4:]:
        row["final_loss"] *= 1.05
    spoilt = forecast.fit_runs(columns(rows))
    assert spoilt.backtest.covered < ladder.backtest.covered
    assert spoilt.widening > max(1.1 * ladder.widening, USUAL_WIDENING)


def test_the_order_of_the_rows_changes_nothing(ladder):
    turned = forecast.fit_runs(columns(ladder_rows()[::-1]))
    assert turned.recommend(compute=1e21).record() == ladder.recommend(compute=1e21).record()
    np.testing.assert_array_equal(turned.misses[::-1], ladder.misses)


def test_a_compute_budget_is_spent_on_the_best_size(ladder):
    plan = ladder.recommend(compute=3e21)
    best = min(law(n, 5e20 / n) for n in np.geomspace(1e8, 1e11, 300))
    assert law(plan.parameters, plan.tokens) < 1.003 * best
    assert 0.999 * 3e21 < plan.compute <= 3e21
    assert plan.level["parameters"][0] < plan.parameters < plan.level["parameters"][1]
    assert plan.beyond["compute"] == pytest.approx(3e21 / (6 * 4e8 * 1.28e11), rel=1e-3)
    assert ladder.recommend(compute=3e21, max_parameters=3e8).parameters == 3e8
    assert ladder.recommend(compute=3e21, parameters=1e9).tokens == pytest.approx(5e11)


def test_a_table_without_rates_gives_no_steps_and_calls_its_rate_assumed(ladder, tmp_path):
    plan = ladder.recommend(parameters=1e9, tokens=2e10)
    record = json.loads(json.dumps(plan.record(), allow_nan=False))
    assert (record["steps"], record["batch"], record["alternatives"]) == (None, None, {})
    assert plan.peak_lr == pytest.approx(1.79 * 1e9**-0.713 * 2e10**0.307)
    assert "assumed rate" in kinds(plan) and "(assumed)" in str(plan)
    ladder.recommend(parameters=1e9, tokens=2e10, batch=3e6, peak_lr=0.01).save(tmp_path / "s.csv")
    saved = read_schedule(tmp_path / "s.csv")
    assert (saved.steps, saved.lr.max()) == (6666, pytest.approx(0.01))
    high, low = (ladder.final_loss(cosine(9999, x), 1e9, 2e6).value for x in (0.1, 1e-4))
    assert high == pytest.approx(low)


def test_a_table_that_is_no_language_models_gives_shares_of_a_peak():
    rows = [row | {"parameters": row["parameters"] / 1e6} for row in ladder_rows()[::2]]
    plan = forecast.fit_runs(columns(rows)).recommend(parameters=400, tokens=1e10)
    assert plan.is_relative and plan.schedule.lr.max() == 1 and plan.step_law is None
    assert plan.record()["peak_lr"] is None


def test_a_target_loss_is_reached_with_the_least_compute(ladder):
    plan = ladder.recommend(target_loss=2.5)
    assert 2.497 < plan.loss.value <= 2.5 < ladder.recommend(compute=0.9 * plan.compute).loss.value
    assert plan.level["compute"][0] < plan.compute < plan.level["compute"][1]
    fixed = ladder.recommend(target_loss=2.7, parameters=4e8)
    assert law(4e8, fixed.tokens) == pytest.approx(2.7, rel=0.003)
    with pytest.raises(InputError, match="No run within reach"):
        ladder.recommend(target_loss=1.5, parameters=1e8)


@pytest.mark.parametrize(
    ("budget", "message"),
    [
        ({"compute": 1e21, "parameters": 1e9, "tokens": 1e9}, "two of the three"),
        ({"compute": 1e21, "target_loss": 2.5}, "sets the budget"),
        ({"compute": -1}, "greater than 0"),
        ({"parameters": 1e9, "tokens": 1e10, "max_parameters": 1e8}, "above `max_parameters`"),
        ({"parameters": 1e9, "tokens": 1e10, "batch": 1e5, "max_steps": 99}, "check the limits"),
    ],
)
def test_a_budget_that_cannot_be_met_is_named(ladder, budget, message):
    with pytest.raises(InputError, match=message):
        ladder.recommend(**budget)


def test_a_ladder_at_one_ratio_does_not_know_the_best_size():
    plan = forecast.fit_runs(columns(ladder_rows()[1::4])).recommend(compute=1e20)
    assert "parameters limit" in kinds(plan) and plan.open_ends["parameters"] == (True, True)


def test_repeated_data_is_not_taken_for_fresh():
    pairs = itertools.product(SIZES[:3], (1, 2, 4))
    rows = [
        {"parameters": n, "tokens": 1e9 * k, "epochs": k, "final_loss": law(n, 1e9 * k, 1e9)}
        for n, k in pairs
    ]
    fit, run = forecast.fit_runs(columns(rows)), {"parameters": [2e8], "tokens": [2e11]}
    repeated, fresh = fit.predict_runs(run | {"unique_tokens": [1e9]}), fit.predict_runs(run)
    assert repeated.losses[0].low < law(2e8, 2e11, 1e9) < repeated.losses[0].high
    assert repeated.losses[0].value > 1.03 * fresh.losses[0].value
    assert "repeated data" in kinds(repeated) and "fresh data" in kinds(fresh)
    assert fit.given(unique_tokens="1B").predict_runs(run).losses == repeated.losses


def test_each_optimizer_has_its_own_level_rate_and_warm_up(optimizers):
    found = {}
    for name, rate in (("adamw", 0.003), ("Lion", 0.0003)):
        space = space_of(optimizers.given(optimizer=name), 1e8, 2e9)
        best = space.best()
        assert rate / 1.5 < best.peak_lr < rate * 1.5 and best.warmup == 400
        found[name] = space.posterior([best]).losses[0].value
    assert found["Lion"] - found["adamw"] == pytest.approx(0.05, abs=0.01)
    with pytest.raises(InputError, match="they have adamw, lion"):
        optimizers.given(optimizer="muon")


def test_a_plan_says_which_optimizer_it_took_and_shows_the_others(optimizers):
    plan = optimizers.recommend(parameters=1e8, tokens=2e9)
    assert plan.factors == {"optimizer": "adamw"} and "commonest value" in kinds(plan)
    (other,) = plan.others
    assert other.value == "lion" and other.gap.low > 0 and other.peak_lr < plan.peak_lr / 4
    assert plan.warmup == 400 and "warmup" in plan.level and "optimizer=lion" in str(plan)
    assert optimizers.probed_lr(1e8, 5e5) is None and "is not known" in str(optimizers)


def test_an_optimizer_that_was_never_fitted_has_a_wider_interval(optimizers, tmp_path):
    optimizers.save(tmp_path / "fit.json")
    runs = columns([sweep_rows()[4], sweep_rows()[4] | {"optimizer": "muon"}])
    found = forecast.read_fit(tmp_path / "fit.json").predict_runs(runs)
    known, new = found.losses
    assert new.high - new.low > 2 * (known.high - known.low) and "untried value" in kinds(found)
    assert known.value == pytest.approx(optimizers.predict_runs(runs).losses[0].value, rel=1e-12)


def test_a_column_is_named_as_unused_and_warned_of_if_it_explains_the_errors(optimizers):
    assert optimizers.unused == ("seed",) and "telling column" not in kinds(optimizers)
    depths = np.random.default_rng(0).choice([8, 16, 32], 16).tolist()
    rows = [
        row | {"depth": depth, "final_loss": row["final_loss"] * (depth / 16) ** -0.02}
        for row, depth in zip(ladder_rows(), depths, strict=True)
    ]
    assert "telling column" in kinds(forecast.fit_runs(columns(rows)))
    fit = forecast.fit_runs(columns(rows), factors=["depth"])
    deep, shallow = fit.predict_runs({"n": [2e8] * 2, "d": [4e9] * 2, "depth": [32, 8]}).losses
    assert deep.value / shallow.value == pytest.approx(4**-0.02, abs=0.004)


def test_blank_cells_take_the_trend_of_the_others():
    rows = [
        row | {"batch": 5e5, "peak_lr": 30 * row["parameters"] ** -0.5, "schedule": "cosine"}
        for row in ladder_rows()[1::2]
    ]
    rows[-1] |= {"batch": None, "peak_lr": None}
    fit = forecast.fit_runs(columns(rows))
    assert fit.runs[-1].peak_lr == pytest.approx(0.0015, rel=0.03)
    assert fit.runs[-1].settings.batch == pytest.approx(5e5)
    assert {"blank batch", "blank rate", "no warm-up"} <= kinds(fit)
