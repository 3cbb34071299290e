rule table1:
    """The exponents of the four strategies: formula, predicted and fitted."""
    input:
        **{name: f"results/studies/{name}.csv" for name in ("fig2", "fig8", "exponents")},
    output:
        report("results/tables/table1.csv", caption="../report/table1.rst", category="Tables"),
        multiext("results/tables/table1", ".md", ".tex", ".rst"),
    log:
        "results/logs/table1.log",
    conda:
        "../../envs/theory.yaml"
    params:
        code=fingerprint("optsched.claims.table1", "optsched.files.frames"),
    script:
        "../scripts/tabulate_exponents.py"


rule claims:
    """Every claim of the paper, judged against what was measured."""
    input:
        **{
            name: f"results/studies/{name}.csv"
            for name in THEORY_STUDIES
            if name not in ("fig1c", "fig2", "fig5", "phase_map")
        },
        experiments=experiment_claim_files,
    output:
        report("results/tables/claims.csv", caption="../report/claims.rst", category="Tables"),
        multiext("results/tables/claims", ".md", ".tex", ".rst"),
    log:
        "results/logs/claims.log",
    conda:
        "../../envs/theory.yaml"
    params:
        tolerances=entry("tolerances"),
        code=fingerprint("optsched.claims.table", "optsched.files.frames"),
    script:
        "../scripts/tabulate_claims.py"


rule limits:
    """The extrapolated exponents behind the claims, with a row for each pair (a, b)."""
    input:
        **{
            name: f"results/studies/{name}.csv"
            for name in ("exponents", "fig3", "fig6", "fig7", "scaling_form")
        },
    output:
        report("results/tables/limits.csv", caption="../report/limits.rst", category="Tables"),
        multiext("results/tables/limits", ".md", ".tex", ".rst"),
    log:
        "results/logs/limits.log",
    conda:
        "../../envs/theory.yaml"
    params:
        tolerances=entry("tolerances"),
        code=fingerprint("optsched.claims.laws", "optsched.files.frames"),
    script:
        "../scripts/tabulate_limits.py"


rule findings:
    """This project's own results, judged as the paper's claims are, and kept apart from them."""
    input:
        **{name: study_files(name) for name in ("averaging", "two_rates")},
    output:
        report(
            "results/tables/findings.csv",
            caption="../report/findings.rst",
            category="Beyond the paper",
            labels={"name": "findings", "file": "table"},
        ),
        multiext("results/tables/findings", ".md", ".tex", ".rst"),
    log:
        "results/logs/findings.log",
    conda:
        "../../envs/theory.yaml"
    params:
        tolerances=entry("tolerances"),
        pairs=entry("two_rates"),
        code=fingerprint("optsched.claims.findings", "optsched.files.frames"),
    script:
        "../scripts/tabulate_findings.py"
