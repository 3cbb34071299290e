"""The transformer's two cosines: their runs, their cost, their verdict and the model's view."""

import pandas as pd
import pytest
from made_sweeps import made_points, verdicts
from miniature import merged, shipped_config

from optsched.config.load import load_config
from optsched.figures.experiments import cosine_floor
from optsched.scaling import fit_exponent
from optsched.studies.cosine_floor import run
from optsched.training.analysis.optima import best_rates
from optsched.training.jobs import budget
from optsched.training.jobs.floorless import floorless_cost, show_floorless_cost
from optsched.training.runs.sweep import Experiment


def transformer(scale="paper", **changes):
    config = merged(shipped_config(), {"experiments": {scale: {"lm": changes}}})
    return Experiment(load_config(config), scale, "lm")


@pytest.fixture(scope="module")
def predicted():
    return run(transformer().config.theory.fig2, [0, 0.1], {"paper": transformer().sweep.horizons})


def test_in_the_model_a_floor_makes_the_hard_phase_look_easy(predicted):
    exponents = {
        case: fit_exponent(rows["steps"], rows["best_rate"]).exponent
        for case, rows in predicted.groupby(["phase", "floor"])
    }
    assert [exponents["hard", 0], exponents["hard", 0.1]] == pytest.approx([0, 0.31], abs=0.005)
    assert exponents["easy", 0] == pytest.approx(1 - 2 / 3.5, abs=0.02)


@pytest.mark.parametrize("scale", ["laptop", "paper"])
def test_the_second_cosine_adds_only_its_own_jobs_at_the_stated_cost(scale):
    one, both = (transformer(scale, floorless_cosine=on) for on in (False, True))
    assert one.jobs.items() < both.jobs.items() and not one.part("floorless")
    assert {(r.family, r.shape) for r in both.part("floorless")} == {("cosine", 0)}
    added = budget.plan([one, both])[["runs", "job_hours", "gpu_hours"]].diff().iloc[1]
    cost = floorless_cost(one)
    assert [cost[f"floorless_{key}"] for key in added.index] == pytest.approx(added.tolist())
    assert "would add" in show_floorless_cost(one) and "includes" in show_floorless_cost(both)


def test_a_cosine_that_ends_at_zero_needs_no_second():
    one, both = (transformer(cosine_floor=0, floorless_cosine=on) for on in (False, True))
    assert one.jobs == both.jobs and not floorless_cost(both)


def cosines(exponents):
    tables = (
        made_points(exponent).query("schedule == 'cosine'").assign(shape=floor)
        for floor, exponent in exponents.items()
    )
    return pd.concat(tables, ignore_index=True)


@pytest.mark.parametrize(
    ("exponents", "verdict"),
    [
        ({0.1: 0.3, 0.0: 0.0}, "fails"),
        ({0.1: 0.0, 0.0: 0.4}, "holds"),
        ({0.1: 0.3}, "inconclusive"),
        ({0.1: 0.0}, "fails"),
    ],
)
def test_the_cosine_that_can_tell_decides(exponents, verdict):
    assert verdicts(cosines(exponents)) == {"lm_annealed": verdict}


def test_the_figure_sets_each_cosine_beside_its_prediction(predicted):
    points = cosines({0.1: 0.3, 0.0: 0.0})
    figure, _ = cosine_floor(points, best_rates(points), predicted)
    measured, hard = ([t.get_text() for t in figure.axes[i].get_legend().texts] for i in (1, 2))
    assert "to 0: $T^{0.00" in measured[0] and "to 10%: $T^{-0.30" in measured[1]
    assert hard[0].endswith("$T^{0.00}$") and hard[1].endswith("$T^{-0.31}$")
