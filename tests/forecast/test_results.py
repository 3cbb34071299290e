"""The forecaster from Python: what goes in, what comes back, and what it warns of."""

import json
import pickle
import subprocess
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import optsched
from optsched.cautions import Severity
from optsched.errors import InputError
from optsched.forecast import Forecaster, Log, fit, fit_runs, read_fit, read_log
from optsched.forecast.form import FittedRun
from optsched.forecast.numerics.posterior import Posterior
from optsched.forecast.runs.run import run_under
from optsched.schedules import cosine

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
HERE = Path(__file__).parent
EXAMPLES = HERE.parents[1] / "examples"
SHORT = sorted(EXAMPLES.glob("short_*.csv"))
TABLE = pd.read_csv(EXAMPLES / "sweep" / "runs.csv").drop(columns="log")
RUN = {"parameters": 128, "batch": 16}


RESULTS = {
    "fit": lambda logs, table: logs,
    "table fit": lambda logs, table: table,
    "forecast": lambda logs, table: logs.predict(EXAMPLES / "long_cosine.csv"),
    "table forecast": lambda logs, table: table.predict_runs(TABLE),
    "schedule": lambda logs, table: logs.recommend(steps=900),
    "whole run": lambda logs, table: table.recommend(parameters=256, tokens=8000),
    "continuation": lambda logs, table: logs.continue_run(cosine(300, 0.4), 600),
    "status": lambda logs, table: logs.status([HERE / "drift3pct.csv", SHORT[0]]),
    "suggestions": lambda logs, table: table.suggest(256, 32_000, count=2),
}


@pytest.mark.parametrize("name", RESULTS)
def test_every_result_shows_frames_plots_and_saves_itself(name, logs_fit, table_fit, tmp_path):
    result = RESULTS[name](logs_fit, table_fit)
    assert len(repr(result)) < 120 and "<p>" in result._repr_html_()
    assert len(result.to_frame()) > 1 and result.plot().axes
    assert json.loads(json.dumps(result.record(), allow_nan=False))
    result.save(tmp_path / "saved")
    if isinstance(result, Forecaster):
        assert read_fit(tmp_path / "saved").to_frame().equals(result.to_frame())
    else:
        assert len(pd.read_csv(tmp_path / "saved")) == len(result.to_frame())
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_the_package_needs_no_import_of_its_own_and_neither_pandas_nor_matplotlib():
    code = "import optsched, sys; optsched.forecast.fit; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "optsched.forecast" in loaded.split() and not {"pandas", "matplotlib"} & {
        *loaded.split()
    }


def test_frames_mappings_and_arrays_are_read_as_their_files_are(logs_fit):
    first, second = (pd.read_csv(path) for path in SHORT[:2])
    mixed = fit([first, second.to_dict("list"), SHORT[2]])
    assert mixed.parameters.vector() == pytest.approx(logs_fit.parameters.vector(), rel=1e-6)
    assert len(fit(first).runs) == 1
    schedule = cosine(500, 0.3)
    forms = [schedule.lr, list(schedule.lr), {"step": schedule.starts, "lr": schedule.lr}]
    assert {logs_fit.final_loss(form) for form in forms} == {logs_fit.final_loss(schedule)}


def test_a_frame_of_runs_is_read_as_its_file_is(table_fit, tmp_path):
    TABLE.to_csv(tmp_path / "runs.csv", index=False, na_rep="nan")
    expected = fit_runs(tmp_path / "runs.csv").estimate.vector
    np.testing.assert_allclose(table_fit.estimate.vector, expected)
    np.testing.assert_allclose(fit_runs(TABLE.set_index("parameters")).estimate.vector, expected)
    with pytest.raises(InputError, match="lacks the columns of a table of runs"):
        fit_runs(pd.DataFrame({"x": [1]}))


def test_either_fit_answers_what_it_can_and_names_the_kind_for_the_rest(logs_fit, table_fit):
    row = {"steps": [3000], "peak_lr": [0.4], "warmup": [50], "schedule": ["cosine"]}
    (found,) = logs_fit.predict_runs(row).losses
    assert found.value == pytest.approx(logs_fit.final_loss(cosine(3000, 0.4, warmup=50)).value)
    assert len(logs_fit.suggest(steps=50_000, count=2).runs) == 2
    assert optsched.forecast.recommend(table_fit, 500, **RUN).schedule.steps == 500
    with pytest.raises(InputError, match="takes no `tokens`; fit a table of runs"):
        logs_fit.recommend(tokens=1e9)


