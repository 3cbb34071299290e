"""Logs in real layouts, with made-up numbers, that were once misread or refused."""

from pathlib import Path

import pytest

from optsched.errors import InputError
from optsched.logs import LogOptions, inspect_logs
from optsched.logs.report import describe_runs, run_records

SAMPLES = Path(__file__).with_name("samples") / "reported"
# The fitted loss; the unit; the number of losses and the last one's step; the peak rate.
READINGS = {
    "wandb_run": ("val/loss", "updates", 12, 550, 1e-3),
    "wandb_run/run-toy.wandb": ("val/loss", "updates", 12, 550, 1e-3),
    "mllog_key_value.log": ("eval_accuracy", "updates", 8, 40, 2e-3),
    "mllog_nested_step.log": ("eval_accuracy", "updates", 9, 720, 2e-3),
    "held_out_bpb.log": ("validation bpb", "updates", 11, 400, 3e-3),
    "mlflow_epochs": ("loss", "epochs", 12, 12, None),
    "short_run_hides_held_out.jsonl": ("test_loss", "epochs", 45, 45, 2e-4),
    "second_stage_from_step_1.log": ("loss", "updates", 20, 20, None),
    "wandb_step_8.csv": ("loss", "updates", 50, 400, 1e-3),
    "epoch_step_640.log": ("loss", "updates", 30, 19_200, 1e-3),
    "held_out_bare_val.log": ("val", "updates", 11, 400, 1e-3),
    "evaluation_results_heading.log": ("val loss", "updates", 8, 608, 1e-3),
    "epoch_batch_no_totals.log": ("loss", "updates", 40, 19 * 51 + 50, 0.05),
    "ordinal_step.log": ("batch loss", "updates", 25, 25, None),
    "false_starts_no_steps.log": ("loss", "logged rows", 20, 20, None),
    "eight_held_out.log": ("val_loss", "updates", 8, 350, None),
    "wsd_advice.csv": ("val_loss", "updates", 51, 5000, 2e-3),
    "epochs_called_steps.jsonl": ("test_loss", "epochs", 50, 50, 1e-3),
}


def records(path, **options):
    return run_records(inspect_logs([SAMPLES / path], LogOptions(**options)))


@pytest.mark.parametrize("name", READINGS)
def test_each_with_no_option(name):
    loss, unit, count, last_step, peak = READINGS[name]
    record = records(name)[-1]
    series = record["series"][record["loss"]]
    assert (record["loss"], record["step_unit"]) == (loss, unit)
    assert (series["count"], series["last_step"]) == (count, last_step)
    assert record["peak_lr"] == (peak and pytest.approx(peak))


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("running_mean_no_steps.log", "running mean"),
        ("rounded_rate.jsonl", "coarsely rounded"),
        ("false_starts_no_steps.log", "announced 3 more"),
        ("mlflow_epochs", "counts epochs"),
        ("epoch_batch_no_totals.log", "length is not stated"),
        ("mllog_nested_step.log", "built from the settings"),
    ],
)
def test_each_doubt_is_voiced(name, words):
    assert words in " ".join(records(name)[-1]["warnings"])


def test_a_second_stage_leaves_the_first_whole():
    first, _ = records("second_stage_from_step_1.log")
    assert (first["series"]["loss"]["count"], first["last_step"]) == (30, 290)


def test_updates_that_the_log_cannot_show_are_an_assumption():
    (record,) = records("micro_batches.log")
    assert record["reading"]["step_unit"]["basis"] == "assumed"
    assert "in updates (assumed)" in describe_runs([record])
    assert records("micro_batches.log", updates_per_step=1 / 8)[0]["last_step"] == 500


def test_a_dashboards_step_reads_alike_at_any_interval(tmp_path):
    def seen(interval):
        rows = "".join(f"{interval * t},{2 + 1 / t},0.1\n" for t in range(1, 51))
        (tmp_path / "log.csv").write_text("_step,loss,lr\n" + rows)
        (record,) = records(tmp_path / "log.csv", warmup=0)
        return record["reading"]["step_unit"], record["warnings"]

    assert seen(7) == seen(8) == seen(10)


def test_names_from_source_code_are_no_columns():
    (run,) = inspect_logs([SAMPLES / "noisy_no_rate.log"])
    assert run.columns == ["step", "train_loss"]


def test_unnamed_numbers_are_read_by_the_pattern_that_the_refusal_proposes():
    with pytest.raises(InputError, match=r"'\[train\] 10 3.5036 0.001'.*`pattern`") as refusal:
        records("unnamed_numbers.log")
    (record,) = records("unnamed_numbers.log", pattern=str(refusal.value).split("'")[-2])
    assert record["series"]["loss"] == {
        "count": 50,
        "last": 2.465,
        "first_step": 10,
        "last_step": 500,
    }
    assert record["peak_lr"] == 1e-3
