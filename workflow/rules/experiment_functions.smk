import re
from pathlib import Path

from optsched.training.jobs import commands
from optsched.training.runs.sweep import MODELS, PARTS, Experiment

# slurm/config.yaml sets this resource. A `config:` entry there would be lost to any --config.
ON_CLUSTER = "slurm_profile" in (workflow.resource_settings.default_resources or {})
SCALE = settings.scale if settings.scale != "auto" else "paper" if ON_CLUSTER else "laptop"
EXPERIMENTS = {model: Experiment(settings, SCALE, model) for model in MODELS}
EXPERIMENT_TABLES = f"results/experiments/{SCALE}"

try:
    DOWNLOADS = {item.path: item for e in EXPERIMENTS.values() for item in e.data.downloads}
    for experiment in EXPERIMENTS.values():
        experiment.recipe(0)  # This reads the file of a user's network.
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


def inputs_until_made(model, output):
    """`training_inputs`, which cannot make `output` stale once it exists.

    They are not ancient before that: Snakemake overlooks every job behind an ancient input
    whose own job reruns, and would end without the output.
    """
    made = Path(output).exists() and Path(EXPERIMENTS[model].data.marker).exists()
    return ancient(training_inputs(model)) if made else training_inputs(model)


def data_check(model):
    """Finished runs need no data, but a table of them must not stand for files that differ."""
    data = EXPERIMENTS[model].data
    return [data.marker] if data.local else []


def job_markers(model, jobs):
    return [commands.job_marker(EXPERIMENTS[model], job) for job in jobs]


def open_job_pattern(model):
    """Matches only unfinished jobs.

    A finished job then has no rule, and is a plain file to Snakemake: no change of code,
    metadata, data or environment can rerun it, and its results can be copied elsewhere.
    """
    return "|".join(map(re.escape, commands.open_jobs(EXPERIMENTS[model]))) or "(?!)"


def sweep_tables(kind, *parts, models=MODELS):
    """`kind` is points, curves or best. A model need not have a `wsd` or `floorless` part."""
    return [
        f"{EXPERIMENT_TABLES}/{model}_{part}_{kind}.csv"
        for model in models
        for part in parts
        if part == "widths" or EXPERIMENTS[model].part(part)
    ]


def table_files(name):
    """A table in its three formats, the CSV first."""
    return [f"results/tables/{name}.{suffix}" for suffix in ("csv", "md", "tex")]


def experiment_claim_files(wildcards):
    """The experiments' rows of the claims table: those that exist, or that are about to.

    No rule makes a `claims_latest.csv`, so asking for one never starts any training.
    """
    targets = set(workflow.dag_settings.targets) or {workflow.default_target}
    building = targets & {"experiments", "everything"}
    files = []
    for scale in ("laptop", "paper"):
        latest = Path(f"results/experiments/{scale}").glob("*claims_latest.csv")
        if building and scale == SCALE:
            files.append(f"{EXPERIMENT_TABLES}/claims.csv")
        else:  # Of `experiments`, `resnet` and `transformer`, the newest has the last word.
            files += map(str, sorted(latest, key=lambda path: path.stat().st_mtime))
    return files
