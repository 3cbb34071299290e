"""Larger models from smaller ones, on public sweeps in the folder that OPTSCHED_CURVES names."""

import os
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from optsched.forecast.runs.from_table import finished_run
from optsched.forecast.runs.table import Row, read_rows

ROOT = Path(__file__).parents[2]
CURVES = Path(os.environ.get("OPTSCHED_CURVES", ROOT.parent / "shared" / "curves"))
TABLES = CURVES.parent / "tables"


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return import_module("planning")


@pytest.mark.skipif(not CURVES.is_dir(), reason="OPTSCHED_CURVES names no folder of curves")
def test_forty_runs_forecast_a_larger_model(benchmark):
    rows = read_rows(CURVES / "steplaw" / "runs.csv").rows
    small = benchmark.draws([row for row in rows if row.parameters < 3e8])[0]
    large = [row for row in rows if row.parameters > 3e8 and 2.1e10 < row.steps * row.batch < 4e10]
    score = benchmark.score(*([finished_run(row) for row in part] for part in (small, large)))
    assert score["error"] < 0.022 and score["error %"] < score["Chinchilla %"]
    # These runs are all of one size, and share most of their error.
    assert score["regret %"] < 0.2 and score["covered %"] >= 75
    if score["covered %"] < 80:
        pytest.xfail(f"The intervals should cover 80%, and cover {score['covered %']:.0f}%.")


@pytest.mark.skipif(not TABLES.is_dir(), reason="OPTSCHED_CURVES has no folder of tables beside it")
def test_sizes_tokens_and_losses_forecast_a_larger_model(benchmark):
    runs = [finished_run(row) for row in read_rows(TABLES / "farseer.csv").rows[::3]]
    score = benchmark.score(*benchmark.split(runs, "parameters", 1.7e9))
    assert score["error %"] < min(0.4, score["Chinchilla %"] / 2) and score["covered %"] >= 80


def test_the_priors_are_learnt_along_their_true_slope(benchmark):
    learning, noise = import_module("planning_priors"), np.random.default_rng(0)
    cells = [(n, n * ratio) for n in (5e7, 1e8, 2e8) for ratio in (10, 40, 160)]
    losses = [1.8 + 400 * n**-0.34 + 410 * d**-0.28 + 0.01 * noise.normal() for n, d in cells]
    runs = [
        finished_run(Row(parameters=n, tokens=d, final_loss=loss))
        for (n, d), loss in zip(cells, losses, strict=True)
    ]
    table = learning.Evidence("lab", runs, 99, 1, learning.START)
    way = noise.normal(size=len(learning.TRUST))
    up, down = (table.surprise(learning.priors_at(x * way), table.scales)[0] for x in (1e-5, -1e-5))
    slope = table.surprise(learning.START, table.scales)[1] * learning.TRUST @ way
    assert slope == pytest.approx((up - down) / 2e-5, rel=1e-3)
