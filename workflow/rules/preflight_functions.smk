from optsched.cluster import executor, gate
from optsched.cluster.preflight import request as preflight_request

# The rules that check a node, and the models that each tries. A job for the ResNet alone needs
# only one GPU.
PREFLIGHTS = {"preflight": MODELS, "preflight_resnet": ["resnet"], "preflight_transformer": ["lm"]}
TARGETS_OF_BOTH = {
    *("everything", "experiments", "fetch", "preflight"),
    *("fig1", "fig4", "experiment_fits", "fit_experiments"),
}


def needs_preflight(model):
    machine = EXPERIMENTS[model].machine
    return ON_CLUSTER or (machine.gpus > 0 and not machine.use_cpu)


def preflight_input(*models):
    """An input function for the reports. The targets, which decide whether one job writes both,
    are not known any earlier.
    """

    def reports(wildcards):
        targets = workflow.dag_settings.targets or [workflow.default_target]
        both = any(Path(target).stem in TARGETS_OF_BOTH for target in targets)
        for alone in ("preflight_resnet", "preflight_transformer"):
            workflow.ruleorder(*(("preflight", alone) if both else (alone, "preflight")))
        return [budget.preflight_report(EXPERIMENTS[model]) for model in models]

    return reports


def preflight_input_of_schedule(model):
    """A new report must not repeat a finished run. It is ancient only then, because Snakemake
    overlooks a job that is due if an ancient input of it is made anew.
    """

    def reports(wildcards):
        done = Path(f"results/runs/{SCALE}/{model}/{wildcards.name}/seed{wildcards.seed}/done")
        schedule = Path(f"results/schedules/{wildcards.name}.csv")
        finished = done.exists() and not (
            schedule.exists() and schedule.stat().st_mtime > done.stat().st_mtime
        )
        files = preflight_input(model)(wildcards)
        return ancient(files) if finished else files

    return reports


def preflight_resources(models):
    """As much as the largest training job asks for, but for a short time."""
    experiments = [EXPERIMENTS[model] for model in models]
    gpus = max(experiment.machine.gpus for experiment in experiments)
    return {
        "runtime": min(preflight_request.MINUTES * len(models), settings.cluster.max_minutes),
        "mem_mb": max(map(preflight_request.megabytes, experiments)),
        "show_log": 1,
        **requests.gpu_resources(settings.cluster, gpus),
    }


def check_first():
    """Before any job starts: try out the requests, and put the preflight ahead of the rest."""
    if ON_CLUSTER:
        executor.end_on_sigterm()
    jobs = list(workflow.dag.needrun_jobs())
    try:
        gate.check_requests([j for j in jobs if not j.is_local], workflow.scheduler._executor)
    except InputError as error:
        raise WorkflowError(str(error)) from None
    if checks := [job for job in jobs if job.name in PREFLIGHTS]:
        gate.hold_lock(preflight_request.LOCK_PROBE)
        gate.put_first(workflow.dag, checks)
