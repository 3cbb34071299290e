"""Sites that route jobs and set limits, on real SLURM, which only SLURM_CONF leads to."""

import os
import re
import shlex
import subprocess
from types import SimpleNamespace

import mock_slurm
import pytest
from miniature import Project, wait_for

from optsched.cluster import gate, limits, queries
from optsched.errors import InputError

PROFILE = ["--profile", "slurm", "--slurm-init-seconds-before-status-checks", "1"]
TOKEN = "hf_MadeUpForThisTest"
RULES = """
rule on_gpus:
    output: "on{gpus}"
    resources: gpu=lambda wildcards: int(wildcards.gpus), runtime=5
    shell: "touch {output}"

rule measured:
    input: "on2"
    output: "measured"
    resources:
        runtime=lambda wildcards: 100 if Path("on2").exists() else 20,
        slurm_partition="brief",
    shell: "touch {output}"
"""
# The rules are added before the site's settings are given to every rule.
LAST_INCLUDE = 'include: "workflow/rules/cluster.smk"'


def project_with_rules(folder):
    project, snakefile = Project(folder), folder / "Snakefile"
    snakefile.write_text(snakefile.read_text().replace(LAST_INCLUDE, RULES + LAST_INCLUDE))
    return project


@pytest.fixture(scope="module")
def routed(slurm, tmp_path_factory):
    """No site setting at all, from a Snakemake that is itself in a job, and says all it can."""
    project, before = project_with_rules(tmp_path_factory.mktemp("routed")), slurm.last_id()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_JOB_ID", str(before))
        patch.setenv("HF_TOKEN", TOKEN)
        output = project.snakemake(
            "measured", *PROFILE, "--verbose", "--slurm-keep-successful-logs"
        )
    jobs = slurm.jobs(after=before)
    earlier = ",".join(map(str, range(before + 1, int(jobs[0]["JobID"]))))
    checks = slurm("sacct", "-X", "-P", "-n", "-j", earlier, "-o", "SubmitLine").splitlines()
    return SimpleNamespace(folder=project.folder, output=output, jobs=jobs, checks=checks)


def test_a_job_that_names_no_partition_goes_where_the_site_sends_it(routed):
    job = routed.jobs[0]
    assert (job["Partition"], job["QOS"], job["State"]) == ("gpus", "routed", "COMPLETED")


def test_the_request_that_is_checked_is_the_one_that_is_submitted(routed):
    def request(line):
        return re.search(r"--comment (?:rule_\S+)?(.*?) (--hold )?--wrap", line)[1].split()

    assert request(routed.jobs[0]["SubmitLine"]) in [request(line) for line in routed.checks]
    assert "--gpus=2" in request(routed.jobs[0]["SubmitLine"])


def test_a_time_that_grows_after_the_check_is_held_to_the_sites_limit(routed):
    assert [routed.jobs[1][field] for field in ("TimelimitRaw", "State")] == ["30", "COMPLETED"]
    assert "Jobs of measured get the site's limit, 30 minutes." in routed.output


def test_no_log_holds_the_users_token(routed):
    logs = [path.read_text() for path in routed.folder.rglob("*.log")]
    assert sum("The call for this job is: srun" in log for log in logs) >= 2
    assert not any(TOKEN in text for text in [routed.output, *logs])


def test_the_transformer_under_a_cap_of_two_gpus_is_refused_before_anything_is_installed(
    slurm, tmp_path
):
    output = Project(tmp_path).snakemake("transformer", *PROFILE, succeeds=False)
    assert "It asks for 3 GPUs, and the QoS routed allows 2 (MaxTRESPerUser). Lower" in output
    assert "after shutdown" not in output
    assert "has been submitted" not in output and not (tmp_path / ".venv-training").exists()
    assert not slurm.queued(states="PENDING")


def test_in_the_queue_a_job_over_a_cap_is_told_from_one_that_waits_its_turn(slurm, tmp_path):
    options = ["--parsable", "--gpus=2", "--mem=10", "--output=/dev/null"]
    ahead = slurm("sbatch", *options, "--wrap=sleep 900").strip()
    wait_for(lambda: ahead in slurm.queued(), pause=0.3)
    project = project_with_rules(tmp_path)
    # Without hooks there is no gate, as for a cap that is lowered in the middle of a sweep.
    snakemake = project.start("on1", "on3", *PROFILE, "--no-hooks", "--retries", "0")
    try:
        events = ("(on_gpus 3) was cancelled", "(on_gpus 1) is PENDING (QOSMaxGRESPerUser). Wait")
        said = tmp_path / "snakemake.out"
        wait_for(lambda: all(event in said.read_text() for event in events), pause=0.3)
        wait_for(lambda: not slurm.queued("wildcards_3", states="PENDING"), pause=0.3)
        assert slurm.queued("wildcards_1", states="PENDING")
    finally:
        snakemake.terminate()
        output = project.finish(snakemake, succeeds=False)
        slurm("scancel", ahead)
    assert "It asks for 3 GPUs, and the QoS routed allows 2" in output


