# A study is one job that solves a whole sweep. Its parameters are its own entry of the config
# and a hash of the code that it imports, so exactly the stale ones rerun.
THEORY_FIGURES = [
    "fig1c",
    "fig2",
    "fig3",
    "fig5",
    "fig6",
    "fig7",
    "fig8",
    "exponents",
    "scaling_form",
    "phase_map",
]
THEORY_STUDIES = [*THEORY_FIGURES, "sampled", "degenerate"]
# These take minutes, so the default target leaves them out.
LONG_FIGURES = ["averaging", "two_rates", "momentum_limit"]
# These have a job for each pair (a, b) under these keys, so that a killed run keeps the others.
PAIR_KEYS = {"two_rates": ["pairs", "test_pairs"], "momentum_limit": ["pairs"]}


include: "theory_functions.smk"


rule theory:
    """Every figure and table of the paper's theory: the default target."""
    input:
        expand("results/figures/{name}.png", name=with_variants(THEORY_FIGURES)),
        expand("results/tables/{name}.csv", name=["table1", "claims", "limits"]),


rule beyond:
    """This project's own results: averaging, and momentum with two rates."""
    input:
        expand("results/figures/{name}.png", name=with_variants(["averaging", "two_rates"])),
        "results/tables/findings.csv",


rule run_study:
    """Solve one study."""
    output:
        "results/studies/{study}.csv",
    log:
        "results/logs/study_{study}.log",
    wildcard_constraints:
        study="|".join(with_variants([*THEORY_STUDIES, "averaging"])),
    # The two longest start first, so that no core waits for them at the end.
    priority: lambda wildcards: int(wildcards.study in ("fig3", "exponents"))
    conda:
        "../../envs/theory.yaml"
    params:
        section=lambda wildcards: entry(wildcards.study),
        code=study_code,
    script:
        "../scripts/run_study.py"


rule study_momentum_pair:
    """Solve a long study of momentum at one (a, b)."""
    output:
        "results/studies/{study}/a{a}_b{b}.csv",
    log:
        "results/logs/study_{study}_a{a}_b{b}.log",
    wildcard_constraints:
        study="|".join(with_variants(PAIR_KEYS)),
    conda:
        "../../envs/theory.yaml"
    params:
        section=lambda wildcards: entry(wildcards.study, without=["pairs", "test_pairs"]),
        code=study_code,
    script:
        "../scripts/run_momentum_pair.py"


for figure in with_variants([*THEORY_FIGURES, *LONG_FIGURES]):
    drawn_as = ENTRIES[figure].kind

    rule:
        """Draw one figure of the theory from its study."""
        name:
            figure
        input:
            study_files(figure),
        output:
            pdf=report(
                f"results/figures/{figure}.pdf",
                category="PDFs",
                labels={"name": figure, "file": "PDF"},
            ),
            png=report(
                f"results/figures/{figure}.png",
                caption=f"../report/{figure if figure == drawn_as else 'variant'}.rst",
                category="Beyond the paper" if drawn_as in LONG_FIGURES else "Theory",
                labels={"name": figure, "file": "figure"},
            ),
            csv=report(
                f"results/figures/{figure}.csv",
                category="Plotted numbers",
                labels={"name": figure, "file": "numbers"},
            ),
            facts=f"results/figures/{figure}.rst",
        log:
            f"results/logs/{figure}.log",
        conda:
            "../../envs/theory.yaml"
        params:
            section=entry(figure),
            code=fingerprint(f"optsched.figures.{drawn_as}", "optsched.figures.drawing"),
        script:
            "../scripts/draw_figure.py"
