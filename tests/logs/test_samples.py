"""Made-up logs in the layouts of real trainers, each against its right reading."""

import warnings
from pathlib import Path

import numpy as np
import pytest

from optsched.errors import InputError
from optsched.logs import LogOptions, inspect_logs, read_log, read_logs
from optsched.logs.report import run_records
from optsched.schedules import cosine, linear

SAMPLES = Path(__file__).with_name("samples")
# The unit; the number of losses, with their first and last step; the peak rate; the last loss.
READINGS = {
    "litgpt_metrics.csv": ("updates", 10, 1, 10, 8e-4, 2.6074),
    "wandb_calls_loss.csv": ("calls of log", 20, 2, 59, None, 2.5574),
    "trainer_state_no_warmup.json": ("updates", 20, 500, 10_000, 4e-5, 2.5802),
    "pages_out_of_order.csv": ("updates", 40, 100, 4000, 9.944e-4, 2.6154),
    "keras_csvlogger.csv": ("epochs", 30, 1, 30, 2e-3, 0.3387),
    "mae_log.txt": ("epochs", 50, 1, 50, 2e-3, 1.1574),
    "detr_log.txt": ("epochs", 20, 1, 20, 2e-4, 7.1574),
    "ultralytics_results.csv": ("epochs", 30, 1, 30, 7.467e-3, 1.2387),
    "keras_tensorboard": ("epochs", 20, 1, 20, 2e-3, 0.3387),
    "trainer_state_overfit.json": ("updates", 20, 300, 6000, 3e-5, 0.5719),
    "trainer_state_one_run.json": ("updates", 30, 100, 3000, 2e-5, 2.5574),
    "trainer_state_six_evals.json": ("updates", 6, 175, 1000, 1e-4, 2.6074),
    "llamafactory_trainer_log.jsonl": ("updates", 30, 20, 600, 1e-4, 1.2387),
    "mlflow_run": ("updates", 30, 50, 1500, 5e-4, 2.5574),
    "mlflow_run/metrics/loss": ("updates", 30, 50, 1500, None, 2.5574),
    "tensorboard_loss.json": ("updates", 30, 50, 1500, None, 2.5574),
    "lightning_no_rate.csv": ("updates", 25, 199, 4999, None, 2.5574),
    "nanogpt.log": ("updates", 7, 0, 3000, None, 3.6248),
    "llmc_main.log": ("updates", 7, 0, 3000, 5e-4, 3.6248),
    "modded_nanogpt.txt": ("updates", 6, 500, 3000, None, 3.6248),
    "nanochat.log": ("updates", 30, 100, 3000, None, 3.5948),
    "megatron.log": ("updates", 30, 100, 3000, 5e-4, 3.5948),
    "torchtitan.log": ("updates", 30, 100, 3000, None, 3.5948),
    "fairseq.log": ("updates", 30, 100, 3000, 5e-4, 3.595),
    "transformers_printed.log": ("logged rows", 30, 1, 30, 5e-4, 3.5948),
}


def summary(steps, losses):
    return len(steps), steps[0], steps[-1], pytest.approx(losses[-1], rel=1e-6)


