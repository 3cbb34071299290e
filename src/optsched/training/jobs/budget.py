"""What the experiments will cost, and what each job should ask a scheduler for."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from optsched.errors import InputError
from optsched.files.results import read_json
from optsched.training.jobs.memory import PAPER_GPU_GB, Load
from optsched.training.runs.run import Run
from optsched.training.runs.store import is_finished
from optsched.training.runs.sweep import Experiment
from optsched.training.trainers.recipe import LanguageRecipe, short_hash

_START_MINUTES = 10
_TIME_MARGIN = 1.5
_PROCESS_MEGABYTES = 5000
_LOG_BYTES_PER_STEP = 75
_TOKENS_PER_CPU_MINUTE = 10**7
_ENVIRONMENT_GB = 7.0
_SUMMED = (
    *("runs", "runs_finished", "jobs", "steps", "job_hours", "gpu_hours", "gpu_hours_left"),
    *("download_gb", "prepared_gb", "results_gb", "disk_gb"),
)


def preflight_report(experiment: Experiment) -> str:
    """Where the preflight writes what it measured of this model."""
    return f"results/preflight/{experiment.scale}/{experiment.model}.json"


def full_stack(experiment: Experiment) -> int:
    """The most runs that train as one network."""
    return min(experiment.sweep.stack, len(experiment.sweep.rates))


def gpu_load(experiment: Experiment) -> Load:
    """What the experiment's largest job puts on each GPU."""
    sweep = experiment.sweep
    widest = experiment.recipe(0, max([sweep.width, *sweep.widths]))
    side = getattr(sweep, "image_size", None)
    return Load(widest, experiment.machine, full_stack(experiment), sweep.held_out, side)


def memory_warning(experiment: Experiment) -> str:
    """What to change if the largest job will not fit on the preflight's GPU, or on an A100."""
    seen = [trial.get("gpu_capacity_gb") for trial in measurements(experiment).values()]
    load, capacity = gpu_load(experiment), min(filter(None, seen), default=PAPER_GPU_GB)
    if not experiment.machine.gpus or load.fits(capacity):
        return ""
    key = f"experiments.{experiment.scale}.{experiment.model}"
    return (
        f"At width {load.recipe.width}, {experiment.model} needs about {load.gigabytes:.1f} GB on "
        f"each GPU. On one of {capacity:.0f} GB, {load.advice(capacity, key)}."
    )


def speed_settings(experiment: Experiment) -> str:
    """A hash of the settings that decide the speed. A measurement holds while it is the same."""
    recipe = replace(experiment.recipe(0), data="").describe()
    machine, config = experiment.machine, experiment.config
    site = config.cluster.model_dump(include={"gpu_partition", "gpu_model", "gpu_constraint"})
    hardware = [machine.gpus, machine.use_cpu, machine.microbatch, full_stack(experiment)]
    return short_hash([recipe, hardware, site, getattr(experiment.sweep, "image_size", None)])


def measurements(experiment: Experiment) -> dict[int, dict[str, Any]]:
    """By width, what the preflight measured under today's settings. It may be empty."""
    try:
        report = read_json(preflight_report(experiment), "preflight")
    except InputError:
        return {}
    current = report["parameters"]["settings"] == speed_settings(experiment)
    return {trial["width"]: trial for trial in report["trials"]} if current else {}


def training_seconds(experiment: Experiment, run: Run) -> float:
    """One run's share of the time of a full stack."""
    return _seconds(experiment, run, measurements(experiment))


def stack_seconds(experiment: Experiment, stacks: Sequence[Sequence[Run]]) -> float:
    """The time of these stacks. One that is not full is not counted on to be faster."""
    measured = measurements(experiment)
    return full_stack(experiment) * sum(_seconds(experiment, s[0], measured) for s in stacks)


def _seconds(experiment: Experiment, run: Run, measured: dict[int, dict[str, Any]]) -> float:
    steps = run.steps - run.branch_step
    if run.recipe.width in measured:
        return steps / measured[run.recipe.width]["steps_per_second"]
    # Wider models take longer; narrower ones are not counted on to be faster.
    size = max(run.recipe.parameters / experiment.recipe(0).parameters, 1)
    return steps * size / experiment.sweep.steps_per_second


def training_minutes(experiment: Experiment, seconds: float, attempt: int) -> int:
    """The time to ask for, with a margin that grows with each attempt."""
    minutes = (_START_MINUTES + _TIME_MARGIN * seconds / 60) * attempt
    return min(math.ceil(minutes), experiment.config.cluster.max_minutes)


def allocations(experiment: Experiment, seconds: float) -> int:
    """How many jobs in a row the work may take, where `max_minutes` is too short for one."""
    limit = experiment.config.cluster.max_minutes
    useful = max(limit - _START_MINUTES, limit / 2)
    return max(math.ceil(_TIME_MARGIN * seconds / 60 / useful), 1)


