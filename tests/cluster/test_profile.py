"""The shipped profile on real SLURM. Jobs are slow to start, so the tests share two campaigns."""

import os
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest
from file_server import serve
from miniature import Project, logs, sources, tiny_sweeps, wait_for, write_c4, write_cifar

# This cluster has no accounting database, and its jobs take seconds.
PROFILE = ["--profile", "slurm", "--slurm-status-command", "squeue"]
PROFILE += [
    "--slurm-init-seconds-before-status-checks",
    "1",
    "--seconds-between-status-checks",
    "1",
]
CONSTANT_TABLE = "results/experiments/paper/resnet_constant_points.csv"
TARGETS = ["fig9", "results/experiments/paper/lm_constant_points.csv"]
NUMBERS = "results/figures/fig9.csv"
LANGUAGE = "lm/constant_lr0.01_warmup3_T200"


def resnet_rates(*rates):
    return {"paper": {"resnet": {"rates": list(rates)}}}


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    served = tmp_path_factory.mktemp("served")
    write_cifar(served, per_part=8000, side=8)
    write_c4(served)
    sweeps = tiny_sweeps()
    # Long enough to be interrupted after the first checkpoint.
    sweeps["resnet"] |= {"horizons": [2000], "evaluate_every": 500, "checkpoint_every": 100}
    sweeps["lm"] |= {"horizons": [200], "evaluate_every": 100}
    with serve(served) as server:
        yield {
            "training_python": str(Path(os.environ["OPTSCHED_TRAINING_PYTHON"]).absolute()),
            "use_cpu": True,
            "cluster": {"account": "lab", "cpu_partition": "cpus", "gpu_partition": "gpus"},
            "experiments": {"paper": sweeps, "sources": sources(server)},
        }


def in_mid_training(slurm, project, model, run):
    """The SLURM job of this run, once it has saved a checkpoint."""
    job = slurm.running(f"train_{model}", run)
    wait_for(lambda: any(project.folder.glob(f"results/runs/paper/{model}_*/{run}*/step*.npz")))
    return job


@pytest.fixture(scope="module")
def local(settings, tmp_path_factory):
    """The same runs, and one more, with no scheduler and no interruption. It runs meanwhile."""
    project = Project(tmp_path_factory.mktemp("local"), **settings, scale="paper")

    def build():
        project.snakemake(*TARGETS, "--cores", "1")
        project.numbers = (project.folder / NUMBERS).read_text()
        project.configure(experiments=resnet_rates(0.1, 0.02))
        project.snakemake(CONSTANT_TABLE)
        return project

    with ThreadPoolExecutor() as pool:
        yield pool.submit(build).result


@pytest.fixture(scope="module")
def campaign(slurm, settings, local, tmp_path_factory):
    """Build two figures and a table, cancelling a ResNet job and requeuing a language job."""
    project = Project(tmp_path_factory.mktemp("on cluster"), **settings)

    def interrupt(model, run, *command):
        job = in_mid_training(slurm, project, model, run)
        slurm(*command, job)
        return job

    snakemake = project.start(*TARGETS, "fig5", *PROFILE, "--config", "use_cpu=true")
    with ThreadPoolExecutor() as pool:
        cancelled = pool.submit(interrupt, "resnet", "polynomial", "scancel")
        requeued = pool.submit(interrupt, "lm", "constant", "scontrol", "requeue")
        output = project.finish(snakemake)
    return SimpleNamespace(
        project=project,
        output=output,
        jobs=slurm.jobs(),
        events=project.events(),
        runs=project.runs(),
        cancelled=cancelled.result(),
        requeued=requeued.result(),
    )


def of_rule(jobs, rule):
    return [job for job in jobs if job["Comment"].startswith(f"rule_{rule}")]


def minutes(job):
    hours, whole_minutes, _ = job["TimeLimit"].split(":")
    return 60 * int(hours) + int(whole_minutes)


def megabytes(job):
    return int(job["MinMemoryNode"][:-1]) * {"M": 1, "G": 1024}[job["MinMemoryNode"][-1]]


def test_only_preparation_training_and_studies_are_submitted(campaign):
    rules = {job["Comment"].split("_wildcards")[0] for job in campaign.jobs}
    submitted = ("prepare_images", "prepare_tokens", "train_resnet", "train_lm", "run_study")
    assert rules == {f"rule_{name}" for name in submitted}
    assert {job["Account"] for job in campaign.jobs} == {"lab"}


@pytest.mark.parametrize(
    ("rule", "partition", "gpus", "cpus"),
    [
        ("prepare_images", "cpus", None, "1"),
        ("prepare_tokens", "cpus", None, "16"),
        ("run_study", "cpus", None, "1"),
        ("train_resnet", "gpus", "gres:gpu:a100:1", "2"),
        ("train_lm", "gpus", "gres:gpu:a100:3", "6"),
    ],
)
def test_jobs_get_their_hardware_in_one_task(campaign, rule, partition, gpus, cpus):
    fields = ("Partition", "TresPerJob", "NumCPUs", "NumNodes", "NumTasks")
    found = {tuple(job.get(field) for field in fields) for job in of_rule(campaign.jobs, rule)}
    assert found == {(partition, gpus, cpus, "1", "1")}


def test_jobs_get_the_time_and_memory_that_their_rules_asked_for(campaign):
    # Snakemake prints each request, and later the number that SLURM gave that job.
    request = r"^    jobid: (\d+)\n(?:    .*\n)*?    resources: (.*)"
    asked, by_slurm_id = {}, {}
    pattern = rf"{request}|^Job (\d+) has been submitted with SLURM jobid (\d+)"
    for job, resources, submitted, slurm_id in re.findall(pattern, campaign.output, re.M):
        if job:
            asked[job] = dict(item.split("=") for item in resources.split(", "))
        else:
            by_slurm_id[slurm_id] = (
                int(asked[submitted]["runtime"]),
                int(asked[submitted]["mem_mb"]),
            )
    assert by_slurm_id == {job["JobId"]: (minutes(job), megabytes(job)) for job in campaign.jobs}


