"""What Snakemake would run, with no data, GPU or training environment."""

import re

import pandas as pd
import pytest
from miniature import Project

from optsched.claims.experiments import not_run


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


def planned(project, *arguments):
    output = project.snakemake("--dry-run", *arguments)
    return {rule: int(count) for rule, count in re.findall(r"^(\w+) +(\d+)$", output, re.M)}, output


def test_the_literal_profile_plans_everything_at_paper_scale(project):
    project.snakemake("plan", "--config", "scale=paper")
    plan = pd.read_csv(project.folder / "results/tables/plan.csv").set_index("model")
    jobs, output = planned(project, "--profile", "slurm")
    assert {"everything", "build_training_environment", "fig1", "fig9"} <= set(jobs)
    assert [jobs["train_resnet"], jobs["train_lm"]] == plan["jobs"].tolist()
    assert "results/figures/fig2.png" in output and "results/runs/laptop" not in output


def test_config_and_targets_work_under_the_profile(project):
    arguments = ["fig9", "--profile", "slurm", "--config"]
    jobs, output = planned(project, *arguments, "cifar5m_dir=/data/cifar 5m")
    assert "runs/paper" in output and not {"download", "train_lm", "everything"} & set(jobs)
    assert "runs/paper" not in planned(project, *arguments, "scale=laptop")[1]


def test_plain_snakemake_reads_the_experiments_claims_but_never_trains(project):
    rows = project.folder / "results/experiments/laptop/claims_latest.csv"
    rows.parent.mkdir(parents=True)
    pd.DataFrame(not_run()).to_csv(rows, index=False)
    jobs, output = planned(project)
    assert "claims_latest.csv" in output
    assert not any(rule.startswith(("train", "download", "prepare", "build")) for rule in jobs)
    jobs, output = planned(project, "experiments")
    assert {"train_resnet", "train_lm", "fit_experiments", "claims"} <= set(jobs)
    assert "runs/laptop" in output and "claims_latest.csv" not in output


def test_the_environment_is_built_on_first_need_and_a_missing_package_is_named(project):
    (project.folder / "envs/training.txt").write_text("# Nothing, to keep this test quick.\n")
    project.configure(fashion_mnist_dir="images")
    output = project.snakemake("prepare_images", succeeds=False)
    assert ".venv-training/bin/python has no numpy" in output
    assert (project.folder / ".venv-training/ready").exists()
