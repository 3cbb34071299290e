include: "resource_functions.smk"


rule build_training_environment:
    """Install torch, OLMo and the rest with pip, on first need."""
    input:
        supported_python,
    output:
        touch(f"{TRAINING_ENV}/ready"),
    log:
        "results/logs/build_training_environment.log",
    localrule: True
    conda:
        "../../envs/theory.yaml"
    params:
        pins=str(TRAINING_PINS),
        pinned=TRAINING_PINS.read_text(encoding="utf-8"),
        setup=SETUP,
    script:
        "../scripts/build_environment.py"


rule plan:
    """Show the runs, GPU hours, downloads and disk that the experiments need. It trains nothing."""
    log:
        f"results/logs/{SCALE}/plan.log",
    localrule: True
    conda:
        "../../envs/theory.yaml"
    params:
        scale=SCALE,
    script:
        "../scripts/plan_experiments.py"
