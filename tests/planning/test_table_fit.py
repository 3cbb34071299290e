"""A fit to the example table, whose model is known, and to tables made from it."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest

from optsched import forecast
from optsched.errors import InputError
from optsched.forecast.models.across_sizes.stability import judge_stability
from optsched.forecast.runs.blocks import Settings
from optsched.forecast.runs.design import Design
from optsched.schedules import Schedule, cosine, linear, warmup_stable_decay

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RUN = {"parameters": 128, "batch": 16}


def refit(sweep, folder, change):
    """Fit the example's final losses, after `change` to the list of its lines."""
    header, *rows = (sweep / "runs.csv").read_text().splitlines()
    rows = ["," + row.partition(",")[2] for row in rows]
    (folder / "runs.csv").write_text("\n".join([header, *change(rows)]))
    return forecast.fit_runs(folder / "runs.csv")


def test_the_example_table_is_what_its_script_makes(sweep, tmp_path):
    runpy.run_path(str(sweep.parent / "make_sweep.py"))["main"](tmp_path)
    for made in tmp_path.rglob("*.csv"):
        pair = made, sweep / made.relative_to(tmp_path)
        np.testing.assert_allclose(*(np.genfromtxt(p, delimiter=",") for p in pair), atol=2e-5)


def test_a_larger_model_is_forecast_within_its_intervals(fit, sweep):
    found = forecast.predict_runs(fit, sweep / "larger.csv")
    truth = np.array([run.row.final_loss for run in found.runs])
    value, low, high = np.array([(x.value, x.low, x.high) for x in found.losses]).T
    assert np.abs(value - truth).mean() < 0.02
    assert ((low < truth) & (truth < high) & (high < 1.1 * value)).all()
    assert truth[np.argmin(value)] < 1.002 * truth.min()
    assert any("every row" in note and "the size is above" in note for note in found.warnings)


@pytest.mark.parametrize(
    "schedule", [linear(1000, 0.6, warmup=20), warmup_stable_decay(1000, 0.4, 300, warmup=20)]
)
def test_schedules_that_were_never_seen_are_forecast(fit, true_loss, schedule):
    found = forecast.final_loss(fit, schedule, **RUN)
    assert found.value == pytest.approx(true_loss(schedule, 128, 16), abs=0.01)


def test_a_curve_follows_its_log_and_ends_at_the_final_loss(fit, sweep):
    path = sweep / "logs" / "n128_batch16_lr0.4.csv"
    log = forecast.read_log(path, schedule="cosine", peak_lr=0.4, warmup=20)
    curve = forecast.predict(fit, log, **RUN)
    assert curve.score.mean_error < 0.01
    assert curve.loss[-1] == pytest.approx(forecast.final_loss(fit, log.schedule, **RUN).value)
    assert ((curve.low < curve.loss) & (curve.loss < curve.high)).all()


def test_a_batch_ramp_is_followed_and_called_unchecked(fit, true_loss):
    ramp = Schedule(cosine(1500, 0.6, warmup=20).lr, np.linspace(4, 16, 1500).round())
    curve = forecast.predict(fit, ramp, parameters=128)
    assert any("no real ramp has checked" in note for note in curve.warnings)
    assert curve.final.value == pytest.approx(true_loss(ramp, 128, 1), abs=0.015)
    with pytest.raises(InputError, match="leave out `batch`"):
        forecast.predict(fit, ramp, **RUN)


def test_only_a_forecast_that_leans_on_an_assumption_says_so(fit):
    assert forecast.predict(fit, cosine(1000, 0.4, warmup=20), **RUN).warnings == ()
    (note,) = forecast.predict(fit, cosine(1000, 0.4, warmup=300), **RUN).warnings
    assert "leans on an assumption" in note and "the warm-up" in note


def test_a_ladder_does_not_vary_its_rate_or_batch():
    sizes = [(1e8, 2e5, 0.002), (2e8, 2e5, 0.0011), (4e8, 5e5, 0.001)]
    runs = [Settings(n, b, 0.1, t, lr, 100, 0.5, 0) for n, b, lr in sizes for t in (2000, 8000)]
    assert {"rate", "batch"} <= set(Design(runs).assumed)
    assert not {"parameters", "tokens"} & set(Design(runs).assumed)
    assert "rate" not in Design([*runs, runs[0]._replace(peak_lr=0.004)]).assumed