def test_a_three_gpu_job_starts_once_with_three_ranks_and_once_more_when_requeued(campaign):
    (job,) = of_rule(campaign.jobs, "train_lm")
    assert (job["JobId"], job["Restarts"]) == (campaign.requeued, "1")
    assert re.findall(r"Starting .* with (\d+) processes", campaign.events[LANGUAGE]) == ["3", "3"]
    # Copies of the job would not start the run again, but would wait for its lock.
    (log,) = campaign.project.folder.glob("results/logs/paper/train/lm_*.log")
    assert "Waiting" not in log.read_text() and log.read_text().count("Finished") == 1


def test_a_cancelled_job_is_retried_with_more_time_and_memory(campaign):
    first, second = (job for job in campaign.jobs if "polynomial" in job["Comment"])
    assert (first["JobId"], first["JobState"]) == (campaign.cancelled, "CANCELLED")
    assert minutes(second) > minutes(first) and megabytes(second) > megabytes(first)


@pytest.mark.parametrize("run", ["resnet/polynomial1_lr0.1_T2000", LANGUAGE])
def test_interrupted_runs_resume_from_their_checkpoints(campaign, run):
    starts = re.findall(r"Starting .* at step (\d+) of (\d+)", campaign.events[run])
    (first, _), (second, steps) = starts
    assert int(first) == 0 < int(second) < int(steps)


def test_results_equal_a_local_runs(campaign, local):
    assert len(campaign.runs) == 4
    for run in campaign.runs:
        assert logs(run) == logs(local().folder / run.relative_to(campaign.project.folder))
    assert (campaign.project.folder / NUMBERS).read_text() == local().numbers


def test_a_laptop_redraws_from_copied_results(campaign, settings, tmp_path):
    laptop = Project(tmp_path, **settings | {"training_python": None, "use_cpu": False})
    # As the documented rsync does; new copies also have new times.
    shutil.copytree(
        campaign.project.folder / "results/runs",
        tmp_path / "results/runs",
        ignore=shutil.ignore_patterns("*.npz"),
        copy_function=shutil.copyfile,
    )
    output = laptop.snakemake("fig9", "--config", "scale=paper")
    assert set(re.findall(r"rule (\w+):", output)) == {"collect_sweep", "fig9"}
    assert (tmp_path / NUMBERS).read_text() == (campaign.project.folder / NUMBERS).read_text()


@pytest.fixture(scope="module")
def restart(slurm, campaign):
    """Add three rates, kill Snakemake, and start again.

    By then 0.03 has finished unwatched, 0.02 is still training, and 0.04 can never succeed.
    """
    project = campaign.project
    project.configure(experiments=resnet_rates(0.1, 0.02, 0.03, 0.04))
    (runs,) = project.runs("resnet_*")
    slow, unwatched, broken = (runs / f"constant_lr{rate}_T2000" for rate in (0.02, 0.03, 0.04))
    broken.mkdir()
    (broken / "step100.npz").write_text("damaged")

    snakemake = project.start(*PROFILE, CONSTANT_TABLE)
    slurm.running("lr0.03")
    orphan = slurm.running("lr0.02")
    snakemake.kill()
    snakemake.wait()
    wait_for(lambda: any(slow.glob("step*.npz")))
    slurm("scancel", "--signal=STOP", orphan)
    wait_for(lambda: any(project.folder.glob("results/runs/paper/jobs/*lr0.03*.done")))
    before = int(slurm.jobs()[-1]["JobId"])

    locked = project.snakemake(*PROFILE, CONSTANT_TABLE, succeeds=False)
    project.snakemake("--profile", "slurm", "--unlock")
    snakemake = project.start(*PROFILE, CONSTANT_TABLE)
    log = project.folder / f"results/logs/paper/train/{runs.name}.{slow.name}.log"
    wait_for(lambda: "Waiting for another job" in read_if_there(log))
    slurm("scancel", "--signal=CONT", orphan)
    output = project.finish(snakemake, succeeds=False)
    jobs = [job for job in slurm.jobs() if int(job["JobId"]) > before]
    return SimpleNamespace(
        project=project, locked=locked, output=output, jobs=jobs, slow=slow, unwatched=unwatched
    )


def read_if_there(path):
    try:
        return path.read_text()
    except FileNotFoundError:
        return ""


def test_starting_again_loses_no_finished_run(campaign, restart):
    assert "--unlock" in restart.locked
    assert {re.search(r"lr([\d.]+)", job["Comment"])[1] for job in restart.jobs} == {"0.02", "0.04"}
    assert campaign.events.items() <= restart.project.events().items()
    assert (restart.unwatched / "result.json").exists()


def test_two_jobs_never_write_one_run(restart, local):
    events = (restart.slow / "events.log").read_text()
    assert (events.count("Starting"), events.count("Finished")) == (1, 1)
    assert logs(restart.slow) == logs(
        local().folder / restart.slow.relative_to(restart.project.folder)
    )


def test_a_run_that_fails_for_good_stops_no_other_and_names_its_log(restart):
    states = [job["JobState"] for job in restart.jobs if "lr0.04" in job["Comment"]]
    assert states == ["FAILED"] * 3
    assert [job["JobState"] for job in restart.jobs if "lr0.02" in job["Comment"]] == ["COMPLETED"]
    (log,) = set(re.findall(r"log: (\S+\.log),? .*check log file", restart.output))
    assert "Cannot read the checkpoint" in (restart.project.folder / log).read_text()
