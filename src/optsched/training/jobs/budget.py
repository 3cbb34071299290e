"""What the experiments will cost, and what each job should ask a scheduler for."""

import math
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from optsched.training.runs.run import Run
from optsched.training.runs.store import is_finished
from optsched.training.runs.sweep import Experiment
from optsched.training.trainers.recipe import LanguageRecipe

_START_MINUTES = 10
_TIME_MARGIN = 1.5
_PROCESS_MEGABYTES = 5000
_LOG_BYTES_PER_STEP = 75
_TOKENS_PER_CPU_MINUTE = 10**7


def training_seconds(experiment: Experiment, run: Run) -> float:
    """Wider models take longer; narrower ones are not counted on to be faster."""
    size = max(run.recipe.parameters / experiment.recipe(0).parameters, 1)
    return (run.steps - run.branch_step) * size / experiment.sweep.steps_per_second


def training_minutes(experiment: Experiment, seconds: float, attempt: int) -> int:
    minutes = (_START_MINUTES + _TIME_MARGIN * seconds / 60) * attempt
    return min(math.ceil(minutes), experiment.config.cluster.max_minutes)


def training_megabytes(experiment: Experiment, parameters: int, attempt: int) -> int:
    """Host memory: each process holds torch, the weights and, briefly, a checkpoint twice."""
    each = _PROCESS_MEGABYTES + 32e-6 * parameters
    return math.ceil(experiment.machine.processes * each * (1 + attempt) / 2)


def preparation_minutes(experiment: Experiment, attempt: int) -> int:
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
    return {
        "model": experiment.model,
        "scale": experiment.scale,
        "data": data.label,
        "points": len(experiment.points),
        "runs": len(runs),
        "runs_finished": sum(is_finished(Path(experiment.root, run.path)) for run in runs),
        "jobs": len(experiment.jobs),
        "gpus_per_job": sweep.gpus,
        "steps": steps,
        "steps_saved": separate - steps,
        "examples": steps * sweep.batch,
        "tokens": steps * sweep.batch * context,
        "job_hours": sum(training_seconds(experiment, run) for run in runs) / 3600,
        "download_gb": sum(download.megabytes for download in data.downloads) / 1e3,
        "prepared_gb": data.prepared_megabytes / 1e3,
        "results_gb": (kept + logs) / 1e9,
        "gb_per_running_job": 2 * max(map(checkpoint_bytes, runs)) / 1e9,
    }


def show_plan(table: pd.DataFrame) -> str:
    """A column a model, for a terminal."""

    def show(value: object) -> str:
        if isinstance(value, str):
            return value
        return f"{value:,.2f}" if isinstance(value, float) else f"{value:,}"

    return table.set_index("model").map(show).T.to_string()
