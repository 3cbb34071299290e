"""Does an exponent's ± cover the truth? benchmarks/exponent_coverage.py asks at more length."""

import numpy as np
import pytest
from made_sweeps import BOWLS, CASES, authors_points

from optsched.claims.experiments import judge
from optsched.config.experiments import Tolerances
from optsched.training.analysis.minimum import COVERAGE, place_minimum
from optsched.training.analysis.optima import best_rates, scaling_laws

GRID = np.log(np.geomspace(0.002, 0.55, 10))


def verdicts(points):
    best = best_rates(points)
    claims = judge(points, best, scaling_laws(best), Tolerances(rate_exponent=0.1, loss_gain=0))
    return {claim.id: claim.verdict for claim in claims}


def test_the_authors_table_is_decided_and_survives_its_reading_error():
    expected, points = {"resnet_constant": "holds", "resnet_annealed": "holds"}, authors_points()
    assert verdicts(points) == expected
    misread = np.random.default_rng(0).uniform(0.99, 1.01, (10, len(points)))
    found = [verdicts(points.assign(loss=points["loss"] * each)) for each in misread]
    assert found.count(expected) >= 8 and not any("fails" in each.values() for each in found)


@pytest.mark.parametrize(
    "name",
    ["one seed", "bowls that wander", "seeds with their own ξ", "collapse at twice the best"],
)
def test_the_uncertainty_covers_the_truth_and_is_not_padded(name):
    errors, stated = CASES[name].trials(40)
    assert np.mean(np.abs(errors) <= stated) >= COVERAGE - 0.1  # 40 trials err by 0.07.
    assert np.mean(np.abs(errors) <= 2 * stated) >= 0.85
    assert np.median(stated) < 2 * np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize("place", np.log([0.02, 0.03, 0.04, 0.05]))
def test_a_skewed_bowl_is_placed_to_a_tenth_of_a_cell(place):
    found, _ = place_minimum(GRID, BOWLS["two powers"](GRID - place))
    assert found == pytest.approx(place, abs=0.1 * (GRID[1] - GRID[0]))


@pytest.mark.parametrize("collapsed", [np.nan, 100.0])
def test_a_collapsed_run_beside_the_minimum_hardly_moves_it(collapsed):
    losses = BOWLS["two powers"](GRID - GRID[5] + 0.2)
    losses[7:] = collapsed
    assert place_minimum(GRID, losses)[0] == pytest.approx(GRID[5] - 0.2, abs=0.25)


@pytest.mark.parametrize("losses", [np.ones(10), GRID, -GRID, np.where(GRID < -3, -GRID, np.nan)])
def test_a_sweep_with_no_bowl_stays_on_its_grid(losses):
    place, error = place_minimum(GRID, losses)
    assert GRID[0] <= place <= GRID[-1] and 0 <= error < np.ptp(GRID)
