"""The worked example of a researcher's own problem, as it is written."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from manual import ROOT, check_page

from optsched import InputError, MeasuredSpectrum, Model, evaluate
from optsched.config.load import load_config
from optsched.files.frames import read_frame
from optsched.project import init_project

PAGE = "docs/research.md"


def block(language):
    return re.search(rf"^```{language}\n(.*?)^```", (ROOT / PAGE).read_text(), re.M | re.S)[1]


def test_the_python_prints_what_the_page_shows(tmp_path):
    (printed,) = check_page(PAGE, tmp_path)
    assert printed.endswith(block("text"))


def test_preconditioned_sgd_has_the_loss_of_the_scaled_spectrum():
    random, runs = np.random.default_rng(0), 40_000
    eigenvalues, scales, teacher = np.array([[1, 0.1, 0.01], [1, 3, 10], [1, 2, 5]])
    weights = np.zeros((runs, 3))
    for _ in range(10):
        inputs = random.normal(size=(runs, 3)) * eigenvalues**0.5
        residuals = (inputs * (teacher - weights)).sum(axis=1) + 0.5 * random.normal(size=runs)
        weights += 0.2 * scales * inputs * residuals[:, None]
    losses = (weights - teacher) ** 2 @ eigenvalues
    model = Model(MeasuredSpectrum(scales * eigenvalues, eigenvalues * teacher**2), 0.5, 1)
    error = losses.std() / runs**0.5
    assert abs(evaluate([0.2] * 10, model).excess_loss - losses.mean()) < 4 * error < 0.02


def test_a_variant_and_a_rule_of_ones_own_are_built_beside_the_original(tmp_path):
    init_project(tmp_path)
    for name, language in (("config.yaml", "yaml"), ("Snakefile", "snakemake")):
        with (tmp_path / name).open("a") as stream:
            stream.write("\n" + block(language))
    command = [Path(sys.executable).with_name("snakemake"), *shlex.split(block("sh"))[1:]]
    environment = os.environ | {"PYTHONPATH": str(ROOT / "src")}
    for more in ([], ["--report", "report.html"]):
        done = subprocess.run(command + more, cwd=tmp_path, env=environment, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
    original, variant = (
        read_frame(tmp_path / f"results/figures/{name}.csv")["excess_loss"].min()
        for name in ("fig5", "fig5_preconditioned")
    )
    assert variant > 2 * original
    assert "A variant of the figure" in (tmp_path / "report.html").read_text()
    assert read_frame(tmp_path / "results/custom/warmup_cost.csv")["loss"].idxmax() == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"variants": {"fig5": {"x": {"nosie": 1}}}}, "variants.fig5.x.nosie is not a known key"),
        ({"variants": {"fig5": {"x": {"easy": {"b": 9}}}}}, "variants.fig5.x: easy needs a > b"),
        ({"variants": {"fig5": {"../x": {}}}}, "only letters"),
        ({"variants": {"fig4": {"x": {}}}}, "none of the theory's figures"),
        ({"mine": 1}, "your own go under custom"),
    ],
)
def test_a_bad_variant_is_named(change, message):
    with pytest.raises(InputError, match=message):
        load_config(yaml.safe_load((ROOT / "config.yaml").read_text()) | change)


def test_an_older_config_gets_the_shipped_settings_of_newer_studies():
    config = yaml.safe_load((ROOT / "config.yaml").read_text())
    shipped = load_config(config).theory
    del config["theory"]["averaging"], config["theory"]["two_rates"]
    del config["theory"]["scaling_form"]["anytime_pairs"]
    assert load_config(config | {"variants": None, "custom": None}).theory == shipped
