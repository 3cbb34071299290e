include: "resource_functions.smk"


rule build_training_environment:
    """Install torch, OLMo and the rest with pip, on first need."""
    input:
        pins="envs/training.txt",
    output:
        touch(f"{TRAINING_ENV}/ready"),
    log:
        "results/logs/build_training_environment.log",
    localrule: True
    conda:
        "../../envs/theory.yaml"
    params:
        python=sys._base_executable,
        folder=subpath(output[0], parent=True),
    shell:
        "echo 'Installing the training environment (7 GB); pip reports to' {log:q} >&2 && "
        "({params.python:q} -m venv {params.folder:q} && "
        "{params.folder:q}/bin/python -m pip install -r {input.pins:q}) > {log:q} 2>&1"


rule plan:
    """Show the runs, steps, tokens and disk that the experiments need. It trains nothing."""
    log:
        f"results/logs/{SCALE}/plan.log",
    localrule: True
    conda:
        "../../envs/theory.yaml"
    params:
        scale=SCALE,
    script:
        "../scripts/plan_experiments.py"
