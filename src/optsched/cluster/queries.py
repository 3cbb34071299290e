"""SLURM's commands, for one workflow's jobs, which share a name."""

import math
import os
import re
import subprocess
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


def time_limit(partitions: object) -> float:
    """The most minutes that a job may ask for. It is infinite if there is no limit, or no answer.

    Args:
        partitions: Names with commas between them, or None for the default partition.
    """
    try:
        rows = [line.split("|") for line in slurm("sinfo", "-h", "-a", "-o", "%P|%l").splitlines()]
    except SlurmError:
        return math.inf
    names = str(partitions).split(",")
    limits = [
        _as_minutes(row[-1])
        for row in rows
        if (row[0].rstrip("*") in names if partitions else row[0].endswith("*"))
    ]
    return max(limits, default=math.inf)


def _as_minutes(limit: str) -> float:
    if not (parts := re.fullmatch(r"(?:(\d+)-)?(?:(\d+):)?(\d+):\d+", limit.strip())):
        return math.inf
    days, hours, minutes = (int(part or 0) for part in parts.groups())
    return 1440 * days + 60 * hours + minutes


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
