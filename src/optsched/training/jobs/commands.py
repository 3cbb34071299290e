"""The command lines with which the workflow reaches the training environment."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from optsched.training.runs.store import is_finished
from optsched.training.runs.sweep import Experiment

LAUNCHER = str(Path(__file__).with_name("launch.py"))


def _command(python: str, task: str, **arguments: Any) -> list[str]:
    return [python, LAUNCHER, task, json.dumps(arguments)]


def prepare_command(python: str, experiment: Experiment) -> list[str]:
    """Prepare the experiment's images or tokens."""
    data = experiment.data
    where = {"folder": data.folder, "content": asdict(data.content)}
    return _command(python, "prepare", kind=data.kind, **where, arguments=data.arguments)


def train_command(python: str, experiment: Experiment, job: str) -> list[str]:
    """Train the runs of one of the experiment's jobs."""
    runs = [asdict(run) | {"recipe": run.recipe.describe()} for run in experiment.jobs[job]]
    where = {"root": experiment.root, "data": experiment.data.folder}
    return _command(python, "train_runs", **where, machine=asdict(experiment.machine), runs=runs)


def train_file_command(
    python: str, experiment: Experiment, schedule: str, folder: str, seed: int
) -> list[str]:
    """Train the experiment's model under a schedule file, into `folder`."""
    recipe = experiment.recipe(seed).describe()
    where = {"schedule": schedule, "folder": folder, "data": experiment.data.folder}
    return _command(
        python, "train_file", **where, machine=asdict(experiment.machine), recipe=recipe
    )


def job_marker(experiment: Experiment, job: str) -> str:
    """A job's only declared output. Snakemake deletes outputs freely, so results are not one."""
    return f"{experiment.root}/jobs/{job}.done"


def open_jobs(experiment: Experiment) -> list[str]:
    """The jobs that are not done. One whose runs were deleted loses its marker, and is open."""
    jobs = []
    for job, runs in experiment.jobs.items():
        marker = Path(job_marker(experiment, job))
        if marker.exists() and not all(is_finished(Path(experiment.root, r.path)) for r in runs):
            marker.unlink(missing_ok=True)
        if not marker.exists():
            jobs.append(job)
    return jobs
