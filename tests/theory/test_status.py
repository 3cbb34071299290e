"""The solver says no more than it knows."""

import math
import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest

from optsched import Model, PowerLaw, SolverWarning, best_of_family, fewest_steps, solve
from optsched.control import refinement
from optsched.control.problem import pose
from optsched.control.rates import improve_rates
from optsched.model.dynamics import controls_of

NOISELESS = Model(PowerLaw(7, 1.7, math.inf), noise=0, batch=500)


@pytest.fixture
def no_warnings():
    with warnings.catch_warnings(action="error"):
        yield


def test_a_noiseless_run_is_within_its_gap_of_a_control_for_each_step(no_warnings):
    found = solve(NOISELESS, 300_000)
    assert found.status == "optimal" and found.excess_loss < 1.7950e-16  # Release 0.1.0: 2.2e-16.
    problem = pose(NOISELESS, 300_000)
    dynamics, start = problem.dynamics(1), controls_of(found.schedule, 500)
    gained = dynamics.log_loss(start) - improve_rates(problem, dynamics, start, 15).log_loss
    assert 0 < gained < found.optimality_gap < 1e-3


def test_a_noiseless_billion_steps_close_their_gap(no_warnings):
    found = solve(Model(PowerLaw(6, 1.5, math.inf), 0, 1000), 10**9)
    assert found.status == "optimal" and found.excess_loss < 1.97e-24  # Release 0.1.0: 4.8e-24.


def test_a_gap_that_remains_is_a_warning_and_a_status(monkeypatch):
    closed = solve(NOISELESS, 10**7)
    monkeypatch.setattr(refinement, "_MOST_ROUNDS", 0)
    with pytest.warns(SolverWarning, match="above the optimum: the rate is held constant"):
        left = solve(NOISELESS, 10**7)
    assert (left.status, left.converged, len(left.warnings)) == ("approximate", True, 1)
    assert 1e-3 < left.excess_loss / closed.excess_loss - 1 < left.optimality_gap


def test_whole_batches_own_up_to_their_gap():
    with pytest.warns(SolverWarning, match="whole numbers"):
        found = solve(Model(PowerLaw(3.5, 5, math.inf), 0.5, 2), 10**7, optimize="lr,batch")
    assert found.status == "approximate" and found.optimality_gap > 1e-3


def test_a_restricted_search_claims_no_optimum(no_warnings):
    model = Model(PowerLaw(3.5, 5, 100), 0.5, 5)
    for found in (
        solve(model, 40, optimize="lr,momentum"),
        solve(model, 40, lr_max=2),
        best_of_family("cosine", model, 40),
    ):
        assert (found.status, found.optimality_gap) == ("restricted", None)


def test_exhausted_features_are_named():
    with pytest.warns(SolverWarning, match="exhausted.*1,000.*features=inf"):
        solve(Model(PowerLaw(1.4, 1.8, 1000), 0.5, 5), 10**8)
    with pytest.warns(SolverWarning, match="exhausted") as caught:
        fewest_steps(Model(PowerLaw(2, 2, 3), 0.5, 5), 3e-3)
    assert len(caught) == 1 and caught[0].filename == __file__


@pytest.mark.parametrize(("features", "steps"), [(1000, 3162), (math.inf, 10**8)])
def test_features_that_last_get_no_warning(no_warnings, features, steps):
    assert solve(Model(PowerLaw(1.4, 1.8, features), 0.5, 5), steps).warnings == ()


@pytest.mark.parametrize(("steps", "samples"), [(80, 125), (80, 160), (10**7, 25 * 10**6 + 1)])
def test_a_family_spreads_a_budget_evenly(steps, samples):
    schedule = best_of_family(
        "wsd", Model(PowerLaw(3, 2.2, 1000), 0.5, 5), steps, samples=samples
    ).schedule
    assert (schedule.steps, schedule.samples) == (steps, samples)
    assert np.ptp(schedule.batch) <= 1 and (np.diff(schedule.batch) >= 0).all()


@pytest.mark.filterwarnings("ignore::optsched.SolverWarning")
def test_no_rival_beats_a_random_problem_by_more_than_its_status_allows():
    sweep = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/solver_sweep.py"))
    results = {seed: sweep["check"](seed) for seed in range(8)}
    assert {seed: fault for seed, (_, _, fault) in results.items() if fault} == {}
    assert {status for status, _, _ in results.values()} >= {"optimal", "restricted"}
    assert all(status != "unconverged" for status, _, _ in results.values())
