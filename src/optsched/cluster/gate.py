"""Check first, spend later: what happens on the login node before a workflow's first job."""

import fcntl
import shlex
import socket
import subprocess
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from snakemake_executor_plugin_slurm import ExecutorSettings
from snakemake_executor_plugin_slurm.submit_string import get_submit_command

from optsched.cluster import queries, requests
from optsched.errors import InputError

# A QoS may lift a partition's limit, and another cluster has its own partitions.
_OTHER_LIMITS = ("qos", "cluster", "clusters", "slurm_cluster")
_held_locks: list[IO[str]] = []


def put_first(dag: Any, first: Collection[Any]) -> None:
    """Make every job wait for the jobs `first`, apart from those that they need themselves.

    Declaring their outputs as inputs would do that too. But Snakemake reruns a job whose list of
    inputs has changed, so finished downloads and studies would be repeated. It has no public way
    to order jobs without a file, and this uses the count that Snakemake 9 keeps of what each job
    waits for.

    Args:
        dag: Snakemake's graph of jobs, complete and not yet started.
        first: The jobs to put first.
    """
    exempt = set(dag.bfs(dag.dependencies, *first))
    for job in set(dag.needrun_jobs()) - exempt:
        for earlier in first:
            if job not in dag.depending[earlier]:
                dag.depending[earlier][job] = set()
                dag._n_until_ready[job] += 1
        dag.ready_jobs.discard(job)


def hold_lock(path: Path) -> None:
    """Lock a file until this process ends, so that the preflight can see if locks reach its node.

    Args:
        path: The file. It is given this node's name.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    handle = path.open("w", encoding="utf-8")
    _held_locks.append(handle)
    # A file system with no locks at all is the preflight's to report.
    with suppress(OSError):
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        handle.write(socket.gethostname())
        handle.flush()


def check_requests(jobs: Collection[Any], plugin_settings: Any) -> None:
    """Ask SLURM, without submitting anything, whether it would run the longest job of each rule.

    Args:
        jobs: The jobs that will be submitted.
        plugin_settings: The executor's options. Under any but SLURM's, nothing is asked.
    """
    if not isinstance(plugin_settings, ExecutorSettings):
        return
    for job in {job.name: job for job in sorted(jobs, key=_minutes)}.values():
        command = f"{_request(job, plugin_settings)} --test-only --wrap=true"
        done = subprocess.run(command, shell=True, capture_output=True, text=True)
        refusal = " ".join(done.stderr.split())
        # Other refusals, such as for nodes that are down today, need not stop a real job.
        if done.returncode and (advice := requests.advice(refusal)):
            raise InputError(
                f"Nothing was submitted, as SLURM would refuse the jobs of {job.name} ({refusal}). "
                f"{advice}\nThe request was: {' '.join(command.split())}"
            )
        # SLURM accepts a job that is too long for its partition, and then never starts it.
        limit = queries.time_limit(job.resources.get("slurm_partition"))
        if _minutes(job) > limit and not any(map(job.resources.get, _OTHER_LIMITS)):
            raise InputError(
                f"Nothing was submitted, as a job of {job.name} asks for {_minutes(job)} minutes "
                f"and its partition allows {limit}. Set cluster.max_minutes to {limit}: longer "
                "work then resumes in further jobs."
            )


def _minutes(job: Any) -> int:
    runtime = job.resources.get("runtime")
    return runtime if isinstance(runtime, int) else 0


def _request(job: Any, plugin_settings: Any) -> str:
    def option(flag: str, resource: str) -> str:
        value = job.resources.get(resource)
        return f"{flag} {shlex.quote(str(value))}" if value else ""

    parameters = {
        "run_uuid": "optsched",
        "slurm_logfile": "/dev/null",
        "comment_str": job.name,
        "account": option("-A", "slurm_account"),
        "partition": option("-p", "slurm_partition"),
        "workdir": None,
    }
    command = get_submit_command(job, parameters, settings=plugin_settings)
    return f"{command} {shlex.join(requests.own_options(job.resources))}"
