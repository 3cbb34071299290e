"""`collect` on each trainer's way of stating its settings, and on the traps among them."""

import csv
import json
import math
import pickle
import struct
from pathlib import Path

import pytest
from manual import check_page
from typer.testing import CliRunner

from optsched.cli.collect import app
from optsched.errors import InputError
from optsched.logs import collect_runs

EXAMPLES = Path(__file__).parents[2] / "examples/runs"
STEPS = range(20, 1001, 20)


def rate(t):
    return 6e-4 * (t / 100 if t < 100 else 0.1 + 0.9 * math.cos(math.pi / 2 * (t - 100) / 900) ** 2)


def lines(template="step {t} loss {x:.4f} lr {r:.4e}", steps=STEPS):
    return "".join(template.format(t=t, x=2 + 9 / t**0.5, r=rate(t)) + "\n" for t in steps)


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())


def rows(folder, files, *paths):
    write(folder / "runs", files)
    found = collect_runs([folder / "runs" / path for path in paths or [""]])
    found.save(folder / "runs.csv")
    with (folder / "runs.csv").open(encoding="utf-8") as table:
        return list(csv.DictReader(table))


def dotted(**settings):
    return "".join(f"  {key} {'.' * (40 - len(key))} {value}\n" for key, value in settings.items())


def shards(*counts):
    line = " > number of parameters on (tensor, pipeline) model parallel rank ({}, {}): {}\n"
    return "".join(line.format(*count) for count in counts)


MEGATRON = dotted(
    global_batch_size=64, micro_batch_size=2, seq_length=2048, weight_decay=0.1, optimizer="adam",
    lr=6e-4, min_lr=6e-5, lr_decay_style="cosine", lr_warmup_iters=100, train_iters=1000,
    rampup_batch_size=None, tensor_model_parallel_size=2, pipeline_model_parallel_size=1,
) + lines(" iteration {t}/ 1000 | consumed samples: {t}0 | "
          "learning rate: {r:.4E} | lm loss: {x:.6E} |")  # fmt: skip