def test_a_forecast_records_the_kind_of_its_fit(table_fit, tmp_path):
    table_fit.predict(cosine(500, 0.4), **RUN).save(tmp_path / "curve.csv")
    assert "table" in json.loads((tmp_path / "curve.csv.json").read_text())["data"]


def test_noisy_runs_are_healthy_under_both_fits():
    for fitted in (fit_runs(HERE / "noisy/runs.csv"), fit(sorted(HERE.glob("noisy/n*.csv")))):
        assert [run.diverged for run in fitted.runs] == [False] * 8


@pytest.mark.parametrize(("times", "severity"), [(2, "REMARK"), (30, "WARNING"), (2000, "GRAVE")])
def test_a_warning_is_in_proportion(logs_fit, table_fit, times, severity):
    on_table = table_fit.predict(cosine(1000 * times, 0.4, warmup=20), **RUN)
    for found in (logs_fit.predict(cosine(2000 * times, 0.4, warmup=50)), on_table):
        (warning,) = (each for each in found.warnings if each.kind == "extrapolation")
        assert warning.severity == Severity[severity] and warning.endswith(warning.remedy)


def test_many_logs_give_each_kind_of_warning_once():
    good = read_log(SHORT[0])
    blown = np.where(good.steps > 900, np.nan, good.losses)
    bad = [Log(cosine(2000, 3), good.steps, blown, name=f"hot{i}") for i in range(30)]
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit([good, *bad])
    said = [each.message.args[0] for each in caught]
    assert sorted(each.kind for each in said) == ["diverged", "too few runs"]
    assert "hot0 diverged" in " ".join(said) and "hot3 and 26 more" in " ".join(said)


def test_a_fit_that_69fbab1_stored_plans_as_it_did_and_draws(tmp_path):
    stored = read_fit(HERE / "fit_of_69fbab1.json")
    plan = stored.recommend(4000)
    assert plan.loss.value == pytest.approx(1.1031821, rel=1e-6)
    assert " ".join(plan.warnings).count("One run is too few") == 1
    assert stored.plot().axes
    stored.save(tmp_path / "again.json")
    assert read_fit(tmp_path / "again.json") == stored


def test_the_names_that_released_folders_import_remain(logs_fit, table_fit):
    from optsched.forecast.logs import read_log as old_read_log
    from optsched.forecast.reports import recommendation_record

    assert old_read_log is read_log
    assert recommendation_record(logs_fit.recommend(100))["steps"] == 100
    found = table_fit.predict_runs(TABLE[:2])
    belief = table_fit.belief([run.course for run in found.runs])
    assert np.exp(belief.mean) == pytest.approx([loss.value for loss in found.losses])
    assert (belief.luck > 0).all()


@dataclass(frozen=True, repr=False)
class SummedRate(Forecaster):
    """A third form: the log of the loss is (summed rate)^-1/2 + `noise` × the last rate."""

    KIND, SOURCE = "summed_rate", "nothing"
    columns, step_unit, loss_kind, first_step, warnings = (), "updates", None, 1, ()
    runs = (FittedRun("one", run_under(cosine(100, 0.5)).settings, diverged=False),)
    noise: float

    def log_finals(self, courses):
        sums = np.array([run.mean_lr @ np.diff(run.edges) for run in courses])
        return sums**-0.5 + self.noise * np.array([run.last_lr[-1] for run in courses])

    def posterior(self, runs):
        mean = self.log_finals([run.blocks for run in runs])
        return Posterior(mean, np.zeros((len(runs), len(runs))), np.full(len(runs), 1e-6))

    def log_curve(self, run, steps):
        rates, done = run.schedule.lr, np.maximum(steps - 1, 0)
        return np.cumsum(rates)[done] ** -0.5 + self.noise * rates[done]

    def curve_deviation(self, run, steps):
        return np.full(len(steps), 1e-3)

    def cautions(self, run):
        return []

    def safe_lr(self, parameters, batch):
        return 0.5

    def content(self):
        return {"parameters": {"noise": self.noise}}

    @classmethod
    def from_content(cls, content, warnings):
        return cls(**content["parameters"])


def test_a_third_form_is_one_class(tmp_path):
    SummedRate(0.3).save(tmp_path / "fit.json")
    third = read_fit(tmp_path / "fit.json")
    plan = third.recommend(200)
    # Its optimum is to hold the cap, and to drop to 0 at the last step.
    assert third == SummedRate(0.3) and plan.loss.value == pytest.approx(np.exp(0.1), rel=2e-3)
    assert third.predict(plan).final.value == pytest.approx(plan.loss.value, rel=1e-3)
    assert third.continue_run(plan.schedule.lr[:50], 200).action == "extend"
