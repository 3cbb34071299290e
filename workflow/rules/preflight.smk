include: "preflight_functions.smk"


for check, models in PREFLIGHTS.items():

    rule:
        """Check a node, and measure a few steps of training. Every other job waits for this."""
        name:
            check
        input:
            TRAINING_READY,
        output:
            [budget.preflight_report(EXPERIMENTS[model]) for model in models],
        log:
            f"results/logs/{SCALE}/{check}.log",
        # What it finds will not change until somebody acts on it.
        retries: 0
        conda:
            "../../envs/training.yaml"
        threads: max(EXPERIMENTS[model].machine.processes for model in models)
        resources:
            **preflight_resources(models),
        params:
            command=preflight_request.command(
                TRAINING_PYTHON, [EXPERIMENTS[model] for model in models], SETUP
            ),
        shell:
            "{params.command:q} 2>&1 | tee {log:q}"


# Whatever leads to training asks for the preflight. Finished runs have no rule, and so ask for none.
for model, preparation in {"resnet": "prepare_images", "lm": "prepare_tokens"}.items():
    if needs_preflight(model):
        for name in (preparation, f"train_{model}"):
            workflow.get_rule(name).set_input(preflight_input(model))
# Without the profile, `fetch` must work on a machine that has a network and no GPU.
if ON_CLUSTER:
    workflow.get_rule("fetch").set_input(preflight_input(*MODELS))