STATE = {
    "global_step": 1000,
    "max_steps": 1000,
    "train_batch_size": 4,
    "is_world_process_zero": True,
}
HISTORY = [{"step": t, "loss": 2 + 9 / t**0.5, "learning_rate": rate(t)} for t in STEPS]
SPEEDS = {"step": 1000, "train_samples_per_second": 79.99, "train_steps_per_second": 2.5}
TENSORS = json.dumps({"w": {"dtype": "BF16", "shape": [1000, 50]}, "__metadata__": {}}).encode()
COSINE = {"schedule": "cosine", "peak_lr": "0.0006", "warmup": "100", "min_lr": "6e-05"}
# A run's files, and what its row must hold. None is a blank, which must have a reason.
RUNS = {
    "Megatron": (
        {"job.out": shards((0, 0, 600_000), (1, 0, 600_000), (1, 0, 600_000)) + MEGATRON},
        {"parameters": "1200000", "batch": "131072", "weight_decay": "0.1", "optimizer": "adam"}
        | COSINE,
    ),
    "a missing shard": ({"job.out": shards((0, 0, 600_000)) + MEGATRON}, {"parameters": None}),
    "a batch that ramps": (
        {"job.out": MEGATRON.replace("None", "[16, 16, 9000]")},
        {"batch": None},
    ),
    "llm.c": (
        {
            "train.log": "| micro batch size B    | 32  |\n| sequence length T     | 1024 |\n"
            "| total batch size      | 524288 |\n| weight decay          | 1.000000e-01 |\n"
            "| max_steps             | -1 |\n| num_parameters        | 124475904 |\n"
            + lines("step {t}/1000 | loss {x:.6f} (+nanz)| norm 1.2 (+nanz)| lr {r:.2e} | 30 ms")
        },
        {"parameters": "124475904", "batch": "524288", "weight_decay": "0.1", "steps": "1000"},
    ),
    "torchtitan": (
        {
            "train.log": "[rank0]:[titan] 2025-01-01 00:00:00,000 - root - INFO - \x1b[34mModel "
            "llama3 "
            "\x1b[31msize: 6,270,208 total parameters\x1b[39m\n[rank0]:[titan] "
            "2025-01-01 00:00:00,000 - "
            "root - INFO - Trainer is initialized with local batch size 8, global "
            "batch size 64, gradient "
            "accumulation steps 1, sequence length 2048, total steps 1000 (warmup 100)\n"
            + lines(
                "[rank0]:[titan] - INFO - step: {t}  loss: {x:.4f}  memory: "
                "1.2GiB(0.8%)  tps: 5,756"
            ),
            "train.toml": '[optimizer]\nname = "AdamW"\nlr = 6e-4\n[training]\nsteps = 1000\n'
            "[lr_scheduler]\nwarmup_steps = 100\ndecay_ratio = 0.2\n[validation]\nseq_len = 99\n",
        },
        {"parameters": "6270208", "batch": "131072", "optimizer": "adamw", "schedule": "wsd"}
        | {"decay_fraction": "0.2", "peak_lr": "0.0006", "warmup": "100"},
    ),
    "nanoGPT": (
        {
            "train.log": "Overriding config with config/small.py:\n# a small model\neval_iters "
            "= 20\n\n"
            "batch_size = 12\nlearning_rate = 1e-3 # high\nmax_iters = "
            "1000\nlr_decay_iters = 1000\n"
            "min_lr = 6e-5\nwarmup_iters = 100\n\nOverriding: learning_rate = 0.0006\n"
            "tokens per iteration will be: 16,384\nnumber of parameters: 10.65M\n"
            "num decayed parameter tensors: 26, with 10,740,096 parameters\nusing "
            "fused AdamW: True\n" + lines("iter {t}: loss {x:.4f}, time 31.50ms, mfu 9.00%")
        },
        {"parameters": "10650000", "batch": "16384", "optimizer": "adamw", "weight_decay": None}
        | COSINE,
    ),
    "nanochat": (
        {
            "train.log": "Number of parameters: 560,988,160\nTotal batch size 524,288 => gradient "
            "accumulation steps: 1\n"
            + lines("step {t:05}/01000 (1.00%) | loss: {x:.6f} | lrm: 1.00")
        },
        {"parameters": "560988160", "batch": "524288"},
    ),
    "printed source code": (
        {
            "log.txt": "import torch\nclass Hyperparameters:\n    batch_size: int = "
            "8\nweight_decay=0.5\n"
            'config = {"global_batch_size": 4, "seq_len": 8}\n'
            + "=" * 100
            + "\nweight_decay:0.1\n"
            + lines()
        },
        {"batch": None, "weight_decay": "0.1"},
    ),
    "OLMo": (
        {
            "logs/rank0.log": "2024-04-17 09:42:26.871\thost:0\ttrain:9\tINFO\tTotal number of "
            "parameters: "
            "151,000,000\nNumber of non-embedding parameters: 113,000,000\n"
            + lines("[step={t}/1000]\n    train/CrossEntropyLoss={x:.4f}"),
            "config.yaml": "model: {max_sequence_length: 2048}\nglobal_train_batch_size: 256\n"
            "device_train_microbatch_size: 4\nmax_duration: 1000\n"
            "optimizer: {name: adamw, learning_rate: 6e-4, weight_decay: 0.1}\n"
            "scheduler: {name: cosine_with_warmup, t_warmup: 100, t_max: null, alpha_f: 0.1}\n",
        },
        {"parameters": "151000000", "batch": "524288", "optimizer": "adamw"} | COSINE,
    ),
    "Transformers' state": (
        {
            "checkpoint-1000/trainer_state.json": json.dumps(
                STATE | {"log_history": [*HISTORY, SPEEDS]}
            ),
            "checkpoint-1000/model.safetensors": struct.pack("<Q", len(TENSORS)) + TENSORS,
            "checkpoint-1000/config.json": '{"max_length": 20, "n_positions": 1024}',
        },
        {"parameters": "50000", "batch": "32", "schedule": "cosine", "weight_decay": None},
    ),
    "one device's share": (
        {"trainer_state.json": json.dumps(STATE | {"log_history": HISTORY})},
        {"batch": None, "steps": "1000"},
    ),
    "adapters": (
        {
            "train.log": "Namespace(lora_r=8)\nNumber of trainable parameters = 4,194,304\n"
            + lines()
        },
        {"parameters": None},
    ),
    "Lightning": (
        {
            "version_0/metrics.csv": "epoch,step,train_loss,lr-AdamW\n" + lines("0,{t},{x},{r}"),
            "version_0/hparams.yaml": "model: !!python/object:my.Config\n  n_params: 1_000_000\n"
            "  block_size: &length 128\nseq_len: *length\nbatch_size: "
            "16\naccumulate_grad_batches: 2\n"
            "optimizer: !!python/name:torch.optim.adamw.AdamW ''\nweight_decay: 1e-2\n",
        },
        {"parameters": "1000000", "batch": "4096", "weight_decay": "0.01"},
    ),
    "several devices": (
        {"train.log": lines(), "config.json": '{"batch_size": 16, "seq_len": 128, "devices": 4}'},
        {"batch": None},
    ),
    "tokens or sequences": (
        {"train.log": "{'total_batch_size': 524288, 'seq_len': 1024}\n" + lines()},
        {"batch": None},
    ),
    "a namespace": (
        {
            "train.log": "INFO:root:Namespace(betas=(0.9, 0.95), micro_batch_size=4, world_size=8, "
            "grad_accum=2, seq_len=64, eval_batch_size=1, optim=OptimConfig(name='sgd', wd=0.0), "
            "max_steps=1000000)\n" + lines(),
            "config.yaml": "weight_decay: 0.3\n",
        },
        {"batch": "4096", "optimizer": "sgd", "weight_decay": "0", "steps": "1000"},
    ),
    "an indented list": (
        {"train.log": "eval:\n  wd: 0.5\n- optimizer:\n\t- name: SGD\n\t- wd: 0.25\n" + lines()},
        {"optimizer": "sgd", "weight_decay": "0.25"},
    ),
    "two values": (
        {"train.log": "weight_decay: 0.1\nweight_decay: 0.2\n" + lines()},
        {"weight_decay": None},
    ),
    "stopped early, with no rates": (
        {
            "train.log": lines("step {t} loss {x:.4f}"),
            "args.json": '{"lr": 0.1, "scheduler": "cosine", "max_steps": 9000}',
        },
        {"steps": "1000", "schedule": None},
    ),
    "MLflow's files": (
        {
            "0/abc/metrics/loss": lines("170000000{t:04} {x} {t}"),
            "0/abc/params/tokens_per_step": "4096",
            "0/abc/params/optim": "adamw_torch_fused",
        },
        {"batch": "4096", "optimizer": "adamw"},
    ),
    "a log for each rank": (
        {"rank0.log": lines(), "rank1.log": lines()},
        {"log": "runs/rank0.log"},
    ),
    "a resume": (
        {"slurm-1.out": lines(steps=STEPS[:30]), "slurm-2.out": lines(steps=STEPS[28:])},
        {"log": "runs", "steps": "1000"},
    ),
}


