"""Other content gets other runs, and the same content keeps its runs, a release's included."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import released
import yaml
from miniature import merged, run_task, write_c4, write_cifar

from optsched.config.load import load_config
from optsched.training.jobs import commands
from optsched.training.runs.store import is_finished
from optsched.training.runs.sweep import Experiment


@pytest.fixture
def plan(tmp_path, monkeypatch):
    """A folder with the runs of release 0.1.0, and the files that they were trained on."""
    monkeypatch.chdir(released.unpack(released.unpack(tmp_path), released.RUNS))
    write_cifar(Path("raw"), side=4)
    write_c4(Path("raw"))
    config = yaml.safe_load(Path("config.yaml").read_text())
    config = merged(config, json.loads(Path("changes.json").read_text()))
    return lambda model, **top: Experiment(load_config(merged(config, top)), "paper", model)


def prepare(experiment):
    run_task(commands.prepare_command("", experiment))


def finished(experiment):
    return sum(is_finished(Path(experiment.root, run.path)) for run in experiment.runs)


def spoil(model):
    """Change a training image or some training text, and leave the held-out data alone."""
    if model == "resnet":
        arrays = dict(np.load("raw/part0.npz"))
        arrays["X"][-1, 0, 0, 0] ^= 1
        np.savez("raw/part0.npz", **arrays)
    else:
        shutil.copy("raw/c4-train.00001-of-01024.json.gz", "raw/c4-train.00000-of-01024.json.gz")


@pytest.mark.parametrize("model", ["resnet", "lm"])
def test_released_runs_stay_with_their_files_wherever_those_lie(plan, model):
    runs = finished(plan(model))
    prepare(plan(model))
    shutil.copytree("raw", "copy")
    spoil(model)
    assert finished(plan(model)) == 0 < runs
    prepare(plan(model))
    assert finished(plan(model)) == 0
    assert finished(plan(model, cifar5m_dir="copy", c4_dir="copy")) == runs


@pytest.mark.parametrize(("model", "prepared"), [("resnet", True), ("resnet", False), ("lm", True)])
def test_other_files_do_not_inherit_a_releases_runs(plan, model, prepared, capsys):
    if not prepared:
        shutil.rmtree("data")
    shutil.copytree("raw", "copy")
    spoil(model)
    with pytest.raises(SystemExit):
        prepare(plan(model))
    assert "are not those that" in capsys.readouterr().err
    prepare(plan(model))
    assert finished(plan(model)) == 0
    original = plan(model, cifar5m_dir="copy", c4_dir="copy")
    prepare(original)
    assert finished(original) > 0
