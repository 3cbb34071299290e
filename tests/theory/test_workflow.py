"""The theory's workflow from end to end, on a copy of the project with a miniature config."""

import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import pytest
import yaml
from released import unpack
from snakemake.utils import update_config

import optsched
from optsched import InputError, asymptotics
from optsched.claims import laws
from optsched.claims import theory as claims
from optsched.config.load import load_config
from optsched.files.frames import read_frame
from optsched.project import init_project

pytestmark = pytest.mark.xdist_group("workflow")

MINIATURE = Path(__file__).with_name("miniature.yaml")
FIGURES = ["fig1c", "fig2", "fig3", "fig5", "fig6", "fig7", "fig8"]
FIGURES += ["exponents", "scaling_form", "phase_map"]


def snakemake(project, *arguments, check=True, source=None):
    command = [Path(sys.executable).with_name("snakemake"), *arguments, "--configfile", MINIATURE]
    environment = {**os.environ, "PYTHONPATH": str(source or project / "src")}
    done = subprocess.run(command, cwd=project, env=environment, text=True, capture_output=True)
    assert not (check and done.returncode), done.stdout + done.stderr
    return done


def planned(project, *arguments):
    """The first output of each job that would run."""
    done = snakemake(project, "--dry-run", *arguments)
    return set(re.findall(r"^    output: results/([\w/]+)", done.stdout + done.stderr, re.M))


def settings(project, **changes):
    config = yaml.safe_load((project / "config.yaml").read_text())
    update_config(config, yaml.safe_load(MINIATURE.read_text()))
    update_config(config, {"theory": changes})
    return load_config(config).theory


@contextmanager
def edited(path, old, new):
    before = path.read_text()
    assert old in before
    path.write_text(before.replace(old, new, 1))
    try:
        yield
    finally:
        path.write_text(before)


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder = tmp_path_factory.mktemp("a project")
    init_project(folder)
    shutil.copytree(Path(optsched.__file__).parent, folder / "src/optsched")
    snakemake(folder)
    return folder


def test_every_figure_and_table_is_built_with_provenance(project):
    for name in FIGURES:
        stem = project / "results/figures" / name
        assert stem.with_suffix(".pdf").read_bytes().startswith(b"%PDF")
        assert stem.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
        assert len(read_frame(stem.with_suffix(".csv"))) > 3
        assert json.loads(stem.with_suffix(".csv.json").read_text())["parameters"]
    assert "(a-1)/a" in (project / "results/tables/table1.tex").read_text()
    table = read_frame(project / "results/tables/claims.csv").set_index("id")
    assert ",".join(table.columns) == "claim,predicted,measured,tolerance,verdict,evidence"
    assert (len(table), (table["verdict"] == "not run").sum()) == (31, 5)
    assert table.loc["recursion_momentum", "verdict"] == "holds"
    assert table.loc["optimal_easy", "verdict"] == "inconclusive"  # T ≤ 300 settles no exponent.
    limits = read_frame(project / "results/tables/limits.csv").query("id == 'optimal_easy'")
    assert list(limits["verdict"]) == ["not yet converged"] * 4


def test_a_second_run_does_nothing(project):
    assert "Nothing to be done" in snakemake(project).stderr


def test_a_figures_parameters_rerun_that_figure_alone(project):
    with edited(project / "config.yaml", "a: 2.3\n", "a: 2.4\n"):
        assert planned(project) == {"studies/fig1c", "figures/fig1c"}


def test_restyling_reruns_no_solve(project):
    with edited(project / "src/optsched/figures/style.py", "8.5", "9"):
        assert planned(project) == {f"figures/{name}" for name in FIGURES}


def test_changing_the_solver_reruns_the_solves_and_a_comment_does_not(project):
    solver = project / "src/optsched/control/lbfgs.py"
    with edited(solver, "_MEMORY = 8", "_MEMORY = 9"):
        assert {"studies/fig2", "studies/fig7", "figures/fig2"} <= planned(project)
    with edited(solver, "_MEMORY = 8", "_MEMORY = 8  # A remark."):
        assert planned(project) == set()


