"""The shipped profile on real SLURM. Jobs are slow to start, so the tests share two campaigns."""

import json
import math
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from file_server import serve
from loopback_slurm import GPU, RESERVATION
from miniature import Project, logs, sources, tiny_sweeps, wait_for, write_c4, write_cifar

# The shipped profile, changed in nothing but how often it polls.
PROFILE = ["--profile", "slurm", "--slurm-init-seconds-before-status-checks", "1"]
SITE = {"account": "lab", "cpu_partition": "cpus", "gpu_partition": "gpus", "gpu_model": GPU}
SITE |= {"cpu_qos": "preparation", "gpu_qos": "training", "gpu_constraint": "fast&big"}
SITE |= {"gpu_reservation": RESERVATION}
# What each job's Python would see.
SITE["setup"] = [
    'echo "$SLURM_JOB_ID $CUDA_VISIBLE_DEVICES/${RAYON_NUM_THREADS-}/$OMP_NUM_THREADS" >> seen'
]
CONSTANT_TABLE = "results/experiments/paper/resnet_constant_points.csv"
TARGETS = ["fig9", "results/experiments/paper/lm_constant_points.csv"]
NUMBERS = "results/figures/fig9.csv"
LANGUAGE = "lm/constant_lr0.01_warmup3_T200"


def resnet_rates(*rates):
    return {"paper": {"resnet": {"rates": list(rates)}}}


@pytest.fixture(scope="module")
def settings(training_python, tmp_path_factory):
    served = tmp_path_factory.mktemp("served")
    write_cifar(served, per_part=8000, side=8)
    write_c4(served)
    sweeps = tiny_sweeps()
    # Long enough to be interrupted after the first checkpoint.
    sweeps["resnet"] |= {"horizons": [2000], "evaluate_every": 500, "checkpoint_every": 100}
    sweeps["resnet"] |= {"job_per": "run", "stack": 1}
    sweeps["lm"] |= {"horizons": [200], "evaluate_every": 100}
    with serve(served) as server:
        yield {
            "training_python": training_python,
            "use_cpu": True,
            "cluster": SITE,
            "experiments": {"paper": sweeps, "sources": sources(server)},
        }


def stopped_in_mid_training(slurm, project, model, run, beyond=0):
    """The SLURM job of this run, stopped once it has saved a checkpoint beyond a step."""
    job = slurm.running(f"train_{model}", run)
    wait_for(lambda: last_checkpoint(project, model, run) > beyond, seconds=900)
    slurm("scancel", "--signal=STOP", job)
    return job


def last_checkpoint(project, model, run):
    saved = project.folder.glob(f"results/runs/paper/{model}_*/{run}*/step*.npz")
    return max((int(path.stem[4:]) for path in saved), default=0)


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
    """Build two figures and a table, through a cancel, a requeue, a time-out and a preemption."""
    project = Project(tmp_path_factory.mktemp("on cluster"), **settings)

    def cancel_then_requeue():
        cancelled = stopped_in_mid_training(slurm, project, "resnet", "polynomial")
        reached = last_checkpoint(project, "resnet", "polynomial")
        slurm("scancel", cancelled)
        wait_for(lambda: cancelled not in slurm.queued(), pause=0.3)
        retry = stopped_in_mid_training(slurm, project, "resnet", "polynomial", reached + 100)
        slurm("scontrol", "requeue", retry)

    def time_out():
        job = stopped_in_mid_training(slurm, project, "resnet", "constant")
        slurm("scontrol", "update", f"JobId={job}", "EndTime=now+2seconds")

    def preempt():
        stopped_in_mid_training(slurm, project, "lm", "constant")  # It holds all of the GPUs.
        slurm("sbatch", "-p", "urgent", "--gpus=1", "--mem=10", "-o", "/dev/null", "--wrap=true")

    before = slurm.last_id()
    snakemake = project.start(*TARGETS, "fig5", "preflight", *PROFILE, "--config", "use_cpu=true")
    with ThreadPoolExecutor() as pool:
        interruptions = [pool.submit(each) for each in (cancel_then_requeue, time_out, preempt)]
        output = project.finish(snakemake)
    for interruption in interruptions:
        interruption.result()
    seen = (project.folder / "seen").read_text().splitlines()
    return SimpleNamespace(
        project=project,
        output=output,
        jobs=slurm.jobs(after=before),
        events=project.events(),
        runs=project.runs(),
        seen=dict(line.split(" ") for line in seen),
    )


def of_rule(jobs, rule, word=""):
    return [j for j in jobs if j["Comment"].startswith(f"rule_{rule}") and word in j["Comment"]]


def states(jobs):
    return [job["State"] for job in jobs]


def minutes(job):
    """As it was submitted: one job's limit is then cut short."""
    return int(re.search(r" -t (\d+)", job["SubmitLine"])[1])


