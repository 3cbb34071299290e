EXPERIMENT_FIGURES = {
    "fig1": {
        **{kind: sweep_tables(kind, "constant", "widths") for kind in ("points", "best")},
        "theory": ["results/studies/fig1c.csv"],
    },
    "fig4": {
        kind: sweep_tables(kind, "constant", "annealed") for kind in ("points", "best", "curves")
    },
    "fig9": {
        kind: sweep_tables(kind, "annealed", "wsd", models=["resnet"])
        for kind in ("points", "best", "curves")
    },
    "cosine_floor": {
        **{
            kind: sweep_tables(kind, "annealed", "floorless", models=["lm"])
            for kind in ("points", "best")
        },
        "theory": ["results/studies/cosine_floor.csv"],
    },
    "experiment_fits": {
        "best": ["results/tables/experiment_best_rates.csv"],
        "fits": ["results/tables/experiment_fits.csv"],
    },
}


rule study_cosine_floor:
    """The best peak of the transformer's cosines in fig2's two random-feature models."""
    output:
        "results/studies/cosine_floor.csv",
    log:
        "results/logs/study_cosine_floor.log",
    localrule: True
    conda:
        "../../envs/theory.yaml"
    params:
        section=entry("fig2", without="horizons"),
        floors=sorted({0.0, EXPERIMENTS["lm"].sweep.cosine_floor}),
        horizons={
            scale: getattr(settings.experiments, scale).lm.horizons
            for scale in ("laptop", "paper")
        },
        code=fingerprint("optsched.studies.cosine_floor"),
    script:
        "../scripts/study_cosine_floor.py"


for figure, tables in EXPERIMENT_FIGURES.items():

    rule:
        """Draw one figure of the experiments from its tables."""
        name:
            figure
        input:
            **tables,
        output:
            pdf=f"results/figures/{figure}.pdf",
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
            code=fingerprint("optsched.figures.experiments"),
        script:
            "../scripts/draw_experiment.py"