@pytest.mark.parametrize("name", RUNS)
def test_each_way_of_stating_settings(tmp_path, name):
    files, expected = RUNS[name]
    (row,) = rows(tmp_path, files)
    assert {column: row.get(column) for column in expected} == expected
    assert float(row["final_loss"]) == pytest.approx(2 + 9 / 1000**0.5, abs=1e-4)
    for column in expected.keys() - {"log"}:
        assert f"{column}: " in row["notes" if expected[column] is None else "sources"]


def test_the_folders_that_transformers_wrote():
    table = collect_runs([EXAMPLES]).columns()
    assert len(table["log"]) == 10 and set(table["optimizer"]) == {"adamw"}
    for index, log in enumerate(table["log"]):
        row = {name: cells[index] for name, cells in table.items()}
        width = int(Path(log).parent.name[5:7])
        assert int(row["parameters"]) == 12 * width**2 + (256 + 32 + 15) * width
        assert f"batch{int(row['batch']) // 32}_steps{row['steps']}_lr{row['peak_lr']}/" in log
        assert (row["schedule"], row["warmup"], row["weight_decay"]) == ("cosine", "30", "0.1")


def test_a_run_takes_nothing_from_its_neighbours(tmp_path):
    files = {"a.log": "weight_decay: 0.1\n" + lines(), "b.log": lines(steps=STEPS[:40])}
    files |= {"config.yaml": "tokens_per_step: 64\n", "b.yaml": "num_params: 5000\n"}
    a, b = rows(tmp_path, files)
    assert (a["weight_decay"], a["parameters"], b["weight_decay"], b["parameters"]) == (
        "0.1",
        "",
        "",
        "5000",
    )
    (alone,) = rows(tmp_path, {}, "b.log")
    assert "batch" not in a and "batch" not in alone and "weight_decay" not in alone


