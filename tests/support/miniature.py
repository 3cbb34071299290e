"""Made-up data in the true formats of CIFAR-5M and C4, and a project that trains on it."""

import base64
import gzip
import hashlib
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import yaml

REPOSITORY = Path(__file__).parents[2]
SNAKEMAKE = os.environ.get("OPTSCHED_SNAKEMAKE") or Path(sys.executable).with_name("snakemake")
SNAKEMAKE = str(Path(SNAKEMAKE).absolute())
WORDS = 40


def write_cifar(folder, per_part=400, side=32, save=np.savez):
    """part0 and part1 to train on, and part5. A class is a colour, under noise."""
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.RandomState(0)
    colors = rng.randint(60, 196, (10, 1, 1, 3))
    for part in (0, 1, 5):
        labels = rng.randint(10, size=per_part)
        images = colors[labels] + rng.randint(-60, 60, (per_part, side, side, 3))
        save(folder / f"part{part}.npz", X=images.astype(np.uint8), Y=labels)


def write_c4(folder, documents=600):
    """Two training shards, one to validate on, and a tokenizer that maps wN to N."""
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.RandomState(0)
    for name in ("train.00000-of-01024", "train.00001-of-01024", "validation.00000-of-00008"):
        with gzip.open(folder / f"c4-{name}.json.gz", "wt") as shard:
            for _ in range(documents):
                words = np.cumsum(rng.choice([1, 1, 1, 7], rng.randint(10, 30))) % WORDS
                text = " ".join(f"w{word}" for word in words)
                row = {"text": text, "timestamp": "2019-04-25T12:57:54Z", "url": "about:blank"}
                shard.write(json.dumps(row) + "\n")
    vocabulary = {f"w{n}": n for n in range(WORDS)} | {"<|endoftext|>": WORDS, "?": WORDS + 1}
    tokenizer = {
        "pre_tokenizer": {"type": "WhitespaceSplit"},
        "model": {"type": "WordLevel", "vocab": vocabulary, "unk_token": "?"},
    }
    (folder / "tokenizer.json").write_text(json.dumps(tokenizer))


def sources(server):
    """The `experiments.sources` that point at a file server."""

    def md5(name):
        digest = hashlib.md5((server.folder / name).read_bytes()).digest()
        return f"md5:{base64.b64encode(digest).decode()}"

    return {
        "cifar5m": {
            "url": server.url,
            "train": ["part0.npz", "part1.npz"],
            "checksums": {f"part{n}.npz": md5(f"part{n}.npz") for n in (0, 1, 5)},
        },
        "c4": {"url": f"{server.url}/hub", "tokens_per_shard": 10000},
        "tokenizer": {"url": f"{server.url}/tokenizer.json", "checksum": md5("tokenizer.json")},
    }


def tiny_sweeps():
    """Overrides for the `paper` block."""
    common = {"depth": 1, "seeds": [0], "held_out": 32, "shuffle_window": 120, "widths": []}
    common |= {"horizons": [20, 40], "width_horizon": 20}
    common |= {"evaluate_every": 10, "checkpoint_every": 10}
    resnet = {"image_size": 8, "width": 2, "batch": 8, "rates": [0.1], "anneal_exponents": [0.7]}
    lm = {"width": 16, "head_width": 8, "context": 8, "vocabulary": 64, "batch": 6, "warmup": 3}
    resnet |= {"job_per": "run", "stem_stride": 1, "stream_shift": None, "warmup": 0}
    lm |= {"cosine_floor": 0}
    return {"resnet": common | resnet, "lm": common | lm | {"rates": [0.01], "microbatch": 4}}


def merged(base, changes):
    return base | {
        key: merged(base.get(key) or {}, value) if isinstance(value, dict) else value
        for key, value in changes.items()
    }


def shipped_config():
    return yaml.safe_load((REPOSITORY / "config.yaml").read_text())


class Project:
    """A copy of the workflow without src/, as `optsched init` leaves it."""

    def __init__(self, folder, **changes):
        self.folder = folder
        for name in ("workflow", "envs", "profiles", "slurm"):
            shutil.copytree(REPOSITORY / name, folder / name)
        shutil.copy(REPOSITORY / "Snakefile", folder)
        self.config = shipped_config()
        self.configure(**changes)

    def configure(self, **changes):
        self.config = merged(self.config, changes)
        (self.folder / "config.yaml").write_text(yaml.safe_dump(self.config))

    def start(self, *arguments):
        """Snakemake, in the background; `finish` gives its output."""
        environment = os.environ | {"PYTHONPATH": str(REPOSITORY / "src")}
        # The SLURM plugin runs scontrol at every start, which would ask DNS for a controller.
        environment.setdefault("SLURM_CONF", os.devnull)
        with (self.folder / "snakemake.out").open("w") as output:
            streams = {"stdout": output, "stderr": output, "stdin": subprocess.DEVNULL}
            command = [SNAKEMAKE, *arguments]
            return subprocess.Popen(command, cwd=self.folder, env=environment, **streams)

    def finish(self, process, succeeds=True):
        try:
            status = process.wait(timeout=900)
        finally:
            process.kill()
        output = (self.folder / "snakemake.out").read_text()
        assert (status == 0) == succeeds, output[-6000:]
        return output

    def snakemake(self, *arguments, succeeds=True):
        return self.finish(self.start(*arguments), succeeds)

    def runs(self, pattern="*/*_T*"):
        return sorted(self.folder.glob(f"results/runs/paper/{pattern}/"))

    def events(self):
        """What each run has done so far, by `model/run`."""
        return {
            f"{run.parent.name.split('_')[0]}/{run.name}": (run / "events.log").read_text()
            for run in self.runs()
            if (run / "events.log").exists()
        }


def run_task(command):
    """Do in this process what a job's command line would."""
    from optsched.training.jobs.tasks import main

    main(*command[2:])


def logs(run):
    """A run's losses at full precision: equal text means equal bits."""
    return [(run / name).read_text() for name in ("train.csv", "held_out.csv")]


def wait_for(condition, seconds=300, pause=0.02):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(pause)
    return value
