"""Dashboards' stores, Parquet, and logs that are still being written."""

import gzip
import json
import math
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from optsched.errors import InputError
from optsched.logs import LogOptions, collect_runs, inspect_logs, read_log

pytestmark = pytest.mark.filterwarnings("ignore")

HERE = Path(__file__).parent
WANDB = HERE / "samples/reported/wandb_run"


@pytest.fixture
def store(tmp_path):
    """See write_mlflow_store.py."""
    (tmp_path / "mlflow.db").write_bytes(gzip.decompress((HERE / "mlflow.db.gz").read_bytes()))
    return tmp_path / "mlflow.db"


def test_mlflows_store_gives_each_run_that_is_not_deleted(store):
    before = store.read_bytes()
    first, high, third = inspect_logs([store.parent])
    assert first.loss().values.tolist() == [2 + 10 / step for step in range(10, 201, 10)]
    assert math.isnan(high.loss().values[-1]) and high.optimizer == "adamw"
    assert read_log(store, run_name=third.label).schedule.lr.max() == 2e-3
    assert store.read_bytes() == before and list(store.parent.iterdir()) == [store]


def test_mlflows_store_is_read_while_it_is_written_to(store):
    with closing(sqlite3.connect(store)) as writer:
        writer.execute("PRAGMA journal_mode = WAL")
        writer.execute("DELETE FROM metrics WHERE step > 100")
        writer.commit()
        assert inspect_logs([store])[0].last_step == 100
    assert inspect_logs([store])[0].last_step == 100 and list(store.parent.iterdir()) == [store]


def test_each_row_of_a_collected_store_names_its_run(store):
    collect_runs([store]).save(store.with_name("runs.csv"))
    table = pd.read_csv(store.with_name("runs.csv"))
    assert table["batch"].tolist() == [1024] * 3 and table["run_name"][1] == "'=high"
    peaks = [read_log(store, run_name=name).schedule.lr.max() for name in table["run_name"]]
    assert peaks == table["peak_lr"].tolist() == [1e-3, 0.1, 2e-3]


def test_another_database_is_named(tmp_path):
    with closing(sqlite3.connect(tmp_path / "other.db")) as other:
        other.execute("CREATE TABLE trials (loss)")
    with pytest.raises(InputError, match="not MLflow's"):
        inspect_logs([tmp_path / "other.db"])


def test_a_wandb_folder_gives_each_run_once(tmp_path):
    shutil.copytree(WANDB, tmp_path / "wandb/run-1-toy")
    (tmp_path / "wandb/latest-run").symlink_to("run-1-toy")
    (tmp_path / "wandb/debug.log").write_text("Logging user logs\n")
    (run,) = inspect_logs([tmp_path / "wandb"])
    assert run.name.endswith("run-1-toy/run-toy.wandb") and not run.warnings


def test_parquet_reads_as_its_csv_does(tmp_path):
    sample = HERE / "samples/litgpt_metrics.csv"
    pd.read_csv(sample).to_parquet(tmp_path / "log")
    one, other = read_log(tmp_path / "log"), read_log(sample)
    assert one.schedule == other.schedule and one.losses.tolist() == other.losses.tolist()
    (tmp_path / "log").write_bytes((tmp_path / "log").read_bytes()[:-20])
    with pytest.raises(InputError, match="damaged Parquet"):
        read_log(tmp_path / "log")


def mllog(**events):
    return "".join(
        ":::MLLOG "
        + json.dumps({"key": key, "value": value, "metadata": {"samples_count": 80 * t}})
        + "\n"
        for key, values in events.items()
        for t, value in enumerate(values, 1)
    )


def test_mlperfs_accuracy_is_a_loss_only_in_some_benchmarks(tmp_path):
    events = {"global_batch_size": [8], "train_loss": [3, 2, 1], "eval_accuracy": [0.9, 0.8, 0.7]}
    for benchmark, held_out in {"llama2_70b_lora": [10, 20, 30], "resnet": None}.items():
        (tmp_path / "log").write_text(mllog(submission_benchmark=[benchmark], **events))
        (run,) = inspect_logs([tmp_path / "log"])
        assert (run.held_out and run.held_out.steps.tolist()) == held_out