def test_settings_must_be_given_where_the_table_varied_them_and_only_there(fit):
    with pytest.raises(InputError, match="differ in parameters, so give `parameters`"):
        forecast.final_loss(fit, cosine(100, 0.4), batch=4)
    with pytest.raises(InputError, match="no column weight_decay"):
        forecast.final_loss(fit, cosine(100, 0.4), **RUN, weight_decay=0.1)


def test_a_diverged_run_lowers_the_safe_rate():
    stable = np.array([-2.0, -1.0, 0.0, 0.1, 1.0])
    assert judge_stability(stable, []).safe == 1.0
    failing = judge_stability(stable, [0.6, 0.9, 1.1, 1.5])
    assert 0 < failing.safe < 0.6
    assert failing.risk(-1) < 0.01 and failing.risk(1.5) > 0.99


def test_a_rate_that_diverged_is_warned_of(fit):
    notes = forecast.predict(fit, cosine(1000, 4.0, warmup=20), parameters=128, batch=4).warnings
    assert any("is likely to diverge" in note for note in notes)


def test_final_losses_alone_suffice_and_outliers_do_not_spoil_them(sweep, tmp_path):
    def spoil(rows):
        rows[10] = rows[10].rpartition(",")[0] + ",1.95"
        return [*rows, ",64,4,1000,2.5,20,cosine,7.0"]

    fit = refit(sweep, tmp_path, spoil)
    assert [run.name for run in fit.runs if run.final_loss is None] == ["line 38", "line 39"]
    assert any("only final losses" in note for note in fit.warnings)
    found = forecast.predict_runs(fit, sweep / "larger.csv")
    misses = [x.value - run.row.final_loss for x, run in zip(found.losses, found.runs, strict=True)]
    assert np.abs(misses).mean() < 0.03


def test_three_runs_give_a_wide_interval_and_no_absurd_loss(sweep, tmp_path):
    found = forecast.final_loss(refit(sweep, tmp_path, lambda rows: rows[:3]), cosine(999, 1), 128)
    assert 1 < found.low < found.value / 1.02 and found.high < 2.5


def test_a_fit_survives_its_file_and_a_damaged_one_is_named(fit, tmp_path):
    forecast.write_fit(fit, path := tmp_path / "fit.json")
    before, after = (
        forecast.predict(x, cosine(500, 0.4, warmup=20), **RUN)
        for x in (fit, forecast.read_fit(path))
    )
    np.testing.assert_allclose([after.loss, after.high], [before.loss, before.high], rtol=1e-9)
    content = json.loads(path.read_text())
    for key, value in (
        ("runs", content["runs"][1:]),
        ("typical", {}),
        ("curves", None),
        ("widening", "x"),
    ):
        path.write_text(json.dumps(content | {key: value}))
        with pytest.raises(InputError, match="is a damaged fit file"):
            forecast.read_fit(path)


def test_a_fit_to_logs_takes_no_size():
    plain = forecast.read_fit(Path(__file__).parents[1] / "forecast" / "fit_version_1.json")
    with pytest.raises(InputError, match="takes no `parameters`"):
        forecast.predict(plain, cosine(100, 0.05), parameters=1e9)
    schedule = cosine(1600, 0.08)
    assert forecast.final_loss(plain, schedule).value == pytest.approx(0.432343, rel=1e-4)


def test_a_table_fit_in_format_version_1_forecasts_as_it_did(tmp_path):
    stored = forecast.read_fit(Path(__file__).parent / "table_fit_version_1.json")
    curve = forecast.predict(stored, cosine(2000, 0.5, warmup=20), parameters=256, batch=8)
    found = curve.final.value, curve.final.high, curve.loss[500]
    assert found == pytest.approx((1.321926, 1.40086, 1.516105), rel=1e-5)
    stored.save(tmp_path / "again.json")
    again = forecast.read_fit(tmp_path / "again.json")
    assert again.final_loss(cosine(2000, 0.5, warmup=20), 256, 8).high == pytest.approx(found[1])


def test_a_stored_scale_that_no_fit_could_have_is_named(tmp_path):
    content = json.loads((Path(__file__).parent / "table_fit_version_1.json").read_text())
    content["residuals"]["scales"]["misfit"] = 1e200
    (tmp_path / "fit.json").write_text(json.dumps(content), encoding="utf-16")
    with pytest.raises(InputError, match="damaged fit file: misfit"):
        forecast.read_fit(tmp_path / "fit.json")
