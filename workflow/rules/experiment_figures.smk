for figure, tables in {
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
    "experiment_fits": {
        "best": ["results/tables/experiment_best_rates.csv"],
        "fits": ["results/tables/experiment_fits.csv"],
    },
}.items():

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
