"""Runs and checkpoints that release 0.1.0 wrote, under its own config.yaml and workflow."""

import csv
import json
import sys
from pathlib import Path

import pytest
import released
import yaml
from miniature import Project, write_cifar

from optsched.training.runs.history import History

KILLED = {"resnet": "resnet_*/polynomial1_lr0.1_T40", "lm": "lm_*/cosine_lr0.01_warmup3_T40"}
FIGURES = ["fig4", "fig9", "experiment_fits"]


class ReleasedProject(Project):
    def __init__(self, folder):
        self.folder = released.unpack(folder)
        self.config = yaml.safe_load((folder / "config.yaml").read_text())


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    """The release's folder, once today's library has finished its sweep and drawn it."""
    project = ReleasedProject(folder := tmp_path_factory.mktemp("old"))
    released.unpack(folder, released.RUNS)
    changes = json.loads((folder / "changes.json").read_text())
    project.configure(**changes, training_python=sys.executable)
    project.before = project.events()
    project.snakemake(*FIGURES)
    return project


@pytest.mark.parametrize("model", KILLED)
def test_a_killed_run_resumes_and_ends_as_it_did_in_the_release(old, model):
    (run,) = old.runs(KILLED[model])
    assert "at step 20 of 40" in (run / "events.log").read_text()
    resumed, whole = (History.read(folder)[0] for folder in (run, old.folder / "whole" / model))
    assert resumed.loss[:20] == whole.loss[:20]
    # Another CPU wrote the checkpoint, so the last bits may differ.
    assert resumed.loss == pytest.approx(whole.loss, rel=1e-5)
    assert resumed.held_out == pytest.approx(whole.held_out, rel=1e-5)


def test_finished_runs_are_not_trained_again(old):
    after = old.events()
    assert after.keys() == old.before.keys()
    changed = {name for name in after if after[name] != old.before[name]}
    assert changed == {f"{model}/{Path(run).name}" for model, run in KILLED.items()}


def test_the_figures_show_the_held_out_losses_that_the_release_stored(old):
    with (old.folder / "results/figures/fig4.csv").open(encoding="utf-8") as stream:
        shown = {float(row["loss"]) for row in csv.DictReader(stream) if row["table"] == "final"}
    runs = [run for run in old.runs() if not run.name.startswith("wsd")]
    assert {json.loads((r / "result.json").read_text())["held_out_loss"] for r in runs} < shown
    for name in FIGURES:
        assert (old.folder / f"results/figures/{name}.png").read_bytes()[1:4] == b"PNG"


def test_todays_workflow_takes_the_old_runs_as_they_are(old, tmp_path):
    project = Project(tmp_path)
    project.config = old.config
    project.configure()
    (tmp_path / "data").symlink_to(old.folder / "data")
    (tmp_path / "results").mkdir()
    (tmp_path / "results/runs").symlink_to(old.folder / "results/runs")
    write_cifar(tmp_path / "raw", side=4)
    planned = project.snakemake("--dry-run", *FIGURES)
    assert "rule fig4:" in planned and "rule train_" not in planned
    # The images are within reach, so they are checked. The text is not, and is not asked for.
    assert "rule prepare_images:" in planned and "rule prepare_tokens:" not in planned