def test_mlperfs_gpt3_counts_tokens_as_epochs(tmp_path):
    text = mllog(submission_benchmark=["gpt3"], global_batch_size=[10], eval_accuracy=[3, 2, 1])
    (tmp_path / "log").write_text(
        text.replace("samples_count", "epoch_num").replace("0}}", "0e7}}")
    )
    (run,) = inspect_logs([tmp_path / "log"])
    assert (run.step_unit, run.last_step) == ("updates", math.ceil(240e7 / 2048 / 10))


def test_mlperfs_step_may_hold_its_samples(tmp_path):
    events = [{"key": "global_batch_size", "value": 8, "metadata": {}}]
    for step in range(1, 21):
        counts = {"step" if step % 10 else "samples_count": 8 * step}
        events.append({"key": "tracked_stats", "value": {"loss": 30 - step}, "metadata": counts})
    (tmp_path / "log").write_text("".join(f":::MLLOG {json.dumps(event)}\n" for event in events))
    assert inspect_logs([tmp_path / "log"])[0].loss().steps.tolist() == list(range(1, 21))


STEPS = range(100, 3001, 100)
LINES = {
    "console": ("", "step {t}/4000 | lr {r:.3e} | loss {x:.4f}\n"),
    "rate last": ("", "iter {t}: loss {x:.4f}, lr {r:.2e}\n"),
    "CSV": ("step,lr,loss\n", "{t},{r:.6f},{x:.4f}\n"),
    "CSV in full": ("loss,lr,step\n", "{x},{r},{t}\n"),
    "quoted CSV": ('"step","lr","loss"\n', '"{t}","{r}","{x}"\n'),
    "JSON Lines": ("", '{{"step": {t}, "lr": {r}, "loss": {x}}}\n'),
    "a document": (
        '{"max_steps": 4000, "log_history": [\n',
        '{{"step": {t}, "lr": {r}, "loss": {x}}},\n',
    ),
    "MLflow": ("", "170000000{t:04} {x} {t}\n"),
}


@pytest.mark.parametrize("kind", LINES)
def test_a_last_line_may_be_cut_anywhere(tmp_path, kind):
    head, line = LINES[kind]
    lines = [line.format(t=t, x=2 + 30 / t**0.5, r=1e-3 * (1 - t / 4321)) for t in STEPS]
    whole = head + "".join(lines)

    def read(text):
        (tmp_path / "loss").write_text(text)
        (run,) = inspect_logs([tmp_path / "loss"])
        return [np.column_stack([c.steps, c.values]).tolist() for c in (run.loss(), *run.rates)]

    full = read(whole)
    assert read(whole[:-1]) == full
    for cut in range(2, len(lines[-1]) + 1):
        assert read(whole[:-cut]) in (full, [curve[:-1] for curve in full]), whole[:-cut][-40:]


def test_a_whole_last_line_may_end_in_a_rate_of_zero(tmp_path):
    rows = [f"{t},{2 + 1 / t},{round(1e-3 * (1 - t / 3000), 7)}" for t in STEPS]
    (tmp_path / "log").write_text("\n".join(["step,loss,lr", *rows]))
    assert inspect_logs([tmp_path / "log"])[0].last_step == 3000


def test_a_wandb_record_may_be_cut_anywhere(tmp_path):
    content = (WANDB / "run-toy.wandb").read_bytes()
    full = inspect_logs([WANDB])[0].loss().values.tolist()
    for cut in range(1, 150, 3):
        (tmp_path / "run.wandb").write_bytes(content[:-cut])
        values = inspect_logs([tmp_path / "run.wandb"])[0].loss().values.tolist()
        assert len(values) > 8 and values == full[: len(values)]


def test_a_log_says_its_optimizer_its_epochs_and_its_plan(tmp_path):
    lines = [f"epoch {t // 1001} step {t}/4000 loss {2 + 1 / t}\n" for t in STEPS]
    (tmp_path / "log").write_text("Namespace(optimizer='AdamW', lr=0.1)\n" + "".join(lines))
    log = read_log(tmp_path / "log", schedule="linear", peak_lr=0.1)
    assert (log.optimizer, log.epochs, log.total, log.planned.steps) == ("adamw", 3, 4000, 4000)
    (tmp_path / "log").write_text("".join(lines[:10]))
    (run,) = inspect_logs([tmp_path / "log"], LogOptions())
    assert (run.optimizer, run.passes) == (None, 1)
