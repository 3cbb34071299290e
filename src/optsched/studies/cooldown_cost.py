"""What a `Trial` costs, for a job's request and for `snakemake plan`."""

from collections.abc import Sequence

from optsched.studies.cooldown_trial import trial_of
from optsched.training.jobs.budget import stack_seconds
from optsched.training.runs.sweep import Experiment


def stage_seconds(experiment: Experiment) -> tuple[float, float]:
    """The time to measure, and to cool down. Each takes one GPU, however many the sweep takes."""
    measuring, cooling = (
        experiment.machine.processes * stack_seconds(experiment, stacks)
        for stacks in trial_of(experiment).stacks()
    )
    return measuring, cooling


def show_cooldown_cost(experiments: Sequence[Experiment]) -> str:
    """A sentence for the plan, whose table counts the sweeps alone."""
    hours = sum(sum(stage_seconds(experiment)) for experiment in experiments) / 3600
    unit = "GPU hours" if any(e.sweep.gpus for e in experiments) else "hours of one core"
    return f"The figures cooldowns and measured_peaks take {hours:,.1f} {unit} more."
