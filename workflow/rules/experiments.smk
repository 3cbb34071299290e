include: "experiment_functions.smk"
include: "resources.smk"
include: "data.smk"
include: "training.smk"
include: "experiment_tables.smk"
include: "experiment_figures.smk"
include: "cooldowns.smk"


rule experiments:
    """The deep-learning figures, their scaling laws and their claims."""
    input:
        expand("results/figures/{name}.png", name=EXPERIMENT_FIGURES),
        expand("results/figures/{name}.png", name=["cooldowns", "measured_peaks"]),
        "results/tables/claims.csv",


rule everything:
    """The theory and the experiments. It is the default under `--profile slurm`."""
    input:
        lambda wildcards: rules.theory.input,
        rules.experiments.input,
