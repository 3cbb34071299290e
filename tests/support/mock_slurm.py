"""SLURM's commands, acted out from a script, for the job states that one node cannot produce.

`install` writes commands that run this file. A job's case is the last word of its comment. The
script gives, for each attempt at a case, the states that successive calls of squeue show; the last
state stays. Further attempts succeed.
"""

import fcntl
import json
import os
import shlex
import subprocess
import sys
import time
from pathlib import Path

COMMANDS = ("sbatch", "squeue", "sacct", "sacctmgr", "scancel", "scontrol", "sinfo")
OVER = ("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL")
OVER += ("OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT", "LAUNCH_FAILED", "RECONFIG_FAIL")

# As SLURM 22.05 prints it; `test_sites.py` compares the two.
QUEUE_FULL = """\
sbatch: error: QOSMaxSubmitJobPerUserLimit
sbatch: error: Batch job submission failed: Job violates accounting/QOS policy \
(job submit limit, user's size and/or time limits)"""


def install(folder, script, **changes):
    """`remembers=False` is a MinJobAge shorter than a poll. squeue fails `outage` times first."""
    folder.mkdir()
    site = {"accounting": True, "remembers": True, "outage": 0, "submit_seconds": 0}
    site |= {"queue_limit": 1000, "script": script, "jobs": [], **changes}
    (folder / "site.json").write_text(json.dumps(site))
    for name in COMMANDS:
        command = shlex.join([sys.executable, "-S", __file__, str(folder), name])
        (folder / name).write_text(f'#!/bin/sh\nexec {command} "$@"\n')
        (folder / name).chmod(0o755)


def jobs(folder):
    with (folder / "site.json").open() as stream:
        fcntl.flock(stream, fcntl.LOCK_SH)
        return json.load(stream)["jobs"]


def _after(option, arguments):
    return arguments[arguments.index(option) + 1]


def _state(job):
    return "CANCELLED" if job["cancelled"] else job["states"][0]


def _reached(job, arguments):
    """The site sends the case `routed` to another cluster."""
    return job["case"] != "routed" or "--clusters=all" in arguments


def sbatch(site, arguments):
    if sum(_state(job) not in OVER for job in site["jobs"]) >= site["queue_limit"]:
        return QUEUE_FULL
    if "--wrap=true" in arguments:  # The gate's trials, which are kept out of the script.
        return print(1)
    case = _after("--comment", arguments).rpartition("_wildcards_")[2]
    attempts = site["script"].get(case, [])
    attempt = sum(job["case"] == case for job in site["jobs"])
    states = attempts[attempt] if attempt < len(attempts) else ["COMPLETED"]
    job = {"id": str(100 + len(site["jobs"])), "case": case, "states": states, "cancelled": False}
    site["jobs"].append(job | {"arguments": arguments})
    Path(_after("--output", arguments).replace("%j", job["id"])).write_text("SLURM's own log\n")
    if states[-1] == "COMPLETED":
        # Of the command, only the Snakemake that makes the output is left out.
        (command,) = (word[7:] for word in arguments if word.startswith("--wrap="))
        Path(f"out/{case}").parent.mkdir(exist_ok=True)
        Path(f"out/{case}").touch()
        subprocess.run(command.rpartition("&& ")[2], shell=True, check=True)
    time.sleep(site["submit_seconds"])
    print(job["id"])


def squeue(site, arguments):
    if arguments[-1].endswith("-check"):
        return print("1|PENDING|JobHeldUser|gpus")
    if site["outage"]:
        site["outage"] -= 1
        return "slurm_load_jobs error: Unable to contact slurm controller (connect failure)"
    for job in filter(lambda job: _reached(job, arguments), site["jobs"]):
        if len(job["states"]) > 1 and job.get("seen"):
            del job["states"][0]
        job["seen"] = True
        state, _, reason = _state(job).partition(":")
        if state != "GONE" and (site["remembers"] or state not in OVER):
            print(f"{job['id']}|{state}|{reason or 'None'}|gpus")


def sacct(site, arguments):
    if not site["accounting"]:
        return "Slurm accounting storage is disabled"
    # Accounting keeps RUNNING for a job whose end it missed.
    spelling = {"CANCELLED": "CANCELLED by 1000", "GONE": "RUNNING"}
    for job in site["jobs"]:
        state = _state(job).partition(":")[0]
        print(f"{job['id']}|{spelling.get(state, state)}")


def scancel(site, arguments):
    ids = list(filter(str.isdigit, arguments))
    for job in filter(lambda job: _reached(job, arguments), site["jobs"]):
        named = f"--name={_after('--job-name', job['arguments'])}" in arguments
        job["cancelled"] |= named and (not ids or job["id"] in ids) and _state(job) not in OVER


def sacctmgr(site, arguments):
    return "You are not running a supported accounting_storage plugin"


def scontrol(site, arguments):
    if "job" in arguments:
        return "slurm_load_jobs error: Invalid job id specified"
    print(f"MinJobAge = {300 if site['remembers'] else 2} sec\nMaxArraySize = 1001")


def sinfo(site, arguments):
    print("gpus*")


if __name__ == "__main__":
    folder, name, *words = sys.argv[1:]
    with open(os.path.join(folder, "site.json"), "r+") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        whole = json.load(file)
        error = globals()[name](whole, words)
        file.seek(0)
        json.dump(whole, file)
        file.truncate()
    sys.exit(error)
