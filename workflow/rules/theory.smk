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
MOMENTUM_PAIRS = {f"a{p.a!r}_b{p.b!r}": p for p in settings.theory.momentum_limit.pairs}


rule theory:
    """Every figure and table of the theory: the default target."""
    input:
        expand("results/figures/{name}.png", name=THEORY_FIGURES),
        expand("results/tables/{name}.csv", name=["table1", "claims", "limits"]),


rule run_study:
    """Solve one study."""
    output:
        "results/studies/{study}.csv",
    log:
        "results/logs/study_{study}.log",
    wildcard_constraints:
        study="|".join(THEORY_STUDIES),
    # The two longest start first, so that no core waits for them at the end.
    priority: lambda wildcards: int(wildcards.study in ("fig3", "exponents"))
    conda:
        "../../envs/theory.yaml"
    params:
        section=lambda wildcards: entry(wildcards.study),
        code=lambda wildcards: fingerprint(f"optsched.studies.{wildcards.study}"),
    script:
        "../scripts/run_study.py"


rule study_momentum_pair:
    """Solve the long momentum study at one (a, b), so that a killed run keeps the other pairs."""
    output:
        "results/studies/momentum_limit/a{a}_b{b}.csv",
    log:
        "results/logs/study_momentum_limit_a{a}_b{b}.log",
    conda:
        "../../envs/theory.yaml"
    params:
        section=entry("momentum_limit", without="pairs"),
        code=fingerprint("optsched.studies.momentum_limit"),
    script:
        "../scripts/run_momentum_pair.py"


for figure in [*THEORY_FIGURES, "momentum_limit"]:

    rule:
        """Draw one figure of the theory from its study."""
        name:
            figure
        input:
            (
                expand("results/studies/momentum_limit/{pair}.csv", pair=MOMENTUM_PAIRS)
                if figure == "momentum_limit"
                else f"results/studies/{figure}.csv"
            ),
        output:
            pdf=f"results/figures/{figure}.pdf",
            png=report(
                f"results/figures/{figure}.png",
                caption=f"../report/{figure}.rst",
                category="Theory",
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
            code=fingerprint(f"optsched.figures.{figure}", "optsched.figures.drawing"),
        script:
            "../scripts/draw_figure.py"