def megabytes(job):
    return round(float(job["ReqMem"][:-1]) * {"M": 1, "G": 1024}[job["ReqMem"][-1]])


def gpus(job):
    return re.findall(rf"gres/gpu:{GPU}=(\d+)", job["AllocTRES"])


def test_only_checks_preparation_training_and_studies_are_submitted(campaign):
    rules = {job["Comment"].split("_wildcards")[0] for job in campaign.jobs}
    submitted = ("prepare_images", "prepare_tokens", "train_resnet", "train_lm", "run_study")
    assert rules == {f"rule_{name}" for name in ("preflight", *submitted)}
    assert {job["Account"] for job in campaign.jobs} == {"lab"}


def test_the_preflight_ends_before_anything_else_starts(campaign):
    before, _, after = campaign.output.partition("The preflight passed")
    assert re.findall(r"rule (\w+):", before) == ["preflight"] and "rule download:" in after
    assert "3 processes agree on a sum" in before and "a lock that Snakemake holds" in before


def test_time_requests_follow_the_measured_speed(campaign):
    report = json.loads((campaign.project.folder / "results/preflight/paper/lm.json").read_text())
    (trial,) = report["trials"]
    assert f"{trial['steps_per_second']:,.1f} steps a second" in campaign.output
    first = of_rule(campaign.jobs, "train_lm")[0]
    assert minutes(first) == math.ceil(10 + 1.5 * 200 / trial["steps_per_second"] / 60)


ON_CPUS = ("cpus", "preparation", "", "")
ON_GPUS = ("gpus", "training", "fast&big", RESERVATION)


@pytest.mark.parametrize(
    ("rule", "place", "gpu_count", "cpus"),
    [
        ("prepare_images", ON_CPUS, [], "1"),
        ("prepare_tokens", ON_CPUS, [], "16"),
        ("run_study", ON_CPUS, [], "1"),
        ("preflight", ON_GPUS, ["3"], "6"),
        ("train_resnet", ON_GPUS, ["1"], "2"),
        ("train_lm", ON_GPUS, ["3"], "6"),
    ],
)
def test_jobs_get_the_sites_settings_and_their_hardware(campaign, rule, place, gpu_count, cpus):
    for job in of_rule(campaign.jobs, rule):
        assert (job["Partition"], job["QOS"], job["Constraints"], job["Reservation"]) == place
        assert (gpus(job), job["AllocCPUS"], job["NNodes"]) == (gpu_count, cpus, "1")


def test_the_setup_runs_in_each_job_which_uses_all_that_it_asked_for(campaign):
    (tokenising,) = of_rule(campaign.jobs, "prepare_tokens")
    assert campaign.seen[tokenising["JobID"]] == "/16/16"
    assert campaign.seen[of_rule(campaign.jobs, "train_lm")[0]["JobID"]].startswith("0,1,2/")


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
    assert by_slurm_id == {job["JobID"]: (minutes(job), megabytes(job)) for job in campaign.jobs}


@pytest.mark.parametrize(
    ("rule", "run", "ending"),
    [
        ("train_resnet", "polynomial", "CANCELLED by 0"),
        ("train_resnet", "constant", "TIMEOUT"),
        ("train_lm", "constant", "PREEMPTED"),
    ],
)
def test_an_interrupted_job_is_retried_with_more_time_and_memory(campaign, rule, run, ending):
    first, second = of_rule(campaign.jobs, rule, run)
    assert states([first, second]) == [ending, "COMPLETED"]
    assert minutes(second) > minutes(first) and megabytes(second) > megabytes(first)
    said = rf"SLURM job {first['JobID']} \({rule} \S+\) ended as {ending.split()[0]}\."
    assert re.search(said, campaign.output)


@pytest.mark.parametrize(
    ("run", "starts"),
    [("resnet/polynomial1_lr0.1_T2000", 3), ("resnet/constant_lr0.1_T2000", 2), (LANGUAGE, 2)],
)
def test_interrupted_runs_resume_from_their_checkpoints(campaign, run, starts):
    steps = [
        int(step) for step in re.findall(r"Starting .* at step (\d+) of", campaign.events[run])
    ]
    assert len(steps) == starts and steps[0] == 0 and steps == sorted(set(steps))


