import re
import sys
from pathlib import Path

from snakemake_interface_executor_plugins.settings import DeploymentMethod

from optsched.training import budget, commands
from optsched.training.sweep import MODELS, PARTS, Experiment

# slurm/config.yaml sets this resource. A `config:` entry there would be lost to any --config.
ON_CLUSTER = "slurm_profile" in (workflow.resource_settings.default_resources or {})
SCALE = settings.scale if settings.scale != "auto" else "paper" if ON_CLUSTER else "laptop"
EXPERIMENTS = {model: Experiment(settings, SCALE, model) for model in MODELS}
EXPERIMENT_TABLES = f"results/experiments/{SCALE}"
TRAINING_ENV = ".venv-training"

# Every rule that runs TRAINING_PYTHON has TRAINING_READY among its inputs.
if settings.training_python:
    TRAINING_PYTHON, TRAINING_READY = str(Path(settings.training_python).expanduser()), []
elif DeploymentMethod.CONDA in workflow.deployment_settings.deployment_method:
    TRAINING_PYTHON, TRAINING_READY = "python", []
else:
    TRAINING_PYTHON, TRAINING_READY = f"{TRAINING_ENV}/bin/python", [f"{TRAINING_ENV}/ready"]

try:
    DOWNLOADS = {item.path: item for e in EXPERIMENTS.values() for item in e.data.downloads}
except InputError as error:
    raise WorkflowError(str(error)) from None

# A download that was deleted to save space is fetched again if it is ever needed.
for downloaded in DOWNLOADS:
    if Path(f"{downloaded}.verified").exists() and not Path(downloaded).exists():
        Path(f"{downloaded}.verified").unlink(missing_ok=True)


def download_markers(model):
    return [f"{item.path}.verified" for item in EXPERIMENTS[model].data.downloads]


def training_inputs(model):
    """What any training job of this model needs: the environment and the prepared data."""
    return [*TRAINING_READY, EXPERIMENTS[model].data.marker]


def job_markers(model, jobs):
    return [commands.job_marker(EXPERIMENTS[model], job) for job in jobs]


def open_job_pattern(model):
    """Matches only unfinished jobs.

    A finished job then has no rule, and is a plain file to Snakemake: no change of code,
    metadata, data or environment can rerun it, and its results can be copied elsewhere.
    """
    return "|".join(map(re.escape, commands.open_jobs(EXPERIMENTS[model]))) or "(?!)"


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


def sweep_tables(kind, *parts, models=MODELS):
    """`kind` is points, curves or best. Only the ResNet has a `wsd` part."""
    return [
        f"{EXPERIMENT_TABLES}/{model}_{part}_{kind}.csv"
        for model in models
        for part in parts
        if (model, part) != ("lm", "wsd")
    ]


def experiment_claim_files(wildcards):
    """The experiments' rows of the claims table: those that exist, or that are about to.

    No rule makes a `claims_latest.csv`, so asking for one never starts any training.
    """
    targets = set(workflow.dag_settings.targets) or {workflow.default_target}
    building = targets & {"experiments", "everything"}
    files = []
    for scale in ("laptop", "paper"):
        latest = f"results/experiments/{scale}/claims_latest.csv"
        if building and scale == SCALE:
            files.append(f"{EXPERIMENT_TABLES}/claims.csv")
        elif Path(latest).exists():
            files.append(latest)
    return files
