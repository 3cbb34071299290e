from optsched.studies.cooldown_cost import stage_seconds
from optsched.studies.cooldown_trial import trial_of

TRIALS = {model: trial_of(EXPERIMENTS[model]) for model in MODELS}
TRIAL_FOLDER = f"results/cooldowns/{SCALE}"
TRIAL_RULES = Path(workflow.current_basedir.get_path_or_uri(secret_free=True))
TRIAL_SCRIPT = TRIAL_RULES.parent / "scripts/train_cooldowns.py"


def trial_resources(model, stage):
    """Stage 0 measures, and stage 1 cools down. Each takes one GPU, whatever the sweep takes."""
    trial = TRIALS[model]
    resources = training_resources(
        model,
        lambda wildcards: stage_seconds(EXPERIMENTS[model])[stage],
        lambda wildcards: trial.machine.stack * trial.recipe.parameters,
    )
    return resources | requests.gpu_resources(settings.cluster, trial.machine.gpus)


def trial_command(model, *arguments):
    script = [TRAINING_PYTHON, commands.LAUNCHER, str(TRIAL_SCRIPT)]
    return [*script, TRIALS[model].to_json(), *arguments]
