"""Find the recursion's most probable parameters, and the process on what it leaves.

Final losses are weighed by the process's covariance, so that a thousand runs of one size do not
count as a thousand facts about size. Curves say how the loss falls within a run. A sample of them
is enough, and they count for little, as their errors are shared too.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from optsched.forecast.models.across_sizes.recursion import (
    PRIORS,
    Recursion,
    Typical,
    log_edge,
    strains,
)
from optsched.forecast.models.across_sizes.residuals import (
    Points,
    Residuals,
    Scales,
    likeliest_scales,
    points_of,
)
from optsched.forecast.numerics.least_squares import descend, error_directions, slopes, softened
from optsched.forecast.runs.blocks import Settings
from optsched.forecast.runs.run import Run
from optsched.schedules.schedule import Floats

_MEAN, _DEVIATION = np.array(list(PRIORS.values())).T
# No parameter may stray further from its prior than this many deviations.
_WIDEST = 6.0
_SAMPLED_RUNS = 300
_CURVE_POINTS, _SKIPPED_SHARE = 8, 0.05
# A curve's typical miss, and the number of curves past which more add little.
_CURVE_MISS, _INDEPENDENT_CURVES = 0.015, 20
# The first round trusts no final loss to better than this, as the start may be far off.
_FIRST_MISS = 0.01
# A run's own noise has the heavy tails of Student's t with this many degrees of freedom.
_FREEDOM = 3


@dataclass(frozen=True)
class Estimate:
    """What `estimate` found.

    Attributes:
        typical: The recursion's units.
        vector: Its parameters, in the order of `PRIORS`.
        directions: A row for each independent error in `vector`, one standard deviation long.
        residuals: The process on what it leaves.
    """

    typical: Typical
    vector: Floats
    directions: Floats
    residuals: Residuals


def estimate(
    runs: Sequence[Run], diverged: Sequence[Settings], progress: Callable[[str], None]
) -> Estimate:
    """Fit the stable `runs`. Those that `diverged` must lie past the edge of stability."""
    values = [(s.parameters, s.batch, s.level, s.steps) for s in (run.settings for run in runs)]
    means = np.exp(np.log(np.column_stack([values, [run.final_loss for run in runs]])).mean(axis=0))
    typical, sample = Typical(*means.tolist()), _sample(runs)
    curves = _Curves(sample, typical)
    problem = _Problem(sample, curves, diverged, typical)
    point = np.zeros(len(PRIORS))
    progress("Fitting the recursion")
    for _ in range(3):
        point = problem.descend(point)
        problem.rescale(point)
        problem.reweigh(point)
    if len(sample) < len(runs):
        progress(f"Refining it on all {len(runs):,} final losses")
        problem = _Problem(runs, curves, diverged, typical, problem.scales)
        problem.reweigh(point)
    point = problem.descend(point)
    return problem.conclude(point)


def _sample(runs: Sequence[Run]) -> Sequence[Run]:
    """A few hundred runs, in which sizes with few runs have more than their share."""
    if len(runs) <= _SAMPLED_RUNS:
        return runs
    sizes = [run.settings.parameters for run in runs]
    _, which, counts = np.unique(sizes, return_inverse=True, return_counts=True)
    odds = counts[which] ** -0.5 * np.where([len(run.losses) > 1 for run in runs], 10, 1)
    picks = np.random.default_rng(0).choice(len(runs), _SAMPLED_RUNS, False, odds / odds.sum())
    return [runs[i] for i in picks]


def _vectors(points: Floats) -> Floats:
    """The search counts each parameter in deviations from its prior's mean."""
    return _MEAN + np.atleast_2d(points) * _DEVIATION


