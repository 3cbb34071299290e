"""Larger models from smaller ones, on public sweeps in the folder that OPTSCHED_CURVES names."""

import os
import runpy
from pathlib import Path

import pytest

from optsched.forecast.runs.from_table import finished_run
from optsched.forecast.runs.table import read_rows

ROOT = Path(__file__).parents[2]
CURVES = Path(os.environ.get("OPTSCHED_CURVES", ROOT.parent / "shared" / "curves"))


@pytest.mark.skipif(not CURVES.is_dir(), reason="OPTSCHED_CURVES names no folder of curves")
def test_forty_runs_forecast_a_larger_model():
    benchmark = runpy.run_path(str(ROOT / "benchmarks" / "planning.py"))
    rows = read_rows(CURVES / "steplaw" / "runs.csv")[1]
    small = benchmark["draws"]([row for row in rows if row.parameters < 3e8])[0]
    large = [row for row in rows if row.parameters > 3e8 and 2.1e10 < row.steps * row.batch < 5e10]
    runs = ([finished_run(row) for row in part] for part in (small, large))
    score = dict(zip(benchmark["COLUMNS"], benchmark["score"](*runs), strict=True))
    assert score["error"] < min(0.022, score["Chinchilla"])
    assert score["regret %"] < 0.2 and 80 <= score["covered %"] <= 98
