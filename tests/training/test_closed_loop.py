"""The closed loop in miniature, from short runs to the verdict."""

import csv
import json
import math
import sys

import pytest
from file_server import serve
from miniature import Project, sources, tiny_sweeps

from optsched.schedules import read_schedule
from optsched.training.runs.closed_loop import search_peak


@pytest.mark.parametrize("best", [0.25, 1.0, 4.0])
def test_the_search_brackets_the_best_peak(best):
    tried = search_peak(lambda peak: 1 + math.log(peak / best) ** 2, 1.0, 2.0, 6)
    assert {best / 2, best, best * 2} <= set(tried) and len(tried) <= 5


def test_the_search_backs_away_from_divergence():
    tried = search_peak(lambda peak: None if peak > 0.3 else 2 - peak, 1.0, 2.0, 5)
    assert tried == {1.0: None, 0.5: None, 0.25: 1.75, 0.125: 1.875}


def test_the_workflow_trains_what_it_recommends_and_reports_what_it_measured(raw, tmp_path):
    sweeps = tiny_sweeps()
    sweeps["resnet"]["data"] = "cifar5m"
    loop = {"factor": 2, "evaluations": 10, "seeds": [1, 2], "tuning_runs": 1}
    loop |= {"resnet": {"steps": 20, "rates": [0.05]}, "lm": {"steps": 20, "rates": [0.005]}}
    with serve(raw) as server:
        experiments = {"laptop": sweeps, "sources": sources(server)}
        project = Project(
            tmp_path, training_python=sys.executable, experiments=experiments, closed_loop=loop
        )
        project.configure(c4_dir=str(raw))
        project.snakemake("closed_loop")
    with (tmp_path / "results/tables/closed_loop.csv").open(encoding="utf-8") as stream:
        rows = list(csv.DictReader(stream))
    assert [row["schedule"] for row in rows] == ["optimal", "linear", "cosine"] * 2
    for row in rows:
        folder = tmp_path / "results/closed_loop" / row["model"]
        runs = sorted(folder.glob(f"runs/{row['schedule']}_seed*"))
        losses = [json.loads((run / "result.json").read_text())["held_out_loss"] for run in runs]
        assert len(set(losses)) == 2 and float(row["loss"]) == pytest.approx(sum(losses) / 2)
        if row["schedule"] == "optimal":
            assert read_schedule(runs[0] / "train.csv") == read_schedule(folder / "recommended.csv")
    assert (tmp_path / "results/figures/closed_loop.png").exists()
    assert "Nothing to be done" in project.snakemake("closed_loop")
