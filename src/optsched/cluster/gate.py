"""Check first, spend later: what happens on the login node before a workflow's first job."""

import fcntl
import math
import re
import socket
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from optsched.cluster import limits, queries, requests
from optsched.cluster.executor import Executor
from optsched.cluster.queries import SlurmError
from optsched.cluster.remedies import TRY_LATER, remedy
from optsched.cluster.states import Outcome, Status, judge
from optsched.errors import InputError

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


def check_requests(jobs: Collection[Any], executor: Any) -> None:
    """Ask SLURM whether it would ever start the longest and the largest job of each rule.

    Args:
        jobs: The jobs that will be submitted.
        executor: What will submit them. Unless it is optsched's for SLURM, nothing is asked.
    """
    if not isinstance(executor, Executor):
        return
    for rule in sorted({job.name for job in jobs}):
        its_jobs = [job for job in jobs if job.name == rule]
        extremes = {
            max(its_jobs, key=lambda job: [requests.amount(job, each) for each in order])
            for order in (("runtime", "mem_mb"), ("mem_mb", "runtime"))
        }
        # A site may send a rule's long jobs and its short ones to different places.
        executor.time_limits[rule] = max([_check(job, executor) for job in extremes])


def _check(job: Any, executor: Executor) -> float:
    """Refuse a job that could never start, and return the most minutes that it could ask for."""
    name = f"{executor.run_uuid}-check"
    request = executor.request(job, name)
    if "<TBD>" in request:  # It depends on a file that is not made yet.
        return math.inf
    try:
        status, found = _queue_a_copy(request, name)
    except SlurmError as error:
        if TRY_LATER.search(refusal := " ".join(str(error).split())):
            return math.inf
        advice = remedy(refusal, job) or "Change the settings under cluster: to suit."
        why = f"It said: {refusal.rstrip('.')}. {advice}"
    else:
        if broken := limits.first_broken(found):
            why = broken.explain(job)
        elif status and judge(status)[0] == Outcome.STUCK:
            why = f"It would stay {status}. {remedy(status.reason, job)}"
        else:
            return limits.most_minutes(found)
    executor.shutdown()  # Or its polling thread would print an error of its own at exit.
    raise InputError(
        f"Nothing was started, as SLURM would not run a job of {job.name}. {why}\n"
        f"The request was: {' '.join(request.split())}"
    )


def _queue_a_copy(request: str, name: str) -> tuple[Status | None, list[limits.Limit]]:
    """Queue an empty job with this request for a moment, and see what the site makes of it.

    `--test-only` is not enough. It passes a job that is over a limit, does not tell which QoS the
    site's own rules give the job, and refuses alike for nodes too small and for nodes down today.
    """
    try:
        queries.slurm("sh", "-c", f"{request} --test-only --wrap=true")
        request += " --hold"
    except SlurmError:
        pass  # It cannot start, and only if it is not held does SLURM say why.
    cluster = None
    try:
        answer = queries.slurm("sh", "-c", f"{request} --wrap=true")
        if not (queued := re.search(r"^(\d+)(?:;(\S+))?$", answer, re.MULTILINE)):
            return None, []
        job_id, cluster = queued.groups()
        status = None
        with suppress(SlurmError):
            status = queries.queued(name, everywhere=bool(cluster)).get(job_id)
        return status, limits.limits_of(name, job_id, cluster)
    finally:
        with suppress(SlurmError):
            queries.cancel(name, everywhere=bool(cluster))
