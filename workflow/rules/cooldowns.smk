include: "cooldown_functions.smk"


for model in MODELS:

    rule:
        """Train at constant rates, and measure the spectrum at a few checkpoints."""
        name:
            f"measure_{model}"
        input:
            inputs_until_made(model, f"{TRIAL_FOLDER}/{model}_measured.json"),
        output:
            f"{TRIAL_FOLDER}/{model}_measured.json",
        log:
            f"results/logs/{SCALE}/measure_{model}.log",
        conda:
            "../../envs/training.yaml"
        resources:
            **trial_resources(model, 0),
        params:
            command=trial_command(model, "measure", fingerprint("optsched.measure.survey")),
        shell:
            "{params.command:q} {output:q} > {log:q} 2>&1"

    rule:
        """Forecast each cooldown before it is run, and find the best one."""
        name:
            f"forecast_{model}_cooldowns"
        input:
            f"{TRIAL_FOLDER}/{model}_measured.json",
        output:
            f"{TRIAL_FOLDER}/{model}_planned.json",
        log:
            f"results/logs/{SCALE}/forecast_{model}_cooldowns.log",
        localrule: True
        conda:
            "../../envs/theory.yaml"
        params:
            trial=TRIALS[model].to_json(),
            code=fingerprint("optsched.measure.measurement"),
        script:
            "../scripts/plan_cooldowns.py"

    rule:
        """Run the cooldowns, and score them on fresh data."""
        name:
            f"train_{model}_cooldowns"
        input:
            inputs_until_made(model, f"{TRIAL_FOLDER}/{model}_trained.json"),
            planned=f"{TRIAL_FOLDER}/{model}_planned.json",
        output:
            f"{TRIAL_FOLDER}/{model}_trained.json",
        log:
            f"results/logs/{SCALE}/train_{model}_cooldowns.log",
        conda:
            "../../envs/training.yaml"
        resources:
            **trial_resources(model, 1),
        params:
            command=trial_command(model, "train"),
        shell:
            "{params.command:q} {input.planned:q} {output:q} > {log:q} 2>&1"


for figure, tables in {
    "cooldowns": {model: f"{TRIAL_FOLDER}/{model}_trained.json" for model in MODELS},
    "measured_peaks": {
        "resnet": f"{TRIAL_FOLDER}/resnet_measured.json",
        "best": sweep_tables("best", "annealed", models=["resnet"])[0],
    },
}.items():

    rule:
        """Draw the forecasts of a measured spectrum beside real runs."""
        name:
            figure
        input:
            **tables,
        output:
            pdf=f"results/figures/{figure}.pdf",
            listing=f"results/figures/{figure}.rst",
            csv=report(
                f"results/figures/{figure}.csv",
                category="Plotted numbers",
                labels={"name": figure, "file": "numbers"},
            ),
            png=report(
                f"results/figures/{figure}.png",
                caption=f"../report/{figure}.rst",
                category="Experiments",
                labels={"name": figure, "file": "figure"},
            ),
        log:
            f"results/logs/{figure}.log",
        localrule: True
        conda:
            "../../envs/theory.yaml"
        params:
            figure=figure,
            trials={model: TRIALS[model].to_json() for model in MODELS if model in tables},
            settings=settings.cooldowns.model_dump(),
            code=fingerprint("optsched.figures.cooldowns", "optsched.studies.cooldowns"),
        script:
            "../scripts/draw_cooldowns.py"