def training_megabytes(experiment: Experiment, parameters: int, attempt: int) -> int:
    """Host memory: each process holds torch, the weights and, briefly, a checkpoint twice."""
    seen = (trial["host_megabytes"] for trial in measurements(experiment).values())
    each = max(_PROCESS_MEGABYTES + 32e-6 * parameters, 1.25 * max(seen, default=0))
    return math.ceil(experiment.machine.processes * each * (1 + attempt) / 2)


def preparation_minutes(experiment: Experiment, attempt: int) -> int:
    """The time to ask for, to convert the images or to tokenise."""
    data, cluster = experiment.data, experiment.config.cluster
    if experiment.model == "lm":
        minutes = data.amount / _TOKENS_PER_CPU_MINUTE / cluster.tokenizer_cpus
    else:
        minutes = data.prepared_megabytes / 1000
    return training_minutes(experiment, 60 * minutes, attempt)


def checkpoint_bytes(run: Run) -> int:
    """Adam keeps two more numbers for each weight."""
    return (12 if isinstance(run.recipe, LanguageRecipe) else 4) * run.recipe.parameters


def plan(experiments: Sequence[Experiment]) -> pd.DataFrame:
    """A row a model. It needs no data, and counts every run as if none diverged."""
    return pd.DataFrame(map(_plan, experiments))


def _plan(experiment: Experiment) -> dict[str, object]:
    runs, data, sweep = experiment.runs, experiment.data, experiment.sweep
    steps = sum(run.steps - run.branch_step for run in runs)
    separate = sum(run.steps for run in experiment.points)
    kept = sum(len(run.keep) * checkpoint_bytes(run) for run in runs)
    logs = _LOG_BYTES_PER_STEP * sum(run.steps for run in runs)
    context = getattr(sweep, "context", 0)
    finished = {run for run in runs if is_finished(Path(experiment.root, run.path))}
    stacks = [stack for job in experiment.jobs for stack in experiment.stacks(job)]
    hours = stack_seconds(experiment, stacks) / 3600
    left = stack_seconds(experiment, [s for s in stacks if not finished.issuperset(s)]) / 3600
    disk = {
        "download_gb": sum(download.megabytes for download in data.downloads) / 1e3,
        "prepared_gb": data.prepared_megabytes / 1e3,
        "results_gb": (kept + logs) / 1e9,
    }
    return {
        "model": experiment.model,
        "scale": experiment.scale,
        "data": data.label,
        "points": len(experiment.points),
        "runs": len(runs),
        "runs_finished": len(finished),
        "jobs": len(experiment.jobs),
        "gpus_per_job": sweep.gpus,
        "gpu_memory_gb": (sweep.gpus and gpu_load(experiment).gigabytes) or math.nan,
        "steps": steps,
        "steps_saved": separate - steps,
        "examples": steps * sweep.batch,
        "tokens": steps * sweep.batch * context,
        "speed": "measured" if measurements(experiment) else "assumed",
        "job_hours": hours,
        "gpu_hours": hours * sweep.gpus,
        "gpu_hours_left": left * sweep.gpus,
        **disk,
        "disk_gb": sum(disk.values()),
        "gb_per_running_job": 2 * full_stack(experiment) * max(map(checkpoint_bytes, runs)) / 1e9,
    }


def totals(table: pd.DataFrame) -> pd.DataFrame:
    """One row with the sums of a plan's columns that can be summed."""
    return pd.DataFrame([{"model": "total"} | {name: table[name].sum() for name in _SUMMED}])


def show_plan(table: pd.DataFrame) -> str:
    """A column a model and one of totals, then the cost in words, for a terminal."""

    def show(value: object) -> str:
        if isinstance(value, str):
            return value
        if pd.isna(value):
            return ""
        return f"{value:,.2f}" if isinstance(value, float) else f"{value:,}"

    total = totals(table)
    columns = [frame.set_index("model").map(show).T for frame in (table, total)]
    cost = total.iloc[0]
    work = f"{cost['gpu_hours']:,.1f} GPU hours"
    if not table["gpus_per_job"].any():
        work = f"no GPU, {cost['job_hours']:,.1f} hours of one core"
    summary = (
        f"In all: {work}, {cost['download_gb']:,.1f} GB of downloads, and {cost['disk_gb']:,.1f} "
        f"GB of disk with them. The training environment takes {_ENVIRONMENT_GB:g} GB more."
    )
    if (table["speed"] == "assumed").any():
        summary += "\nAn assumed speed is steps_per_second; `snakemake preflight` measures it."
    return f"{pd.concat(columns, axis=1).fillna('').to_string()}\n\n{summary}"
