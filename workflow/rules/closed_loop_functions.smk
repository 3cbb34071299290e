import json
from dataclasses import asdict, replace

LOOP = settings.closed_loop
LOOP_FOLDER = "results/closed_loop/{model}"
LOOP_RULES = Path(workflow.current_basedir.get_path_or_uri(secret_free=True))
LOOP_SCRIPT = LOOP_RULES.parent / "scripts/train_closed_loop.py"


def loop_inputs(wildcards):
    if SCALE != "laptop":
        raise WorkflowError("The closed loop runs at laptop scale; add --config scale=laptop.")
    last = Path(LOOP_FOLDER.format(model=wildcards.model), "long.json")
    return inputs_until_made(wildcards.model, last)


def loop_command(model, **task):
    experiment = EXPERIMENTS[model]
    bench = {
        "recipe": experiment.recipe(0).describe(),
        "machine": asdict(replace(experiment.machine, gpus=min(experiment.machine.gpus, 1))),
        "data": experiment.data.folder,
        "folder": str(Path(LOOP_FOLDER.format(model=model), "runs")),
        "warmup": experiment.sweep.warmup,
    }
    return [TRAINING_PYTHON, commands.LAUNCHER, str(LOOP_SCRIPT), json.dumps(bench | task)]


def short_runs_command(wildcards, output):
    trial = getattr(LOOP, wildcards.model).model_dump()
    how = {"seed": LOOP.tuning_seed, "evaluations": LOOP.evaluations}
    return loop_command(wildcards.model, stage="short", out=output[0], **trial, **how)


def long_runs_command(wildcards, input, output):
    how = LOOP.model_dump(include={"seeds", "tuning_seed", "tuning_runs", "tuning_ratio"})
    files = {"out": output[0], "recommended": input.schedule}
    return loop_command(wildcards.model, stage="long", **files, **how)