def test_a_three_gpu_job_starts_once_with_three_ranks(campaign):
    assert re.findall(r"Starting .* with (\d+) processes", campaign.events[LANGUAGE]) == ["3", "3"]
    # Copies of the job would not start the run again, but would wait for its lock.
    (log,) = campaign.project.folder.glob("results/logs/paper/train/lm_*.log")
    assert "Waiting" not in log.read_text() and log.read_text().count("Finished") == 1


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
    """Add three rates, ask for GPUs by --gres, kill Snakemake, and start again.

    By then 0.03 has finished unwatched, 0.02 is still training, and 0.04 can never succeed.
    """
    project = campaign.project
    project.configure(
        experiments=resnet_rates(0.1, 0.02, 0.03, 0.04), cluster={"gpu_option": "gres"}
    )
    (runs,) = project.runs("resnet_*")
    slow, unwatched, broken = (runs / f"constant_lr{rate}_T2000" for rate in (0.02, 0.03, 0.04))
    broken.mkdir()
    (broken / "step100.npz").write_text("damaged")

    snakemake = project.start(*PROFILE, CONSTANT_TABLE)
    slurm.running("lr0.03")
    orphan = slurm.running("lr0.02")
    snakemake.kill()
    snakemake.wait()
    killed = (project.folder / "snakemake.out").read_text()
    wait_for(lambda: any(slow.glob("step*.npz")))
    slurm("scancel", "--signal=STOP", orphan)
    wait_for(lambda: any(project.folder.glob("results/runs/paper/jobs/*lr0.03*.done")))
    before = slurm.last_id()

    locked = project.snakemake(*PROFILE, CONSTANT_TABLE, succeeds=False)
    project.snakemake("--profile", "slurm", "--unlock")
    snakemake = project.start(*PROFILE, CONSTANT_TABLE)
    log = project.folder / f"results/logs/paper/train/{runs.name}.{slow.name}.log"
    wait_for(lambda: "Waiting for another job" in read_if_there(log))
    slurm("scancel", "--signal=CONT", orphan)
    output = project.finish(snakemake, succeeds=False)
    jobs = slurm.jobs(after=before)
    return SimpleNamespace(
        project=project,
        killed=killed,
        locked=locked,
        output=output,
        jobs=jobs,
        slow=slow,
        unwatched=unwatched,
    )


def read_if_there(path):
    try:
        return path.read_text()
    except FileNotFoundError:
        return ""


def test_starting_again_loses_no_finished_run(campaign, restart):
    assert "--unlock" in restart.locked
    assert {re.search(r"lr([\d.]+)", job["Comment"])[1] for job in restart.jobs} == {"0.02", "0.04"}
    # The preflight ran again, for the ResNet alone, and that repeated nothing else.
    assert set(re.findall(r"rule (\w+):", restart.killed)) == {"preflight_resnet", "train_resnet"}
    assert campaign.events.items() <= restart.project.events().items()
    assert (restart.unwatched / "result.json").exists()


def test_two_jobs_never_write_one_run(restart, local):
    events = (restart.slow / "events.log").read_text()
    assert (events.count("Starting"), events.count("Finished")) == (1, 1)
    assert logs(restart.slow) == logs(
        local().folder / restart.slow.relative_to(restart.project.folder)
    )


def test_a_run_that_fails_for_good_stops_no_other_and_names_its_log(restart):
    assert states(of_rule(restart.jobs, "train_resnet", "lr0.04")) == ["FAILED"] * 3
    assert states(of_rule(restart.jobs, "train_resnet", "lr0.02")) == ["COMPLETED"]
    (log,) = set(re.findall(r"log: (\S+\.log),? .*check log file", restart.output))
    assert "Cannot read the checkpoint" in (restart.project.folder / log).read_text()


def test_a_site_that_takes_only_gres_is_never_asked_for_gpus(slurm, restart):
    (job,) = of_rule(restart.jobs, "train_resnet", "lr0.02")
    assert f"--gres=gpu:{GPU}:1" in job["SubmitLine"] and gpus(job) == ["1"]
    lines = slurm("sacct", "-P", "-n", "-j", job["JobID"], "-o", "SubmitLine")
    assert "srun" in lines and "--gpus" not in lines
    assert re.search(rf"^{job['JobID']} \d/", (restart.project.folder / "seen").read_text(), re.M)


def test_a_failed_preflight_is_the_only_job_and_says_what_to_change(slurm, settings, tmp_path):
    old_driver = tmp_path / "bin/nvidia-smi"
    old_driver.parent.mkdir()
    old_driver.write_text("#!/bin/sh\necho 535.104.05\n")
    old_driver.chmod(0o755)
    site = SITE | {"setup": [f'export PATH="{old_driver.parent}:$PATH" CUDA_VISIBLE_DEVICES=']}
    project = Project(tmp_path, **settings | {"use_cpu": False, "cluster": site})
    before = slurm.last_id()
    output = project.snakemake(*PROFILE, succeeds=False)
    (job,) = slurm.jobs(after=before)
    assert (job["Comment"], job["State"]) == ("rule_preflight", "FAILED")
    assert "needs driver 580 or later" in output and "set `torch_build: cu126`" in output
    assert not list(tmp_path.glob("data/*"))
