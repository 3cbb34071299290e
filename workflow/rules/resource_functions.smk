from pathlib import Path

from snakemake_interface_executor_plugins.settings import DeploymentMethod

from optsched.cluster import environment, requests
from optsched.project import workflow_file
from optsched.training.jobs import budget

TRAINING_ENV = environment.folder(settings)
# A copy of config.yaml on a laptop must not try to load the cluster's modules.
SETUP = list(settings.cluster.setup) if ON_CLUSTER else []
# A project folder has no envs/, unless its user wants other pins.
TRAINING_PINS = Path("envs/training.txt")
if not TRAINING_PINS.is_file():
    TRAINING_PINS = Path(workflow_file()).parent / TRAINING_PINS

# Every rule that runs TRAINING_PYTHON has TRAINING_READY among its inputs.
if settings.training_python:
    TRAINING_PYTHON, TRAINING_READY = str(Path(settings.training_python).expanduser()), []
elif DeploymentMethod.CONDA in workflow.deployment_settings.deployment_method:
    TRAINING_PYTHON, TRAINING_READY = "python", []
else:
    TRAINING_PYTHON, TRAINING_READY = f"{TRAINING_ENV}/bin/python", [f"{TRAINING_ENV}/ready"]
TRAINING_PYTHON = environment.with_setup(TRAINING_PYTHON, SETUP, Path(".snakemake/training-python"))


def supported_python(wildcards):
    """No input: as a function of one, this refuses a Python before any job starts."""
    if not Path(TRAINING_ENV, "ready").exists():
        try:
            environment.check_base_python(settings, SETUP)
        except InputError as error:
            raise SystemExit(f"Error: {error}") from None
    return []


def training_resources(model, seconds, parameters):
    """Time and memory, which grow with each attempt, and the GPUs.

    `seconds` and `parameters` are functions of the wildcards. They are called as a job is
    submitted, so they see the speed that the preflight has just measured.
    """
    experiment = EXPERIMENTS[model]
    return {
        "runtime": lambda wildcards, attempt: budget.training_minutes(
            experiment, seconds(wildcards), attempt
        ),
        "allocations": lambda wildcards: budget.allocations(experiment, seconds(wildcards)),
        "mem_mb": lambda wildcards, attempt: budget.training_megabytes(
            experiment, parameters(wildcards), attempt
        ),
        **requests.gpu_resources(settings.cluster, experiment.machine.gpus),
    }


def sweep_resources(model):
    """For one job of a sweep."""
    experiment = EXPERIMENTS[model]
    return training_resources(
        model,
        lambda wildcards: budget.stack_seconds(experiment, experiment.stacks(wildcards.job)),
        lambda wildcards: max(
            len(stack) * stack[0].recipe.parameters for stack in experiment.stacks(wildcards.job)
        ),
    )


def single_run_resources(model):
    """For a run under a schedule file, which is taken to be as long as the longest horizon."""
    experiment = EXPERIMENTS[model]
    longest = max(experiment.part("annealed"), key=lambda run: run.steps)
    return training_resources(
        model,
        lambda wildcards: budget.stack_seconds(experiment, [[longest]]),
        lambda wildcards: longest.recipe.parameters,
    )
