"""Every state that SLURM documents, acted out by mock commands under the shipped profile."""

import os
import re
import signal
import time
from types import SimpleNamespace

import mock_slurm
import psutil
import pytest
from miniature import Project, wait_for

from optsched.cluster.remedies import remedy
from optsched.cluster.states import Outcome, Status, judge

PROFILE = ["--profile", "slurm", "--slurm-init-seconds-before-status-checks", "1"]
RULES = """
rule probe:
    output: "out/{case}"
    log: "logs/{case}.log"
    threads: 48
    resources:
        allocations=lambda wildcards: 5 if wildcards.case == "long" else 1,
    shell: "touch {output}"

rule on_login_node:
    output: "never"
    localrule: True
    shell: "echo $$ > pid.new && mv pid.new pid && exec sleep 600"
"""
# The job state codes of squeue(1) and sacct(1), and the flags of later releases.
ENDED = ["BOOT_FAIL", "CANCELLED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY"]
ENDED += ["PREEMPTED", "TIMEOUT", "LAUNCH_FAILED", "RECONFIG_FAIL"]
STUCK = ["REQUEUE_HOLD", "RESV_DEL_HOLD", "SPECIAL_EXIT", "REVOKED", "GONE"]
STUCK += ["PENDING:PartitionTimeLimit", "PENDING:launch failed requeued held"]
PASSING = ["COMPLETING", "CONFIGURING", "PENDING", "REQUEUED", "REQUEUE_FED", "RESIZING"]
PASSING += ["RUNNING", "SIGNALING", "STAGE_OUT", "STOPPED", "SUSPENDED", "POWER_UP_NODE"]
PASSING += ["UPDATE_DB", "PENDING:JobHeldUser", "PENDING:QOSMaxJobsPerUserLimit", "OF_TOMORROW"]
PASSING += ["PENDING:QOSMaxGRESPerUser"]
SITES = {
    "squeue alone": {"accounting": False},
    "sacct, with a short MinJobAge": {"remembers": False, "outage": 2},
    "no accounting, and a short MinJobAge": {"accounting": False, "remembers": False},
}


def case(state):
    return re.sub(r"\W", "_", state)


def mocked(folder, patch, script, **site):
    project = Project(folder)
    with (folder / "Snakefile").open("a") as snakefile:
        snakefile.write(RULES)
    mock_slurm.install(folder / "bin", script, **site)
    patch.setenv("PATH", f"{folder / 'bin'}:{os.environ['PATH']}")
    return project


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    """At each site, one workflow with a job for each state. They mostly wait, so they overlap."""
    script = {case(state): [["RUNNING", state]] for state in ENDED + STUCK}
    script |= {case(state): [[state] * 6 + ["COMPLETED"]] for state in PASSING}
    script |= {"hopeless": [["PREEMPTED"], ["CANCELLED"], ["NODE_FAIL"]], "long": [["TIMEOUT"]] * 4}
    script |= {"lingering": [["COMPLETING"]]}
    started = {}
    for name, site in SITES.items():
        with pytest.MonkeyPatch.context() as patch:
            project = mocked(tmp_path_factory.mktemp("site"), patch, script, **site)
            targets = [f"out/{each}" for each in script]
            started[name] = project, project.start(*targets, *PROFILE, "--latency-wait", "1")
    return {
        name: SimpleNamespace(
            output=project.finish(process, succeeds=False),
            jobs=mock_slurm.jobs(project.folder / "bin"),
            made={path.name for path in project.folder.glob("out/*")},
        )
        for name, (project, process) in started.items()
    }


def attempts(outcome, name):
    return [job for job in outcome.jobs if job["case"] == case(name)]


@pytest.mark.parametrize("site", SITES)
def test_a_job_that_ended_or_will_never_start_is_submitted_once_more(outcomes, site):
    outcome = outcomes[site]
    assert {state: len(attempts(outcome, state)) for state in ENDED + STUCK} == dict.fromkeys(
        ENDED + STUCK, 2
    )
    assert {case(state) for state in ENDED + STUCK} <= outcome.made
    assert all(attempts(outcome, state)[0]["cancelled"] for state in STUCK)
    assert len(attempts(outcome, "lingering")) == 2 and "stuck as COMPLETING" in outcome.output
    assert "PENDING (PartitionTimeLimit). Set cluster.max_minutes" in outcome.output


@pytest.mark.parametrize("site", SITES)
def test_a_job_that_goes_on_is_left_alone(outcomes, site):
    outcome = outcomes[site]
    for state in PASSING:
        (job,) = attempts(outcome, state)
        assert not job["cancelled"] and case(state) in outcome.made
    # These sites show no limits, so the user has to judge.
    assert "If there are none, it will not start: Lower the experiment's gpus" in outcome.output
    for state in ("SUSPENDED", "STOPPED", "PENDING (JobHeldUser)", "OF_TOMORROW"):
        assert outcome.output.count(f"is {state}. Waiting for") == 1


@pytest.mark.parametrize("site", SITES)
def test_the_last_failure_names_the_job_and_its_logs(outcomes, site):
    outcome = outcomes[site]
    _, _, last = attempts(outcome, "hopeless")
    ending = "left the queue" if site.startswith("no accounting") else "ended as NODE_FAIL"
    report = outcome.output.partition(f"SLURM job {last['id']} (probe hopeless) {ending}")[2]
    assert re.search(rf"log: logs/hopeless.log, \S+/{last['id']}.log", report)
    assert "hopeless" not in outcome.made
    summary = outcome.output.rpartition("steps (")[2]
    assert re.search(rf"Failed: probe hopeless \(log: logs/hopeless.log, \S+/{last['id']}", summary)