def test_a_misspelt_key_stops_the_run_by_name(project):
    with edited(project / "config.yaml", "level: 0.15", "levle: 0.15"):
        done = snakemake(project, check=False)
    assert done.returncode and "theory.fig6.levle is not a known key" in done.stdout + done.stderr


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fig2": {"noise": float("nan")}}, "fig2.noise"),
        ({"fig2": {"easy": {"b": 9}}}, "easy needs a > b"),
        ({"fig5": {"steps": 0}}, "fig5.steps"),
        ({"fig5": {"batch": True}}, "fig5.batch"),
        ({"fig8": {"features": 2.5}}, "fig8.features"),
        ({"exponents": {"fit_from": 1e9}}, "three points"),
    ],
)
def test_bad_values_are_named(project, change, message):
    with pytest.raises(InputError, match=message):
        settings(project, **change)


def test_the_report_holds_captions_results_and_parameters(project):
    snakemake(project, "--report", "report.html")
    page = (project / "report.html").read_text()
    for text in ("split into bias", "hard: final variance", "smaller_features", "ramp_degenerate"):
        assert text in page
    assert "data:application/pdf" in page


def test_the_long_studies_build(project):
    snakemake(project, "momentum_limit", "beyond")
    findings = read_frame(project / "results/tables/findings.csv")
    assert len(findings) == 4 and "(2, 4)" in findings["evidence"].iloc[-1]
    assert "(1.3, 2.8)" not in findings["evidence"].iloc[-1]  # It suggested the conjecture.
    gains = read_frame(project / "results/figures/momentum_limit.csv")
    assert gains["gain"].min() >= 1 and set(gains["strategy"]) == {"momentum", "momentum_free"}


def test_a_wrong_prediction_fails(project, monkeypatch):
    studies = {path.stem: read_frame(path) for path in (project / "results/studies").glob("*.csv")}

    def verdicts():
        return {claim.id: claim.verdict for claim in claims.judge(studies, settings(project))}

    assert verdicts()["scaling_form"] == verdicts()["recursion_sgd"] == "holds"
    studies["sampled"]["recursion"] *= 1.1
    monkeypatch.setattr(
        laws, "exponents", lambda a, b: replace(asymptotics.exponents(a, b), optimal=0.6)
    )
    assert verdicts()["scaling_form"] == verdicts()["recursion_sgd"] == "fails"


def test_a_folder_of_the_first_release_still_builds_its_figures_and_claims(tmp_path):
    folder = unpack(tmp_path)
    snakemake(folder, "theory", source=Path(optsched.__file__).parents[1])
    assert all((folder / f"results/figures/{name}.png").exists() for name in FIGURES)
    table = read_frame(folder / "results/tables/claims.csv").set_index("id")
    assert len(table) == 31 and table.loc["scaling_form", "verdict"] == "holds"
    assert "(2, 3)" in table.loc["constant_hard", "evidence"]  # A pair that its config lacks.


def test_studies_that_the_first_release_stored_are_still_drawn_and_judged(project):
    stored = Path(__file__).with_name("studies_of_release_0.1.0")
    studies = {path.stem: read_frame(path) for path in (project / "results/studies").glob("*.csv")}
    old = {path.stem: read_frame(path) for path in stored.glob("*.csv")}
    assert set(old) == {"exponents", "fig3", "fig6", "fig7", "scaling_form"}
    theory = settings(project)
    for name in set(old) - {"fig3"}:  # Its trajectories are left out of the fixture.
        drawing = import_module(f"optsched.figures.{name}").draw(old[name], getattr(theory, name))
        assert drawing.facts
    verdicts = {claim.id: claim.verdict for claim in claims.judge(studies | old, theory)}
    assert len(verdicts) == 26 and verdicts["compute_easy"] == "inconclusive"