def check(options, rule="train_lm"):
    """The gate's verdict on a request: the minutes that it allows, or its refusal."""
    job = SimpleNamespace(name=rule, resources={"allocations": rule == "train_lm"})
    sbatch = "sbatch --parsable --output=/dev/null --mem=100 -t 10"
    executor = SimpleNamespace(
        run_uuid="test",
        shutdown=lambda: None,
        request=lambda job, name: f"{sbatch} --job-name={name} {options}",
    )
    try:
        return gate._check(job, executor)
    except InputError as error:
        return str(error)


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ("-p gpus --gpus=a100:3", "No node of the partition has all that the job asks for"),
        ("-c 100", "No node of the partition has all that the job asks for"),
        ("-p cpu", "Set cluster.gpu_partition and cluster.cpu_partition"),
        ("-A nobody", "Set cluster.account"),
        ("-q nothing", "Correct cluster.gpu_qos"),
        ("-C nothing", "Set cluster.gpu_constraint"),
        ("--reservation=nothing", "Correct cluster.gpu_reservation"),
        ("-p members", "This partition is for the institute's members"),
        (
            "-p brief -t 31",
            "the partition brief allows 30 (MaxTime). Set cluster.max_minutes to 30",
        ),
        ("-q strict -t 31", "Set cluster.max_minutes"),
        ("-q strict --gpus=3", "Lower the experiment's gpus"),
        ("-q strict -c 16", "Lower cluster.cpus_per_gpu or cluster.tokenizer_cpus"),
        ("-q strict --mem=21G", "--set-resources train_lm:mem_mb"),
    ],
)
def test_each_refusal_gets_its_own_remedy(slurm, options, advice):
    said = check(options)
    assert advice in said and ("max_minutes" in said) == ("max_minutes" in advice)
    assert not slurm.queued(states="PENDING")


def test_a_partition_from_the_environment_is_checked(slurm, monkeypatch):
    monkeypatch.setenv("SBATCH_PARTITION", "brief")
    assert check("") == 30
    # max_minutes has no say in a study's time.
    assert "`--set-resources run_study:runtime=30`" in check("-t 60", "run_study")


def test_what_will_pass_stops_nothing(slurm):
    assert check("-q full") == float("inf")
    (node,) = slurm("sinfo", "-h", "-o", "%N").split()
    for what, down, up in (
        ("partition=brief", ["state=down"], "state=up"),
        (f"nodename={node}", ["state=drain", "reason=maintenance"], "state=resume"),
    ):
        slurm("scontrol", "update", what, *down)
        try:
            assert check("-p brief") == 30
        finally:
            slurm("scontrol", "update", what, up)


def test_the_mock_refuses_in_slurms_words(slurm):
    done = subprocess.run(["sbatch", "-q", "full", "--wrap=true"], capture_output=True, text=True)
    assert done.stderr.strip() == mock_slurm.QUEUE_FULL


# Requests that SLURM accepts, and the limit that then keeps each from starting.
QUEUED = {
    "--gpus=2": None,
    "--gpus=3": "MaxTRESPerUser",
    "--gres=gpu:3": "MaxTRESPerUser",
    "-q pooled --gpus=3": "GrpTRES",
    "-q pooled --mem=20480": None,
    "-q pooled --mem=20481": "GrpTRES",
    "-q gpus_only": "MinTRES",
    "-q gpus_only --gpus=1": None,
    "-q short -t 30": None,
    "-q short -t 31": "MaxWall",
    "-q long -t 2-0": None,
    "-q long -t 2-0:1": "MaxWall",
    "-p brief,cpus -t 60": None,
    "-p brief -q long -t 60": "MaxTime",
    "-p brief -q generous -t 60": None,
    "-p governed -q long -t 60": "MaxWall",
    "-p governed -q generous -t 60": None,
    "-A course -t 60": "MaxWall",
    "-A course -q long -t 60": None,
    "-A course -p gpus --gpus=3": "GrpTRES",
    "-A course -q generous --gpus=3": None,
}


def test_the_limits_as_read_foretell_which_jobs_slurm_starts(slurm):
    sbatch = [
        "sbatch",
        "--parsable",
        "--hold",
        "-J",
        "limits",
        "-o",
        os.devnull,
        "--mem=100",
        "-t1",
    ]
    jobs = {each: slurm(*sbatch, *shlex.split(each), "--wrap=true").strip() for each in QUEUED}
    broken = {
        each: limits.first_broken(limits.limits_of("limits", job, None))
        for each, job in jobs.items()
    }
    assert {each: limit and limit.setting for each, limit in broken.items()} == QUEUED
    assert limits.limits_of("another's job", jobs["--gpus=3"], None) == []

    def waiting():
        found = queries.queued("limits", everywhere=False)
        return {job: status.reason for job, status in found.items() if status.state != "COMPLETED"}

    slurm("scontrol", "release", ",".join(jobs.values()))
    hopeless = {jobs[each] for each, setting in QUEUED.items() if setting}
    try:
        wait_for(lambda: waiting().keys() <= hopeless, pause=0.3)
        assert waiting().keys() == hopeless
        wait_for(lambda: all(re.search("QOS|Assoc|Part", r) for r in waiting().values()), pause=0.3)
    finally:
        slurm("scancel", "--name=limits")