class _Curves:
    """A few losses along each curve, each taken relative to its run's final loss."""

    def __init__(self, runs: Sequence[Run], typical: Typical) -> None:
        cuts, targets = [], []
        for run in runs:
            late = np.flatnonzero(run.loss_steps >= _SKIPPED_SHARE * run.loss_steps[-1])
            picks = late[np.unique(np.linspace(len(late) - 1, 0, _CURVE_POINTS).astype(int))]
            if len(picks) > 1:
                cuts.append(run.cut(run.loss_steps[picks]))
                targets.append(np.log(run.losses[picks]))
        self.stack = Recursion(cuts, typical) if cuts else None
        self.targets = np.concatenate([[], *targets])
        self.worth = (1 + len(cuts) / _INDEPENDENT_CURVES) ** -0.5

    def terms(self, points: Floats) -> Floats:
        if self.stack is None:
            return np.empty((len(points), 0))
        misses = self.stack.log_losses(_vectors(points)) - self.targets
        misses -= np.repeat(misses[:, self.stack.finals], self.stack.counts, axis=1)
        return self.worth * softened(misses / _CURVE_MISS, 1)


class _Problem:
    def __init__(
        self,
        runs: Sequence[Run],
        curves: _Curves,
        diverged: Sequence[Settings],
        typical: Typical,
        scales: Scales | None = None,
    ) -> None:
        self.curves, self.diverged, self.typical = curves, diverged, typical
        self.settings = [run.settings for run in runs]
        self.stack = Recursion([run.blocks for run in runs], typical)
        self.targets = np.log([run.final_loss for run in runs])
        self.scales = scales or Scales()
        self.excess = np.ones(len(runs))
        self.noise = np.full(len(runs), _FIRST_MISS**2)
        if scales is None:
            self.root = self._root(self._smooth(np.zeros(len(PRIORS))))

    def misses(self, points: Floats) -> Floats:
        return self.targets - self.stack.log_losses(_vectors(points))

    def terms(self, points: Floats) -> Floats:
        """Numbers whose squares sum to χ², with a row for each of `points`."""
        finals = solve_triangular(self.root, self.misses(points).T, lower=True, check_finite=False)
        calm = [
            [
                max(
                    log_edge(vector, self.typical, run.parameters, run.batch) - np.log(run.level), 0
                )
                for run in self.diverged[:_SAMPLED_RUNS]
            ]
            for vector in _vectors(points)
        ]
        return np.hstack([finals.T, self.curves.terms(points), calm, points])

    def descend(self, point: Floats) -> Floats:
        return descend(self.terms, point, (-_WIDEST, _WIDEST), ftol=1e-3, max_nfev=12)

    def rescale(self, point: Floats) -> None:
        moves = -slopes(self.misses, point)
        from_prior = self.misses(point)[0] + moves @ point
        points = self._points(point)
        self.scales = likeliest_scales(points.pinned(points), from_prior, moves, self.excess)

    def reweigh(self, point: Floats) -> None:
        """Judge from the residuals which runs are outliers, and trust those less."""
        smooth, misses = self._smooth(point), self.misses(point)[0]
        usual = self.scales.noise(self._points(point))
        # Starting from wide noise keeps an outlier from dragging its neighbours with it.
        self.noise = 9 * usual * self.excess
        for _ in range(3):
            own = self.noise * cho_solve((self._root(smooth), True), misses)
            self.excess = (_FREEDOM + 2 * own**2 / usual) / (_FREEDOM + 1)
            self.noise = usual * self.excess
        self.root = self._root(smooth)

    def conclude(self, point: Floats) -> Estimate:
        self.reweigh(point)
        directions = error_directions(self.terms, point)
        weights = cho_solve((self.root, True), self.misses(point)[0])
        moves = -slopes(self.misses, point) @ directions.T
        residuals = Residuals(self._points(point), self.scales, self.noise, weights, moves)
        return Estimate(self.typical, _vectors(point)[0], directions * _DEVIATION, residuals)

    def _points(self, point: Floats) -> Points:
        return points_of(self.settings, strains(_vectors(point)[0], self.typical, self.settings))

    def _smooth(self, point: Floats) -> Floats:
        points = self._points(point)
        return self.scales.covariance(points.pinned(points), points.pinned(points))

    def _root(self, smooth: Floats) -> Floats:
        total = smooth.copy()
        total[np.diag_indices_from(total)] += self.noise
        return cholesky(total, lower=True, overwrite_a=True, check_finite=False)
