"""What the transformer's second cosine, which ends at zero, adds to the cost of its sweep."""

from dataclasses import replace
from typing import Any

import pandas as pd

from optsched.config.experiments import LanguageSweep
from optsched.training.jobs.budget import stack_seconds
from optsched.training.runs.run import into_stacks
from optsched.training.runs.sweep import Experiment


def floorless_cost(experiment: Experiment) -> dict[str, Any]:
    """Columns for the plan, whether or not `floorless_cosine` is set. Empty if it adds nothing."""
    sweep = experiment.sweep
    if not isinstance(sweep, LanguageSweep) or not sweep.cosine_floor:
        return {}
    runs = [replace(run, shape=0.0) for run in experiment.part("annealed")]
    hours = stack_seconds(experiment, into_stacks(runs, sweep.stack)) / 3600
    return {
        "floorless_included": sweep.floorless_cosine,
        "floorless_runs": len(runs),
        "floorless_job_hours": hours,
        "floorless_gpu_hours": hours * sweep.gpus,
    }


def with_floorless_cost(plan: pd.DataFrame, experiments: list[Experiment]) -> pd.DataFrame:
    """The `plan` of these `experiments`, with those columns."""
    return plan.join(pd.DataFrame(map(floorless_cost, experiments)))


def show_floorless_cost(experiment: Experiment) -> str:
    """The same in words, or nothing."""
    if not (cost := floorless_cost(experiment)):
        return ""
    work = f"{cost['floorless_gpu_hours']:,.1f} GPU hours"
    if not experiment.sweep.gpus:
        work = f"{60 * cost['floorless_job_hours']:,.0f} minutes of one core"
    size = f"{cost['floorless_runs']:,} runs and {work}"
    if cost["floorless_included"]:
        return f"The total includes {size} for the cosine without a floor."
    return (
        "Only a cosine without a floor can show that the transformer is in the easy phase. "
        f"experiments.{experiment.scale}.lm.floorless_cosine: true would add {size}."
    )
