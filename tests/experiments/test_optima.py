"""Best rates, fits, claims and figures, on losses whose optima are known."""

import math
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from made_sweeps import made_points, verdicts

from optsched.claims.experiments import not_run
from optsched.figures import experiments as figures
from optsched.training.analysis.collect import training_loss
from optsched.training.analysis.divergence import has_diverged
from optsched.training.analysis.optima import best_rates, scaling_laws


def test_fits_recover_known_exponents_between_grid_points():
    fits = scaling_laws(best_rates(made_points())).set_index(["model", "schedule", "quantity"])
    assert fits.loc[("lm", "cosine", "best_rate"), "exponent"] == pytest.approx(0.5)
    assert fits.loc[("resnet", "polynomial", "best_rate"), "prefactor"] == pytest.approx(0.1)
    assert fits.loc[("lm", "cosine", "best_loss"), "exponent"] == pytest.approx(0.2, abs=0.002)


def test_a_coarse_grid_and_disagreeing_seeds_widen_the_uncertainty():
    def uncertainty(points):
        return scaling_laws(best_rates(points))["uncertainty"].iloc[0]

    fine = made_points()
    disagreeing = pd.concat([made_points(0.3, seeds=1), made_points(0.7, seeds=1).assign(seed=1)])
    assert 0 < uncertainty(fine) < 0.7 * uncertainty(disagreeing)
    assert uncertainty(fine) < 0.7 * uncertainty(made_points(rates=np.geomspace(0.002, 1, 6)))


def test_verdicts_follow_the_numbers():
    assert verdicts(made_points()) == {claim.id: "holds" for claim in not_run()}
    assert set(verdicts(made_points(0.0, 0.5, -0.05)).values()) == {"fails"}
    assert verdicts(made_points(seeds=1))["resnet_wsd"] == "inconclusive"


def test_a_best_rate_on_the_edge_makes_its_claim_inconclusive():
    found = verdicts(made_points(rates=np.geomspace(0.02, 1, 11)))
    assert (found["resnet_constant"], found["resnet_annealed"]) == ("inconclusive", "holds")


def test_a_rate_at_which_one_seed_diverged_is_not_the_best():
    points = made_points(rates=[0.01, 0.03, 0.1])
    points.loc[(points["rate"] == 0.1) & (points["seed"] == 1), "loss"] = math.nan
    best = best_rates(points).query("schedule == 'polynomial'")
    assert best["best_rate"].tolist() == pytest.approx([0.03] * 4) and not best["on_edge"].any()


def test_a_laptop_run_leaves_the_papers_rows_alone():
    assert set(verdicts(made_points(paper=False))) == {f"{c.id}_laptop" for c in not_run()}


@pytest.mark.parametrize("diverges_above", [0.5, 0])
def test_figures_mark_diverged_runs_and_name_their_data(diverges_above, tmp_path):
    points = made_points(rates=[0.01, 0.1, 0.3, 1.0], paper=False)
    points.loc[points["rate"] > diverges_above, "loss"] = math.nan
    best = best_rates(points).merge(points[["schedule", "part"]].drop_duplicates())
    curves = points.assign(step=points["steps"])
    theory = pd.DataFrame({"features": 9, "steps": 9, "lr": [0.1, 1], "excess_loss": [1.0, 2.0]})
    theory["best"] = [True, False]
    of_resnet = [
        t.query("model == 'resnet' and part != 'constant'") for t in (points, best, curves)
    ]
    drawn = [
        figures.fig1(points, best, theory),
        figures.fig4(points, best, curves),
        figures.fig9(*of_resnet),
        figures.experiment_fits(best, scaling_laws(best)),
    ]
    for figure, _ in drawn:
        figure.savefig(tmp_path / "figure.png", dpi=30)
        assert "Laptop scale, a stand-in" in figure.get_suptitle()
        assert "ResNet on made $up$" in figure.get_suptitle()
    crosses = [line.get_xdata() for line in drawn[1][0].axes[1].lines if line.get_marker() == "x"]
    lost = [rate for rate in (0.01, 0.1, 0.3, 1.0) if rate > diverges_above]
    assert [list(rates) for rates in crosses] == [lost] * 4
    assert (set(verdicts(points).values()) == {"inconclusive"}) == (diverges_above == 0)


@pytest.mark.parametrize("model", ["resnet", "lm"])
def test_one_model_alone_has_its_figures_and_claims(model):
    points = made_points(rates=[0.01, 0.1, 0.3]).query("model == @model")
    best = best_rates(points).merge(points[["schedule", "part"]].drop_duplicates())
    assert set(verdicts(points)) == {c.id for c in not_run() if c.id.startswith(model)}
    assert len(figures.fig4(points, best, points.assign(step=points["steps"]))[0].axes) == 3
    assert len(figures.experiment_fits(best, scaling_laws(best))[0].axes) == 2


@pytest.mark.parametrize(("common", "shown"), [(0.012, 0.01), (math.nan, 0.1)])
def test_fig4a_compares_the_schedules_at_one_rate(common, shown):
    points = made_points(rates=[0.01, 0.1, 0.3]).query("model == 'resnet' and part != 'wsd'")
    best = best_rates(points).merge(points[["schedule", "part"]].drop_duplicates())
    curves = points.assign(step=points["steps"], common_rate=common)
    over_time = figures.fig4(points, best, curves)[1].query("table == 'over_time'")
    assert set(over_time["rate"]) == {shown} and over_time["schedule"].nunique() == 2


def test_the_short_anneal_is_judged_by_held_out_loss_whatever_the_figures_show():
    points = made_points(rates=[0.01, 0.1, 0.3], wsd_gain=-0.05)
    held_out = made_points(rates=[0.01, 0.1, 0.3])["loss"]
    both = points.assign(measure="training", training_loss=points["loss"], held_out_loss=held_out)
    assert (verdicts(points)["resnet_wsd"], verdicts(both)["resnet_wsd"]) == ("fails", "holds")


@pytest.mark.parametrize(("step", "mean"), [(4, 2.5), (20, 17), (0, math.nan), (21, math.nan)])
def test_the_training_loss_averages_the_shorter_of_two_windows(step, mean):
    sweep = SimpleNamespace(average_steps=5, average_share=0.5)
    assert training_loss(np.arange(20.0), step, sweep) == pytest.approx(mean, nan_ok=True)


GUESS = np.log(10)
NOISE = 0.2 * np.random.default_rng(0).normal(size=100)


@pytest.mark.parametrize(
    ("first", "last", "batch_losses", "diverged"),
    [
        (2.5, 0.5, np.linspace(2.5, 0.5, 100) + NOISE, False),
        (2.5, GUESS, np.linspace(2.5, GUESS, 100) + NOISE, False),
        (2.5, 2.52, 2.5 + NOISE, False),
        (GUESS, GUESS, np.full(100, GUESS), False),
        (2.5, 4.0, np.linspace(2.5, 0.01, 100), False),
        (2.5, GUESS, np.r_[2.5, 9, 4, np.full(97, GUESS)], True),
        (2.5, 3.0, np.linspace(2.5, 3.0, 100) + NOISE, True),
        (2.5, math.nan, np.array([2.5, 600]), True),
    ],
    ids=["learnt", "at a guess", "still", "zero readout", "overfit", "dead", "worse", "stopped"],
)
def test_a_slow_run_has_not_diverged(first, last, batch_losses, diverged):
    assert has_diverged(first, last, batch_losses, GUESS) == diverged
