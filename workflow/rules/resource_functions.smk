from pathlib import Path

from snakemake_interface_executor_plugins.settings import DeploymentMethod

from optsched.training.jobs import budget

TRAINING_ENV = ".venv-training"

# Every rule that runs TRAINING_PYTHON has TRAINING_READY among its inputs.
if settings.training_python:
    TRAINING_PYTHON, TRAINING_READY = str(Path(settings.training_python).expanduser()), []
elif DeploymentMethod.CONDA in workflow.deployment_settings.deployment_method:
    TRAINING_PYTHON, TRAINING_READY = "python", []
else:
    TRAINING_PYTHON, TRAINING_READY = f"{TRAINING_ENV}/bin/python", [f"{TRAINING_ENV}/ready"]


def gpu_resources(model):
    """One task on one node, whatever the number of GPUs: torchrun starts the processes."""
    gpus, site = EXPERIMENTS[model].machine.gpus, settings.cluster
    if not gpus:
        return {}
    optional = {"gpu_model": site.gpu_model, "slurm_partition": site.gpu_partition}
    return {
        "gpu": gpus,
        "nodes": 1,
        "tasks_per_gpu": 0,
        "cpus_per_task": gpus * site.cpus_per_gpu,
        **{name: value for name, value in optional.items() if value},
    }


def sweep_resources(model):
    """Time and memory follow from a job's runs, and grow with each attempt."""
    experiment = EXPERIMENTS[model]

    def runtime(wildcards, attempt):
        runs = experiment.jobs[wildcards.job]
        seconds = sum(budget.training_seconds(experiment, run) for run in runs)
        return budget.training_minutes(experiment, seconds, attempt)

    def mem_mb(wildcards, attempt):
        parameters = max(run.recipe.parameters for run in experiment.jobs[wildcards.job])
        return budget.training_megabytes(experiment, parameters, attempt)

    return {"runtime": runtime, "mem_mb": mem_mb, **gpu_resources(model)}


def single_run_resources(model):
    """For a run under a schedule file, which is taken to be as long as the longest horizon."""
    experiment = EXPERIMENTS[model]
    seconds = experiment.sweep.horizons[-1] / experiment.sweep.steps_per_second
    parameters = experiment.recipe(0).parameters
    return {
        "runtime": lambda wildcards, attempt: budget.training_minutes(experiment, seconds, attempt),
        "mem_mb": lambda wildcards, attempt: budget.training_megabytes(
            experiment, parameters, attempt
        ),
        **gpu_resources(model),
    }