@pytest.mark.parametrize("site", list(SITES)[:2])
def test_work_beyond_the_time_limit_uses_up_no_retries(outcomes, site):
    assert len(attempts(outcomes[site], "long")) == 5 and "long" in outcomes[site].made


def test_a_job_asks_for_its_cpus_whatever_the_login_node_has(outcomes):
    assert all("--cpus-per-task=48" in job["arguments"] for job in outcomes["squeue alone"].jobs)


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_waiting_workflow_and_all_of_its_jobs(tmp_path, monkeypatch, ending):
    cases = [f"waiting{n}" for n in range(6)]
    project = mocked(tmp_path, monkeypatch, {c: [["PENDING"]] for c in cases}, submit_seconds=0.5)
    # A shell starts background jobs with Ctrl-C ignored, and children inherit that.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    slow = ["--slurm-init-seconds-before-status-checks", "600"]
    snakemake = project.start("never", *(f"out/{c}" for c in cases), "--profile", "slurm", *slow)
    signal.signal(signal.SIGINT, before)
    wait_for(lambda: (tmp_path / "pid").exists() and mock_slurm.jobs(tmp_path / "bin"))
    began = time.monotonic()
    snakemake.send_signal(ending)
    project.finish(snakemake, succeeds=False)
    assert time.monotonic() - began < 300, "It waited for the next poll, or for the local job."
    assert all(job["cancelled"] for job in mock_slurm.jobs(tmp_path / "bin"))
    assert not psutil.pid_exists(int((tmp_path / "pid").read_text()))
    assert not list(tmp_path.glob(".snakemake/locks/*"))


def test_a_short_queue_and_a_job_sent_to_another_cluster_cost_no_retry(tmp_path, monkeypatch):
    cases = ["routed", "first", "second"]
    script = {each: [["RUNNING"] * 8 + ["COMPLETED"]] for each in cases}
    project = mocked(tmp_path, monkeypatch, script, queue_limit=2)
    strict = ["--retries", "0", "--latency-wait", "1"]
    output = project.snakemake(*(f"out/{each}" for each in cases), *PROFILE, *strict)
    assert output.count("time limits)'. Trying again") == 1
    assert sorted(job["case"] for job in mock_slurm.jobs(tmp_path / "bin")) == sorted(cases)


def test_a_controller_that_never_answers_ends_the_workflow(tmp_path, monkeypatch):
    project = mocked(tmp_path, monkeypatch, {"lost": [["RUNNING"]]}, outage=10**6)
    with (tmp_path / "Snakefile").open("a") as snakefile:
        snakefile.write("\nexecutor._UNANSWERED_POLLS = 4\n")
    output = project.snakemake("out/lost", *PROFILE, succeeds=False)
    assert re.search(r"may still be running: 100 \(log: \S+/100.log\)", output)
    (job,) = mock_slurm.jobs(tmp_path / "bin")
    assert not job["cancelled"]


@pytest.mark.parametrize(
    ("reason", "partitions", "outcome"),
    [
        ("QOSMaxWallDurationPerJobLimit", ["a"], Outcome.STUCK),
        ("AssocMaxGRESPerJob", ["a"], Outcome.STUCK),
        ("QOSMinGRES", ["a"], Outcome.STUCK),
        ("PartitionTimeLimit", ["a", "b"], Outcome.WAIT),
        ("QOSMaxGRESPerUser", ["a"], Outcome.WAIT),
        ("AssocMaxJobsLimit", ["a"], Outcome.WAIT),
        ("ReqNodeNotAvail, Reserved for maintenance", ["a"], Outcome.WAIT),
    ],
)
def test_only_a_limit_on_the_job_itself_is_hopeless(reason, partitions, outcome):
    assert judge(Status("PENDING", reason, tuple(partitions)))[0] == outcome


@pytest.mark.parametrize(
    ("limit", "advice"),
    [
        ("QOSMaxWallDurationPerJobLimit", "cluster.max_minutes"),
        ("AssocMaxCpuMinutesPerJobLimit", "cluster.max_minutes"),
        ("AssocGrpGRESRunMinutes", "cluster.max_minutes"),
        ("AssocGrpBillingMinutes", "allocation"),
        ("QOSGrpCPUMinutesLimit", "allocation"),
        ("MaxGRESPerAccount", "lm.gpus"),
        ("AssocGrpGRES", "lm.gpus"),
        ("QOSMinGRES", "cpu_qos"),
        ("QOSMaxCpuPerUserLimit", "cpus_per_gpu"),
        ("AssocMaxMemPerJob", "train_lm:mem_mb"),
        ("AssocGrpSubmitJobsLimit", "--jobs"),
        ("ALimitOfTomorrow", "sacctmgr show qos"),
    ],
)
def test_a_refusal_gets_the_remedy_of_the_limit_that_it_names(limit, advice):
    refusal = mock_slurm.QUEUE_FULL.replace("QOSMaxSubmitJobPerUserLimit", limit)
    said = remedy(refusal, SimpleNamespace(name="train_lm", resources={"allocations": 1}))
    assert advice in said and ("max_minutes" in said) == ("max_minutes" in advice)
