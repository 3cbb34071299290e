include: "closed_loop_functions.smk"


rule closed_loop:
    """Short runs, a fit, a recommendation for a longer run, and that run against tuned decays."""
    input:
        "results/tables/closed_loop.csv",


rule train_short_runs:
    """Train the runs that the forecast is fitted to."""
    input:
        loop_inputs,
    output:
        f"{LOOP_FOLDER}/short.json",
    log:
        "results/logs/closed_loop/{model}_short.log",
    conda:
        "../../envs/training.yaml"
    params:
        command=short_runs_command,
    shell:
        "{params.command:q} > {log:q} 2>&1"


rule recommend_long_run:
    """Fit the short runs, and recommend a schedule for the long one."""
    input:
        rules.train_short_runs.output,
    output:
        fit=f"{LOOP_FOLDER}/fit.json",
        schedule=f"{LOOP_FOLDER}/recommended.csv",
    log:
        "results/logs/closed_loop/{model}_recommend.log",
    conda:
        "../../envs/theory.yaml"
    params:
        steps=lambda wildcards: LOOP.factor * getattr(LOOP, wildcards.model).steps,
        warmup=lambda wildcards: EXPERIMENTS[wildcards.model].sweep.warmup,
        code=fingerprint("optsched.forecast"),
    script:
        "../scripts/plan_closed_loop.py"


rule train_long_runs:
    """Tune linear and cosine decay, then train them and the recommendation on fresh seeds."""
    input:
        loop_inputs,
        schedule=rules.recommend_long_run.output.schedule,
    output:
        f"{LOOP_FOLDER}/long.json",
    log:
        "results/logs/closed_loop/{model}_long.log",
    conda:
        "../../envs/training.yaml"
    params:
        command=long_runs_command,
    shell:
        "{params.command:q} > {log:q} 2>&1"


rule report_closed_loop:
    """Tabulate and draw the outcome."""
    input:
        fits=expand(rules.recommend_long_run.output.fit, model=MODELS),
        schedules=expand(rules.recommend_long_run.output.schedule, model=MODELS),
        runs=expand(rules.train_long_runs.output, model=MODELS),
    output:
        table="results/tables/closed_loop.csv",
        pdf="results/figures/closed_loop.pdf",
        csv="results/figures/closed_loop.csv",
        png=report(
            "results/figures/closed_loop.png",
            caption="../report/closed_loop.rst",
            category="Forecasts",
        ),
    log:
        "results/logs/closed_loop/report.log",
    conda:
        "../../envs/theory.yaml"
    params:
        models=MODELS,
        own={model: e.network_name for model, e in EXPERIMENTS.items() if e.name != model},
        settings=LOOP.model_dump(),
        code=fingerprint("optsched.forecast.closed_loop", "optsched.figures.closed_loop"),
    script:
        "../scripts/report_closed_loop.py"
