"""The accuracy targets, on public curves in the folder that OPTSCHED_CURVES names."""

import os
import runpy
from pathlib import Path
from statistics import fmean as mean
from statistics import median

import pytest

from optsched.forecast import read_log

ROOT = Path(__file__).parents[2]
CURVES = Path(os.environ.get("OPTSCHED_CURVES", ROOT.parent / "shared" / "curves"))

pytestmark = [
    pytest.mark.skipif(not CURVES.is_dir(), reason="OPTSCHED_CURVES names no folder of curves"),
    pytest.mark.filterwarnings("ignore:The forecast extrapolates"),
]


@pytest.fixture(scope="module")
def benchmark():
    return runpy.run_path(str(ROOT / "benchmarks" / "forecast.py"))


def check(benchmark, protocol, target):
    _, splits, ends_only = protocol
    row = dict(zip(benchmark["COLUMNS"][2:], benchmark["score"](splits, ends_only), strict=True))
    assert float(row["error"]) < min(target, float(row["baseline"]))
    assert int(row["covered"].rstrip("%")) >= 75


@pytest.mark.parametrize(("size", "target"), [("25M", 0.0030), ("100M", 0.0035)])
def test_the_multi_power_law_is_beaten_by_a_fifth(benchmark, size, target):
    files = sorted((CURVES / "multipower" / size).glob("*.csv"))
    logs = {file.stem: read_log(file, warmup=2160) for file in files}
    check(benchmark, next(benchmark["multipower"](logs)), target)


def test_half_a_run_forecasts_its_end_inside_a_useful_interval():
    intervals = runpy.run_path(str(ROOT / "benchmarks" / "intervals.py"))
    cases = intervals["fitted_cases"](CURVES, part=1, count=1)
    covered, _, widths, _ = zip(*(intervals["score"](*case) for case in cases), strict=True)
    assert mean(covered) >= 0.7 and median(widths) < 0.06


def test_six_runs_forecast_other_peaks_and_longer_runs(benchmark):
    logs = {
        file.stem: read_log(file) for file in sorted((CURVES / "slimpajama-124M").glob("*.csv"))
    }
    across_peaks, _, to_longer, *_ = benchmark["grid"](logs, choices=2, seed=2)
    check(benchmark, across_peaks, 0.008)
    check(benchmark, to_longer, 0.008)
