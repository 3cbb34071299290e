"""A folder of release 0.1.0 keeps working on today's package, and keeps its runs when upgraded.

It is here because it needs both environments. It needs no SLURM.
"""

import re

import pytest
import yaml
from file_server import serve
from miniature import REPOSITORY, Project, sources, write_c4, write_cifar
from released import unpack

from optsched.files.frames import read_frame
from optsched.project import upgrade_project

# Only keys that the release had.
COMMON = {"depth": 1, "seeds": [0], "held_out": 32, "shuffle_window": 120, "gpus": 0}
COMMON |= {"horizons": [20, 40], "width_horizon": 20, "job_per": "sweep"}
COMMON |= {"evaluate_every": 10, "checkpoint_every": 10}
RESNET = {"data": "cifar5m", "image_size": 8, "width": 2, "widths": [2], "batch": 8}
RESNET |= {"rates": [0.03, 0.1, 0.3], "anneal_exponents": [0.7]}
LM = {"width": 16, "widths": [16], "head_width": 8, "context": 8, "vocabulary": 64, "batch": 6}
LM |= {"warmup": 3, "rates": [0.003, 0.01, 0.03], "microbatch": 6}
LOOP = {"factor": 2, "evaluations": 20, "seeds": [1, 2], "tuning_runs": 3}
LOOP |= {"resnet": {"steps": 40}, "lm": {"steps": 40}}
THEORY = ["--configfile", REPOSITORY / "tests/theory/miniature.yaml"]


class ReleasedProject(Project):
    def __init__(self, folder, **changes):
        self.folder = unpack(folder)
        self.config = yaml.safe_load((folder / "config.yaml").read_text())
        self.configure(**changes)


def rules_run(output):
    return set(re.findall(r"rule (\w+):", output))


@pytest.fixture(scope="module")
def project(training_python, tmp_path_factory):
    served = tmp_path_factory.mktemp("served")
    write_cifar(served, side=8)
    write_c4(served)
    with serve(served) as server:
        sweeps = {"resnet": COMMON | RESNET, "lm": COMMON | LM}
        project = ReleasedProject(
            tmp_path_factory.mktemp("old project"),
            training_python=training_python,
            experiments={"laptop": sweeps, "sources": sources(server)},
            closed_loop=LOOP,
        )
        stages = (["theory", "momentum_limit", "plan"], ["experiments"], ["closed_loop"])
        project.output = "".join(project.snakemake(*targets, *THEORY) for targets in stages)
    return project


def test_every_script_of_the_release_still_runs(project):
    assert {"plan", "download", "study_momentum_pair", "report_closed_loop", "table1"} <= rules_run(
        project.output
    )
    for name in ("fig1", "fig2", "fig4", "fig9", "experiment_fits", "momentum_limit"):
        assert (project.folder / f"results/figures/{name}.png").read_bytes()[1:4] == b"PNG"
    claims = set(read_frame(project.folder / "results/tables/claims.csv")["id"])
    assert {"optimal_easy", "resnet_constant_laptop", "lm_annealed_laptop"} <= claims


def test_its_profile_and_its_own_schedules_can_still_be_planned(project):
    (project.folder / "results/schedules").mkdir()
    (project.folder / "results/schedules/mine.csv").write_text("step,lr\n0,0.1\n")
    mine = "results/runs/paper/lm/mine/seed0/done"
    output = project.snakemake("experiments", mine, "--profile", "slurm", "--dry-run")
    assert {"train_resnet", "train_lm", "train_lm_schedule"} <= rules_run(output)


def test_after_an_upgrade_each_half_is_drawn_from_the_old_runs(project):
    upgrade_project(project.folder)
    ran = rules_run(project.snakemake("resnet", "transformer", *THEORY))
    assert not [rule for rule in ran if rule.startswith(("train_", "prepare", "download"))]
    for half, model, claims in (("resnet", "resnet", 3), ("transformer", "lm", 2)):
        assert {f"{half}_fig1", f"{half}_fig4", f"{half}_experiment_fits"} <= ran
        ids = read_frame(project.folder / f"results/tables/{half}_claims.csv")["id"]
        assert [name.split("_")[0] for name in ids] == [model] * claims
