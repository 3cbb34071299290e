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


# Training asks for the preflight, and `check_first` then holds back all other jobs. A sweep's
# finished runs have no rule, and so ask for none.
for model in filter(needs_preflight, MODELS):
    workflow.get_rule(f"train_{model}").set_input(preflight_input(model))
    workflow.get_rule(f"train_{model}_schedule").set_input(preflight_input_of_schedule(model))
# Without the profile, `fetch` must work on a machine that has a network and no GPU.
if ON_CLUSTER:
    workflow.get_rule("fetch").set_input(preflight_input(*MODELS))
