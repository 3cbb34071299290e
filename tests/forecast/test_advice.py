"""A fit and a plan say what the logs cannot support."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from optsched.errors import InputError
from optsched.forecast import Log, fit, predict, read_fit, read_log, recommend, write_fit
from optsched.forecast.models.one_size.advice import unknowns
from optsched.forecast.runs.blocks import Settings
from optsched.logs import Curve
from optsched.logs.suitability import best_before_overfitting
from optsched.schedules import constant, cosine, linear

SAMPLES = Path(__file__).parents[1] / "logs" / "samples"
EXAMPLES = Path(__file__).parents[2] / "examples"
STORED = Path(__file__).with_name("fit_version_1.json")


def heard(function, *arguments, **options):
    """The result, and the warnings as one text."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = function(*arguments, **options)
    return result, " ".join(str(warning.message) for warning in caught)


def sample(name, **options):
    return heard(read_log, SAMPLES / name, **options)[0]


@pytest.mark.parametrize("column", [None, "loss"])
def test_overfitting_is_named_whichever_loss_is_fitted(column):
    fitted, said = heard(fit, [sample("trainer_state_overfit.json", loss_column=column)])
    assert "overfits: its held-out loss is best at step 1,500 (0.37)" in said
    assert "one pass" in said and "diverged" not in said
    assert (fitted.best_step, fitted.loss_kind) == (1500, "training")
    assert "overfits after step 1,500" in heard(predict, fitted, linear(6000, 3e-5))[1]


def test_a_held_out_loss_is_fitted_up_to_its_best_step():
    steps = np.arange(50, 3001, 50)
    falling = 1 + 20 / np.sqrt(steps)
    held_out = Curve("val", steps, falling + np.maximum(steps - 1500, 0) / 1000)
    curves = {"training": Curve("train", steps, falling), "held_out": held_out}
    log = Log(constant(3000, 0.1), steps, held_out.values, loss_name="val", **curves)
    fitted, _ = heard(fit, [log])
    assert (fitted.best_step, fitted.loss_kind) == (1500, "held-out")
    assert fitted.runs[0].mean_error < 0.01


@pytest.mark.parametrize("ending", ["noise", "both rise"])
def test_neither_noise_nor_divergence_is_overfitting(ending):
    steps = np.arange(1, 101)
    for seed in range(30):
        noise = 0.03 * np.random.default_rng(seed).standard_normal((2, 100))
        rise = np.maximum(steps - 50, 0) / 10 * (ending == "both rise")
        training, held_out = 1 + 3 / steps + rise + noise
        curves = Curve("train", steps, training), Curve("val", steps, held_out)
        assert best_before_overfitting(*curves) is None


def test_too_few_held_out_losses_give_way_to_the_training_loss():
    log = sample("trainer_state_six_evals.json")
    fitted, said = heard(fit, [log])
    assert "only 6 held-out losses" in said and fitted.loss_kind == "training"
    assert heard(predict, fitted, log)[0].score.points > 30
    assert heard(fit, [log, log])[0].loss_kind == "held-out"
    with pytest.raises(InputError, match="at least 7"):
        fit([sample("trainer_state_six_evals.json", loss_column="eval_loss")])


def test_what_one_run_leaves_unknown_is_said_in_the_fit_and_in_the_plan(tmp_path):
    fitted, in_fit = heard(fit, [SAMPLES / "trainer_state_one_run.json"])
    write_fit(fitted, tmp_path / "fit.json")
    plan, in_plan = heard(recommend, read_fit(tmp_path / "fit.json"), 3000)
    for said in (in_fit, in_plan, " ".join(plan.warnings)):
        assert said.count("One run is too few") == said.count("Only one peak rate") == 1
        assert "Add a run of 3,000 steps at a peak of 4e-05" in said


@pytest.mark.parametrize(
    ("rates", "expected"),
    [
        ([(1, 0), (2, 2)], []),
        ([(1, 0), (1, 1)], ["Only one peak"]),
        ([(1, 1), (2, 2)], ["No fitted run"]),
        ([(1, 1)], ["One run is", "Only one peak", "No fitted run"]),
    ],
)
def test_only_what_is_missing_is_asked_for(rates, expected):
    runs = [Settings(1, 1, 0, 100, peak, 0, 1, last / peak) for peak, last in rates]
    found = [x for each in unknowns(runs, False, "steps") for x in each.problem.split(". ")]
    assert len(found) == len(expected) and all(map(str.startswith, found, expected))


def test_runs_of_two_models_are_told_apart():
    logs = [read_log(file) for file in sorted(EXAMPLES.glob("short_*.csv"))]
    assert "one model" not in heard(fit, logs)[1]
    smaller = Log(logs[1].schedule, logs[1].steps, logs[1].losses * 1.08, name="smaller")
    fitted, said = heard(fit, [logs[0], smaller, logs[2]])
    assert "smaller do not look like runs of one model" in said
    assert any("one model" in warning for warning in fitted.warnings)


def test_a_fit_in_epochs_makes_no_plan_until_it_counts_updates():
    fitted, _ = heard(fit, [sample("keras_csvlogger.csv")])
    with pytest.raises(InputError, match=r"counts epochs.*`updates_per_step`"):
        recommend(fitted, 14_000)
    with pytest.raises(InputError, match="The fit counts epochs"):
        predict(fitted, cosine(14_000, 2e-3))
    with pytest.raises(InputError, match="bring them to one scale"):
        fit([sample("keras_csvlogger.csv"), sample("megatron.log")])
    fitted, _ = heard(fit, [sample("keras_csvlogger.csv", updates_per_step=469)])
    assert heard(recommend, fitted, 14_000)[0].schedule.steps == 14_000


def test_a_cut_in_the_warmup_is_mentioned():
    stored = read_fit(STORED)
    runs = (replace(run, settings=run.settings._replace(warmup=20)) for run in stored.runs)
    stored = replace(stored, runs=tuple(runs))
    plan, said = heard(recommend, stored, 100)
    assert plan.warmup == 20 and "warm up" not in said
    assert "warm up for 20 steps. That is cut to 10" in heard(recommend, stored, 50)[1]


def test_a_useless_forecast_is_called_that():
    stored = read_fit(STORED)
    vague = replace(stored, directions=tuple(map(tuple, 1e3 * np.array(stored.directions))))
    forecast, said = heard(predict, vague, cosine(1600, 0.08))
    assert "too uncertain to use" in said and "%" not in said
    assert str(forecast).endswith("(too uncertain to use)")
