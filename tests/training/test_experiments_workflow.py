"""Both trainers, from a download on loopback to the figures, in a folder without src/."""

import csv
import os
import re
import shutil
import subprocess
import sys

import pytest
from file_server import serve
from miniature import REPOSITORY, Project, sources, tiny_sweeps

CLAIMS = "results/experiments/paper/claims.csv"
TARGETS = ["fig4", "fig9", "experiment_fits", CLAIMS]


def rows(path):
    with path.open(encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def rules_run(output):
    return set(re.findall(r"rule (\w+):", output))


@pytest.fixture(scope="module")
def project(raw, tmp_path_factory):
    sweeps = tiny_sweeps()
    sweeps["resnet"] |= {"rates": [0.03, 0.1, 1e4], "widths": [2, 4], "job_per": "sweep"}
    sweeps["lm"] |= {"rates": [0.003, 0.01], "job_per": "sweep", "gpus": 1, "cosine_floor": 0.1}
    with serve(raw) as server:
        server.faults = {"part0.npz": ["cut"], "c4-train.00000-of-01024.json.gz": ["html"]}
        project = Project(
            tmp_path_factory.mktemp("a user's $HOME"),
            scale="paper",
            training_python=sys.executable,
            use_cpu=True,
            experiments={"paper": sweeps, "sources": sources(server)},
        )
        project.snakemake(*TARGETS)
    project.requests = server.requests
    return project


def test_downloads_recover_and_only_the_needed_shards_are_fetched(project):
    assert [start > 0 for name, start in project.requests if name == "part0.npz"] == [False, True]
    assert not any("00001-of" in name for name, _ in project.requests)


def test_a_figure_trains_only_what_it_shows(project):
    assert project.runs("resnet_width2_*") and not project.runs("resnet_width4_*")


def test_figures_hold_the_runs_losses_and_mark_divergence(project):
    final = [r for r in rows(project.folder / "results/figures/fig4.csv") if r["table"] == "final"]
    assert len(final) == (3 + 2) * 2 * 2
    assert {float(row["rate"]) for row in final if row["diverged"] == "True"} == {1e4}
    (run,) = project.runs("lm_*/cosine0.1_lr0.01_warmup3_T40")
    assert rows(run / "held_out.csv")[-1]["loss"] in {row["loss"] for row in final}
    (run,) = project.runs("resnet_width2_*/polynomial1_lr0.1_T40")
    online = sum(float(row["loss"]) for row in rows(run / "train.csv")) / 40
    (row,) = (r for r in final if r["held_out_loss"] == rows(run / "held_out.csv")[-1]["loss"])
    assert float(row["loss"]) == float(row["training_loss"]) == pytest.approx(online)
    assert "in a stack of 3" in (run / "events.log").read_text()
    for name in TARGETS[:3]:
        assert (project.folder / f"results/figures/{name}.png").read_bytes()[1:4] == b"PNG"


def test_a_miniature_settles_no_claim_of_the_papers(project):
    claims = {row["id"]: row for row in rows(project.folder / CLAIMS)}
    assert len(claims) == 5 and all(name.endswith("_stand_in") for name in claims)
    assert claims["lm_constant_stand_in"]["verdict"] == "inconclusive"
    assert "edge of the grid" in claims["lm_constant_stand_in"]["evidence"]


def test_only_constant_runs_keep_checkpoints(project):
    (runs,) = project.runs("resnet_width2_*")
    kept = sorted(str(path.relative_to(runs)) for path in runs.glob("*lr0.1_*/*.npz"))
    assert kept == [f"constant_lr0.1_T40/step{step}.npz" for step in (12, 27, 40)]


def test_edits_retrain_nothing(project):
    assert "Nothing to be done" in project.snakemake("--dry-run", *TARGETS)
    for name, old, new in [
        ("workflow/rules/training.smk", "2>&1", "2>&1 # a comment"),
        ("workflow/scripts/draw_experiment.py", "tables = ", "# A comment.\ntables = "),
        ("envs/training.txt", "# ", "#  "),
    ]:
        path = project.folder / name
        path.write_text(path.read_text().replace(old, new))
    project.configure(experiments={"paper": {"lm": {"microbatch": 2, "checkpoint_every": 7}}})
    assert rules_run(project.snakemake("--dry-run", *TARGETS)) == set(TARGETS[:3])


def test_a_new_rate_and_horizon_train_only_what_is_new(project):
    before = project.events()
    change = {"rates": [0.03, 0.1, 0.2, 1e4], "horizons": [20, 40, 80]}
    project.configure(experiments={"paper": {"resnet": change}})
    project.snakemake("fig9")
    after = project.events()
    assert before.items() <= after.items()
    starts = {
        name.removeprefix("resnet/"): re.findall(r"at step (\d+) of", after[name])
        for name in after.keys() - before.keys()
    }
    assert {name: start for name, start in starts.items() if "lr0.1_" in name} == {
        "constant_lr0.1_T80": ["40"],
        "wsd0.7_lr0.1_T80": ["59"],
        "polynomial1_lr0.1_T80": ["0"],
    }
    assert starts["constant_lr0.2_T80"] == ["0"] and starts["constant_lr10000.0_T80"] == []


def test_a_users_own_schedule(project):
    (project.folder / "results/schedules").mkdir()
    (project.folder / "results/schedules/mine.csv").write_text("step,lr\n0,0.1\n1,0.05\n")
    project.snakemake("results/runs/paper/resnet/mine/seed3/done")
    log = rows(project.folder / "results/runs/paper/resnet/mine/seed3/train.csv")
    assert [row["lr"] for row in log] == ["0.1", "0.05"]


def test_the_training_python_sees_optsched_but_not_its_neighbours(tmp_path):
    packages = tmp_path / "site packages"
    packages.mkdir()
    shutil.copytree(REPOSITORY / "src/optsched", packages / "optsched")
    (packages / "numpy.py").write_text("raise SystemExit('the wrong NumPy')")
    (tmp_path / "show.py").write_text("import optsched; print(optsched.Schedule([1, 2]).steps)")
    command = [sys.executable, packages / "optsched/training/jobs/launch.py", "show.py"]
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONPATH"}
    assert subprocess.check_output(command, cwd=tmp_path, env=environment, text=True) == "2\n"
