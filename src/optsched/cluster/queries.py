"""SLURM's commands, for one workflow's jobs, which share a name."""

import os
import re
import subprocess
from collections.abc import Sequence
from datetime import datetime, timedelta

from optsched.cluster.states import Status

_PATIENCE_SECONDS = 60


class SlurmError(RuntimeError):
    """One of SLURM's commands is missing, failed or did not answer."""


def slurm(*command: str) -> str:
    """Run one of SLURM's commands, and return what it prints.

    Args:
        command: The program and its arguments.
    """
    # Users set these to filter what they see, which could hide our jobs.
    filters = ("SQUEUE_", "SACCT_", "SCANCEL_")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(filters)}
    try:
        done = subprocess.run(
            command,
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_PATIENCE_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise SlurmError(f"{command[0]}: {error}") from error
    if done.returncode:
        raise SlurmError(done.stderr.strip() or f"{command[0]} ended with {done.returncode}")
    return done.stdout


def queued(name: str, everywhere: bool) -> dict[str, Status]:
    """The jobs that the controller knows, by id. It forgets one MinJobAge seconds after its end.

    Args:
        name: The jobs' name.
        everywhere: Ask all of the site's clusters, which takes accounting.
    """
    where = "--clusters=all" if everywhere else "--federation"
    listing = ["--noheader", "--all", "--array", "--states=all", "--format=%i|%T|%r|%P"]
    return _parse(slurm("squeue", *listing, where, "--name", name))


def accounted(name: str, since: datetime) -> dict[str, Status]:
    """The jobs that the accounting database knows, by id. It may lag behind the controller.

    Args:
        name: The jobs' name.
        since: A time at which the jobs of interest had not yet ended.
    """
    start = f"{since - timedelta(hours=1):%Y-%m-%dT%H:%M}"
    listing = ["-X", "--parsable2", "--noheader", "--format=JobID,State"]
    window = ["--starttime", start, "--endtime", "now"]
    return _parse(slurm("sacct", *listing, *window, "--clusters=all", "--name", name))


def cancel(name: str, everywhere: bool, *jobs: str) -> None:
    """Cancel jobs. The name keeps this from a job that has the same id on another cluster.

    Args:
        name: The jobs' name.
        everywhere: Reach all of the site's clusters.
        jobs: Their ids. With none, all jobs of that name are cancelled.
    """
    slurm("scancel", *(["--clusters=all"] if everywhere else []), f"--name={name}", *jobs)


def shown(kind: str, name: str | None, cluster: str | None) -> dict[str, str]:
    """The fields that `scontrol show` prints, or none if it does not answer.

    Args:
        kind: `job`, `partition` or `config`.
        name: Which job or partition.
        cluster: Which cluster, if not the login node's.
    """
    where = [f"--clusters={cluster}"] if cluster else []
    try:
        text = slurm("scontrol", *where, "--all", "show", kind, *([name] if name else []))
    except SlurmError:
        return {}
    # The first of a name counts, as a comment or a path further on could hold anything.
    return dict(reversed(re.findall(r"(?<!\S)(\w+)(?:=| += )(\S*)", text)))


def listed(kind: str, columns: Sequence[str], *conditions: str) -> list[dict[str, str]]:
    """The rows that `sacctmgr show` prints, or none at a site that hides them or has none.

    Args:
        kind: `qos` or `association`.
        columns: The columns to ask for.
        conditions: Such as `account=lab`.
    """
    listing = ["--noheader", "--parsable2", "show", kind, *conditions]
    try:
        lines = slurm("sacctmgr", *listing, f"format={','.join(columns)}").splitlines()
    except SlurmError:
        return []
    rows = (line.split("|") for line in lines)
    return [dict(zip(columns, row, strict=True)) for row in rows if len(row) == len(columns)]


def _parse(listing: str) -> dict[str, Status]:
    jobs = {}
    for line in listing.splitlines():
        job, state, reason, partitions, *_ = (*map(str.strip, line.split("|")), "", "", "")
        # sacct writes "CANCELLED by 1000", and marks a name that it shortened with a plus.
        state = state.partition(" ")[0].rstrip("+")
        # A revoked job is the copy that another cluster of a federation took over.
        if state and state != "REVOKED":
            jobs[job] = Status(state, reason, tuple(filter(None, partitions.split(","))))
    return jobs
