"""What Snakemake would run, with no data, GPU or training environment."""

import re

import pandas as pd
import pytest
from miniature import Project, merged, shipped_config

from optsched.claims.experiments import not_run
from optsched.config.load import load_config
from optsched.errors import InputError
from optsched.files.results import provenance, write_json
from optsched.training.jobs import budget
from optsched.training.runs.sweep import Experiment


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


def planned(project, *arguments):
    output = project.snakemake("--dry-run", *arguments)
    return {rule: int(count) for rule, count in re.findall(r"^(\w+) +(\d+)$", output, re.M)}, output


def test_the_literal_profile_plans_everything_at_paper_scale(project):
    shown = project.snakemake("plan", "--config", "scale=paper")
    plan = pd.read_csv(project.folder / "results/tables/plan.csv").set_index("model")
    jobs, output = planned(project, "--profile", "slurm")
    assert {"everything", "build_training_environment", "fig1", "fig9"} <= set(jobs)
    assert [jobs["train_resnet"], jobs["train_lm"]] == plan["jobs"].tolist()
    assert "results/figures/fig2.png" in output and "results/runs/laptop" not in output
    assert [rule for rule in jobs if rule.startswith("preflight")] == ["preflight"]

    (total,) = pd.read_csv(project.folder / "results/tables/plan_totals.csv").itertuples()
    assert total.gpu_hours == pytest.approx(plan["job_hours"] @ [1, 3])
    assert total.disk_gb == pytest.approx(
        plan[["download_gb", "prepared_gb", "results_gb"]].to_numpy().sum()
    )
    assert f"In all: {total.gpu_hours:,.1f} GPU hours, {total.download_gb:,.1f} GB of down" in shown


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


@pytest.mark.parametrize(
    ("half", "model", "other"), [("resnet", "resnet", "lm"), ("transformer", "lm", "resnet")]
)
def test_one_half_needs_nothing_of_the_other(project, half, model, other):
    jobs, output = planned(project, half, "--profile", "slurm")
    assert {f"train_{model}", f"preflight_{half}", f"{half}_fig4"} <= set(jobs)
    assert not {f"train_{other}", "preflight"} & set(jobs)
    assert ("data/downloads/c4" in output) == (model == "lm")
    assert ("data/downloads/cifar5m" in output) == (model == "resnet")
    assert f"results/tables/{half}_claims.csv" in output


def test_a_preflight_that_is_due_again_hides_no_training(project):
    (project.folder / "results/schedules").mkdir(parents=True)
    (project.folder / "results/schedules/mine.csv").write_text("step,lr\n0,0.1\n")
    project.configure(training_python="python", cifar5m_dir="images")
    experiment = Experiment(load_config(project.config), "paper", "resnet")
    for made in (experiment.data.marker, budget.preflight_report(experiment)):
        (project.folder / made).parent.mkdir(parents=True)
        (project.folder / made).touch()
    targets = ["fig9", "results/runs/paper/resnet/mine/seed0/done"]
    jobs, _ = planned(project, *targets, "--profile", "slurm", "--forcerun", "preflight_resnet")
    assert {"preflight_resnet", "train_resnet", "train_resnet_schedule", "fig9"} <= set(jobs)
    assert "prepare_images" not in jobs


def transformer(**changes):
    return Experiment(load_config(merged(shipped_config(), changes)), "paper", "lm")


def test_a_measured_speed_sets_the_cost_until_the_hardware_changes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    experiment = transformer()
    (run,) = [r for r in experiment.runs if (r.family, r.steps) == ("cosine", 6000)][:1]
    assumed = budget.training_seconds(experiment, run)
    trial = {"width": run.recipe.width, "steps_per_second": 0.5, "host_megabytes": 40000}
    settings = {"settings": budget.speed_settings(experiment)}
    write_json(
        budget.preflight_report(experiment), provenance("preflight", settings, trials=[trial])
    )

    more_rates = transformer(experiments={"paper": {"lm": {"rates": [0.1, 0.2]}}})
    assert budget.training_seconds(more_rates, run) == 12000 != assumed
    assert budget.training_megabytes(experiment, run.recipe.parameters, 1) == 3 * 50000
    assert budget.plan([experiment])["speed"].tolist() == ["measured"]
    assert budget.training_seconds(transformer(cluster={"gpu_model": "h100"}), run) == assumed


def test_work_longer_than_the_limit_is_given_enough_jobs():
    experiment = transformer(cluster={"max_minutes": 240})
    assert budget.training_minutes(experiment, 10 * 3600, attempt=1) == 240
    assert [budget.allocations(experiment, hours * 3600) for hours in (1, 10)] == [1, 4]


@pytest.mark.parametrize("name", ["nvidia_a100-sxm4-80gb", "1g.10gb+me", "A100-PCIE-40GB", 3090])
def test_any_type_of_gpu_is_taken(name):
    assert transformer(cluster={"gpu_model": name}).config.cluster.gpu_model == str(name)


def test_a_whole_entry_of_sinfo_is_not_taken_for_a_type():
    with pytest.raises(InputError, match=r"cluster\.gpu_model: give the type alone"):
        transformer(cluster={"gpu_model": "gpu:a100:4(S:0-1)"})
