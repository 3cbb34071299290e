# `snakemake resnet` and `snakemake transformer`: the experiments' figures and claims for one
# model. The runs are those of `experiments`, so none is ever trained twice.
for half, model in {"resnet": "resnet", "transformer": "lm"}.items():
    own = {
        kind: sweep_tables(kind, "constant", "annealed", "floorless", "wsd", models=[model])
        for kind in ("points", "best")
    }
    half_figures = {
        "fig1": {
            **{kind: sweep_tables(kind, "constant", "widths", models=[model]) for kind in own},
            "theory": ["results/studies/fig1c.csv"],
        },
        "fig4": {
            kind: sweep_tables(kind, "constant", "annealed", models=[model])
            for kind in (*own, "curves")
        },
        "experiment_fits": {
            "best": [f"results/tables/{half}_best_rates.csv"],
            "fits": [f"results/tables/{half}_fits.csv"],
        },
    }

    rule:
        """One model's figures, scaling laws and claims."""
        name:
            half
        input:
            [f"results/figures/{half}_{figure}.png" for figure in half_figures],
            f"results/figures/{'fig9' if model == 'resnet' else 'cosine_floor'}.png",
            f"results/tables/{half}_claims.csv",

    rule:
        """Fit one model's best rate and best loss against T, and judge its claims."""
        name:
            f"fit_{half}"
        input:
            **own,
        output:
            best_rates=table_files(f"{half}_best_rates"),
            fits=table_files(f"{half}_fits"),
            claims=f"{EXPERIMENT_TABLES}/{half}_claims.csv",
        log:
            f"results/logs/{SCALE}/fit_{half}.log",
        localrule: True
        conda:
            "../../envs/theory.yaml"
        params:
            **dict(rules.fit_experiments.params.items()),
        script:
            "../scripts/fit_experiments.py"

    rule:
        """One model's claims, as a table to read."""
        name:
            f"{half}_claims"
        input:
            f"{EXPERIMENT_TABLES}/{half}_claims.csv",
        output:
            table_files(f"{half}_claims"),
        log:
            f"results/logs/{SCALE}/{half}_claims.log",
        localrule: True
        conda:
            "../../envs/theory.yaml"
        script:
            "../scripts/tabulate_half.py"

    for figure, tables in half_figures.items():

        rule:
            """Draw one model's part of a figure."""
            name:
                f"{half}_{figure}"
            input:
                **tables,
            output:
                pdf=f"results/figures/{half}_{figure}.pdf",
                csv=f"results/figures/{half}_{figure}.csv",
                png=report(
                    f"results/figures/{half}_{figure}.png",
                    caption=f"../report/{figure}.rst",
                    category="Experiments",
                    labels={"name": f"{half}_{figure}", "file": "figure"},
                ),
            log:
                f"results/logs/{half}_{figure}.log",
            localrule: True
            conda:
                "../../envs/theory.yaml"
            params:
                **dict(getattr(rules, figure).params.items()),
            script:
                "../scripts/draw_experiment.py"
