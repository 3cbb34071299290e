"""What wandb itself writes, offline, read back without it."""

import math

import pytest

from optsched.logs import collect_runs, inspect_logs

STEPS = range(5, 2001, 5)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    with pytest.MonkeyPatch.context() as patch:
        for name in ("DIR", "CONFIG_DIR", "CACHE_DIR", "DATA_DIR"):
            patch.setenv(f"WANDB_{name}", str(folder))
        patch.setenv("WANDB_MODE", "offline")
        patch.setenv("WANDB_ERROR_REPORTING", "false")
        import wandb

        wandb.teardown()
        settings = wandb.Settings(
            silent=True, console="off", x_disable_stats=True, x_disable_meta=True
        )
        for name in ("passed", "calls"):
            config = {"data": {"global_batch_size": 8, "seq_len": 64}, "weight_decay": 0.0}
            with wandb.init(id=name, mode="offline", config=config, settings=settings) as run:
                run.config.update({"weight_decay": 0.1}, allow_val_change=True)
                for t in STEPS:
                    logged = {"train": {"loss": 2 + 1 / t if t < 2000 else math.nan}, "lr": 1 / t}
                    logged["note"] = "x" * 70_000 * (t == 500)  # A record of several blocks.
                    run.log(logged, step=t if name == "passed" else None)
        wandb.teardown()
    return folder / "wandb"


def test_history(folder):
    runs = {run.name.rpartition("-")[2]: run for run in inspect_logs([folder])}
    passed, calls = runs.pop("passed.wandb"), runs.pop("calls.wandb")
    assert not runs and (passed.step_unit, calls.step_unit) == ("updates", "calls of log")
    assert passed.loss().steps.tolist() == list(STEPS)
    assert passed.loss().values[:-1].tolist() == [2 + 1 / t for t in STEPS[:-1]]
    assert math.isnan(passed.loss().values[-1])
    assert passed.rates[0].values.tolist() == [1 / t for t in STEPS]


def test_config(folder):
    table = collect_runs([folder]).columns()
    assert (table["batch"], table["weight_decay"]) == (["512"] * 2, ["0.1"] * 2)
