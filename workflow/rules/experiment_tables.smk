rule collect_sweep:
    """Gather one part of a model's sweep, and find the best rate at each horizon."""
    input:
        lambda wildcards: job_markers(
            wildcards.model, EXPERIMENTS[wildcards.model].jobs_of_part(wildcards.part)
        ),
        lambda wildcards: data_check(wildcards.model),
    output:
        points=f"{EXPERIMENT_TABLES}/{{model}}_{{part}}_points.csv",
        curves=f"{EXPERIMENT_TABLES}/{{model}}_{{part}}_curves.csv",
        best=f"{EXPERIMENT_TABLES}/{{model}}_{{part}}_best.csv",
    log:
        f"results/logs/{SCALE}/collect_{{model}}_{{part}}.log",
    wildcard_constraints:
        model="|".join(MODELS),
        part="|".join(PARTS),
    localrule: True
    conda:
        "../../envs/theory.yaml"
    params:
        scale=SCALE,
        points=lambda wildcards: [
            run.path for run in EXPERIMENTS[wildcards.model].part(wildcards.part)
        ],
        losses=lambda wildcards: EXPERIMENTS[wildcards.model].sweep.model_dump(
            include={"loss", "average_steps", "average_share", "common_rate"}
        ),
        code=fingerprint("optsched.training.analysis.collect", "optsched.training.analysis.optima"),
    script:
        "../scripts/collect_sweep.py"


rule fit_experiments:
    """Fit the best rate and the best loss against T, and judge the claims."""
    input:
        points=sweep_tables("points", "constant", "annealed", "floorless", "wsd"),
        best=sweep_tables("best", "constant", "annealed", "floorless", "wsd"),
    output:
        best_rates=table_files("experiment_best_rates"),
        fits=table_files("experiment_fits"),
        claims=f"{EXPERIMENT_TABLES}/claims.csv",
    log:
        f"results/logs/{SCALE}/fit_experiments.log",
    localrule: True
    conda:
        "../../envs/theory.yaml"
    params:
        tolerances=settings.experiments.tolerances.model_dump(),
        code=fingerprint("optsched.claims.experiments", "optsched.training.analysis.optima"),
    script:
        "../scripts/fit_experiments.py"
