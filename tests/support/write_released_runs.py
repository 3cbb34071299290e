"""How runs_of_release_0.1.0.tar.gz was made. Run it in an empty folder, on that release's code:

    mkdir whole
    PYTHONPATH=OLD/src:OLD/tests/support python -P write_released_runs.py OLD/config.yaml

It leaves a miniature sweep in which each model's longest annealed run was killed after its
checkpoint at step 20, and in whole/ the logs that those two runs have when nothing kills them.
"""

import json
import shutil
import sys
import tarfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

import yaml
from miniature import merged, tiny_sweeps, write_c4, write_cifar
from optsched.training.sweep import MODELS, Experiment

from optsched.config.load import load_config
from optsched.training import commands, store, tasks

sweeps = tiny_sweeps()
sweeps["resnet"] |= {"image_size": 4, "rates": [0.03, 0.1]}
sweeps["lm"] |= {"width": 8, "head_width": 4, "gpus": 1}
changes = {"scale": "paper", "use_cpu": True, "cifar5m_dir": "raw", "c4_dir": "raw"}
changes |= {"tokenizer_file": "raw/tokenizer.json"}
changes["experiments"] = {"paper": sweeps, "sources": {"cifar5m": {"train": ["part0.npz"]}}}
Path("changes.json").write_text(json.dumps(changes, indent=2))
config = load_config(merged(yaml.safe_load(Path(sys.argv[1]).read_text()), changes))
write_cifar(Path("raw"), side=4)
write_c4(Path("raw"))
save = store.RunStore.save


def run(command):
    tasks._TASKS[command[2]](**json.loads(command[3]))


def save_and_die(self, history, state):
    save(self, history, state)
    if history.steps == 20:
        raise KeyboardInterrupt


for model in MODELS:
    experiment = Experiment(config, "paper", model)
    run(commands.prepare_command("", experiment))
    Path(experiment.data.marker).touch()
    killed = experiment.part("annealed")[-1]
    for job, runs in experiment.jobs.items():
        run(command := commands.train_command("", experiment, job))
        if runs == [killed]:
            shutil.move(Path(experiment.root, killed.path), Path("whole", model))
            with (
                mock.patch.object(store.RunStore, "save", save_and_die),
                suppress(KeyboardInterrupt),
            ):
                run(command)
        else:
            Path(experiment.root, "jobs").mkdir(exist_ok=True)
            Path(commands.job_marker(experiment, job)).touch()

with tarfile.open("runs_of_release_0.1.0.tar.gz", "w:gz") as archive:
    for name in ("changes.json", "data", "results", "whole"):
        archive.add(name)