def read(name, **options):
    """The log, and its warnings as one text."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        log = read_log(SAMPLES / name, **options)
    return log, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("name", READINGS)
def test_each_sample_with_no_option(name):
    unit, count, first, last, peak, final = READINGS[name]
    (run,) = inspect_logs([SAMPLES / name])
    assert run.step_unit == unit
    assert summary(run.loss().steps, run.loss().values) == (count, first, last, final)
    (record,) = run_records([run])
    assert record["peak_lr"] == (peak and pytest.approx(peak, rel=1e-4))
    assert (unit != "updates") <= ("`updates_per_step`" in " ".join(record["warnings"]))


def test_micro_batches_are_explained_and_can_be_overruled():
    _, said = read("litgpt_metrics.csv")
    assert "changes only every 4 steps" in said and "taken as the final loss" in said
    assert read("litgpt_metrics.csv", updates_per_step=1)[0].steps[-1] == 40
    assert read("litgpt_metrics.csv", updates_per_step=1 / 4)[0].steps.tolist() == [*range(1, 11)]


def test_calls_of_log_take_a_scale():
    rates = SAMPLES / "wandb_calls_lr.csv"
    log, said = read("wandb_calls_loss.csv", lr_file=rates, updates_per_step=2000 / 60)
    assert log.steps.tolist() == list(range(100, 2001, 100))
    assert (log.step_unit, log.schedule.lr.max(), said) == ("updates", 1e-3, "")


def test_printed_dicts_take_their_interval():
    log, _ = read("transformers_printed.log", updates_per_step=100)
    assert log.steps.tolist() == list(range(100, 3001, 100))
    assert log.schedule.lr[200] == 5e-4


def test_an_epochs_rate_holds_through_its_updates():
    log, _ = read("detr_log.txt", updates_per_step=50)
    by_epoch, _ = read("detr_log.txt")
    assert log.steps.tolist() == list(range(50, 1001, 50))
    assert (log.schedule.lr == np.repeat(by_epoch.schedule.lr, 50)).all()


@pytest.mark.parametrize("way", ["lr_file", "side by side", "by column"])
def test_a_chart_of_two_runs_is_two_runs(way):
    losses, rates = SAMPLES / "wandb_two_runs_loss.csv", SAMPLES / "wandb_two_runs_lr.csv"
    columns = [
        LogOptions(lr_file=rates, loss_column=f"run-{x} - loss", lr_column=f"run-{x} - lr")
        for x in "ab"
    ]
    arguments = {
        "lr_file": ([losses], LogOptions(lr_file=rates)),
        "side by side": ([losses, rates],),
        "by column": ([losses, losses], columns),
    }
    with warnings.catch_warnings(action="ignore" if way == "side by side" else "error"):
        a, b = read_logs(*arguments[way])
    assert summary(a.steps, a.losses) == (30, 100, 3000, 2.5574)
    assert summary(b.steps, b.losses) == (30, 100, 3000, 2.5074)
    assert (a.schedule.lr.max(), b.schedule.lr.max()) == (1e-3, 2e-3)


def test_one_run_of_a_chart_is_taken_by_name():
    rates = SAMPLES / "wandb_two_runs_lr.csv"
    assert read("wandb_two_runs_loss.csv", lr_file=rates, run_name="run-b")[0].losses[-1] == 2.5074
    with pytest.raises(InputError, match="'run-a', 'run-b'; choose one with `run_name`"):
        read("wandb_two_runs_loss.csv", lr_file=rates)


@pytest.mark.parametrize("order", [1, -1])
def test_the_files_of_a_resumed_run_are_one_run(order):
    with pytest.warns(UserWarning, match=r"resumes .* at step 3,900"):
        (log,) = read_logs(sorted(SAMPLES.glob("resume_part*"))[::order])
    assert summary(log.steps, log.losses) == (60, 100, 6000, 2.5574)
    assert log.schedule.lr.max() == 1e-3


def test_a_later_part_alone_is_named_and_its_cosine_traced_back():
    log, said = read("resume_part2.csv")
    assert "as after a resume" in said
    np.testing.assert_allclose(log.schedule.lr, cosine(6000, 1e-3, warmup=200).lr, atol=2e-6)


@pytest.mark.parametrize("warmup", [None, 0])
def test_a_linear_decay_is_traced_back_to_its_peak(warmup):
    log, said = read("trainer_state_no_warmup.json", warmup=warmup)
    np.testing.assert_allclose(log.schedule.lr, linear(11_000, 4e-5).lr[:10_000], rtol=1e-6)
    assert ("linear decay from 4e-05" in said) == (warmup is None)


def test_repeated_pages_are_no_resume():
    _, said = read("pages_out_of_order.csv")
    assert "12 values that are written twice" in said and "resume" not in said


def test_tensorboards_downloads_go_together():
    log, said = read("tensorboard_loss.json", lr_file=SAMPLES / "tensorboard_lr.json")
    assert (log.schedule.lr.max(), len(log.steps), said) == (5e-4, 30, "")


@pytest.mark.parametrize("name", ["tensorboard_lr.json", "wandb_calls_lr.csv"])
def test_a_file_of_rates_is_said_to_have_no_losses(name):
    (record,) = run_records(inspect_logs([SAMPLES / name]))
    assert record["loss"] is None and "has no losses" in record["warnings"][-1]


def test_a_schedule_can_be_stated():
    with pytest.raises(InputError, match=r"no learning rate.*`schedule`"):
        read("lightning_no_rate.csv")
    stated = {"schedule": "cosine", "peak_lr": 1e-3, "warmup": 100, "min_lr": 1e-4}
    log, said = read("lightning_no_rate.csv", total_steps=5000, **stated)
    np.testing.assert_allclose(log.schedule.lr, cosine(5000, 1e-3, warmup=100, floor=0.1).lr[:-1])
    assert not said


def test_a_stated_schedule_ends_where_the_log_says_and_is_checked_against_its_rates():
    log, said = read("megatron.log", schedule="linear", peak_lr=5e-4, warmup=200)
    assert (log.schedule.lr == linear(3100, 5e-4, warmup=200).lr[:3000]).all()
    assert "end at step 3,100, as the log states" in said and "differ by up to 1" in said


def test_a_multiplier_needs_its_rate():
    with pytest.raises(InputError, match=r"only a multiplier.*`peak_lr`"):
        read("nanochat.log")
    rates = read("nanochat.log", peak_lr=0.02)[0].schedule.lr
    assert (rates.max(), rates[2900]) == pytest.approx((0.02, 0.02 * 0.32))


def test_a_pointer_is_named():
    with pytest.raises(InputError, match=r"Git LFS pointer.*git lfs pull"):
        read("lfs_pointer_run")
