for model in MODELS:

    rule:
        """Train one job's runs, from their last checkpoints if they have any."""
        name:
            f"train_{model}"
        input:
            training_inputs(model),
            lambda wildcards, model=model: job_markers(
                model, EXPERIMENTS[model].parent_jobs(wildcards.job)
            ),
        output:
            touch(commands.job_marker(EXPERIMENTS[model], "{job}")),
        log:
            f"results/logs/{SCALE}/train/{{job}}.log",
        wildcard_constraints:
            job=open_job_pattern(model),
        conda:
            "../../envs/training.yaml"
        threads: EXPERIMENTS[model].machine.processes
        resources:
            **sweep_resources(model),
        params:
            command=lambda wildcards, model=model: commands.train_command(
                TRAINING_PYTHON, EXPERIMENTS[model], wildcards.job
            ),
        shell:
            "{params.command:q} > {log:q} 2>&1"

    rule:
        """Train under the schedule in results/schedules/NAME.csv."""
        name:
            f"train_{model}_schedule"
        input:
            lambda wildcards, model=model: inputs_until_made(
                model, f"results/runs/{SCALE}/{model}/{wildcards.name}/seed{wildcards.seed}/done"
            ),
            schedule="results/schedules/{name}.csv",
        output:
            touch(f"results/runs/{SCALE}/{model}/{{name}}/seed{{seed,[0-9]+}}/done"),
        log:
            f"results/logs/{SCALE}/train/{model}/{{name}}_seed{{seed}}.log",
        conda:
            "../../envs/training.yaml"
        threads: EXPERIMENTS[model].machine.processes
        resources:
            **single_run_resources(model),
        params:
            command=lambda wildcards, input, output, model=model: commands.train_file_command(
                TRAINING_PYTHON,
                EXPERIMENTS[model],
                input.schedule,
                str(Path(output[0]).parent),
                int(wildcards.seed),
            ),
        shell:
            "{params.command:q} > {log:q} 2>&1"