def test_one_run_in_two_places_is_pointed_out(tmp_path):
    write(tmp_path, {"a/train.log": lines(), "copy/train.log": lines()})
    assert "the same settings and final loss" in " ".join(collect_runs([tmp_path]).warnings)


def test_one_unit_serves_for_every_batch(tmp_path):
    files = {
        "a/train.log": "global_batch_size: 8\nseq_len: 16\n" + lines(),
        "b/train.log": "global_batch_size: 8\n" + lines(),
    }
    a, b = rows(tmp_path, files)
    assert (a["batch"], b["batch"]) == ("128", "") and "8 sequences" in b["notes"]


def test_settings_that_differ_are_columns_and_their_text_stays_text(tmp_path):
    configs = {"=a": {"data": "=cmd()", "seed": -1}, "b": {"data": "@x\x1b[2J,y", "seed": 2}}
    files = {f"{name}/train.log": lines() for name in configs}
    for name, config in configs.items():
        same = {"dropout": 0.1, "output_dir": name, "api_key": name, "epochs": config["seed"]}
        files[f"{name}/config.json"] = json.dumps(config | same)
    a, b = rows(tmp_path, files)
    assert (a["data"], b["data"], a["seed"]) == ("'=cmd()", "'@x\\x1b[2J,y", "-1")
    assert list(a)[-5:] == ["data", "config.epochs", "seed", "sources", "notes"]
    collect_runs([tmp_path / "runs"]).save(tmp_path / "runs/table.csv")
    assert "\n./=a/train.log," in (tmp_path / "runs/table.csv").read_text()
    assert len(collect_runs([tmp_path / "runs"]).runs) == 2


def test_nothing_is_run_and_a_damaged_run_stops_no_other(tmp_path):
    class Toucher:
        def __reduce__(self):
            return Path.touch, (tmp_path / "touched",)

    aliases = "a0: &a0 [x, x]\n" + "".join(
        f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(60)
    )
    files = {
        "good/train.log": lines(),
        "good/training_args.bin": pickle.dumps(Toucher()),
        "good/hparams.yaml": f"x: !!python/object/apply:os.mkdir ['{tmp_path}/touched']\n{aliases}",
        "good/config.yaml": "[" * 100_000,
        "good/config.json": "{oops",
        "bad/trainer_state.json": "{oops",
        "worse/metrics.csv": bytes(range(256)),
    }
    write(tmp_path, files)
    (tmp_path / "good/loop").symlink_to(tmp_path)
    found = collect_runs([tmp_path])
    said = " ".join(found.warnings)
    assert len(found.runs) == 1 and not (tmp_path / "touched").exists()
    assert all(
        name in said for name in ("trainer_state.json", "metrics.csv", "config.json", "config.yaml")
    )


@pytest.mark.filterwarnings("ignore")
def test_the_command(tmp_path):
    write(tmp_path, {"a/metrics.csv": "step,loss,lr\n" + lines("{t},{x},{r}")})

    def collect(out):
        return CliRunner().invoke(
            app, [str(tmp_path), "--out", str(tmp_path / out)], catch_exceptions=False
        )

    assert "Wrote 1 run" in collect("runs.csv").stdout
    with pytest.raises(InputError, match="would overwrite"):
        collect("a/metrics.csv")
    with pytest.raises(InputError, match="No run was found"):
        collect_runs([tmp_path / "runs.csv"])


def test_the_page_runs_as_written(tmp_path):
    assert check_page("docs/collect.md", tmp_path)
