"""Find the recursion's most probable parameters, and the process on what it leaves.

Final losses are weighed by the process's covariance, so that a thousand runs of one size do not
count as a thousand facts about size. Curves say how the loss falls within a run. A sample of them
is enough, and they count for little, as their errors are shared too.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, solve_triangular
from scipy.linalg.lapack import dpotri
from scipy.optimize import minimize

from optsched.forecast.models.across_sizes.layout import Layout, moved_rates, spread, typical_run
from optsched.forecast.models.across_sizes.priors import SCALES, Priors
from optsched.forecast.models.across_sizes.recursion import (
    AT,
    NAMES,
    TUNING,
    Recursion,
    Typical,
    past_edge,
)
from optsched.forecast.models.across_sizes.residuals import Points, Process, Residuals, root_of
from optsched.forecast.numerics.least_squares import descend, error_directions, slopes, softened
from optsched.forecast.numerics.posterior import Posterior
from optsched.forecast.runs.blocks import Blocks, Settings
from optsched.forecast.runs.factors import Factor
from optsched.forecast.runs.recipe import Recipe
from optsched.forecast.runs.run import Run
from optsched.schedules.schedule import Floats

# No parameter may stray further from its prior than this many deviations.
_WIDEST = 6.0
_SAMPLED_RUNS, _SAMPLED_CURVES = 300, 120
_CURVE_POINTS, _SKIPPED_SHARE = 8, 0.05
# A curve's typical miss, and the number of curves past which more add little.
_CURVE_MISS, _INDEPENDENT_CURVES = 0.015, 20
# The first round trusts no final loss to better than this, as the start may be far off.
_FIRST_MISS = 0.01
# A run's own noise has the heavy tails of Student's t with this many degrees of freedom.
_FREEDOM = 4
_SCALE_DEVIATIONS = np.array(list(SCALES.values()))


@dataclass(frozen=True, eq=False)
class Estimate:
    """What `estimate` found.

    Attributes:
        layout: How the recursion is set up.
        parameters: Its parameters, as `layout` has them, with a column for each of `NAMES`.
        free: Which of those were fitted.
        directions: A row for each independent error in the free ones, one deviation long.
        process: The prior on what the recursion leaves, at the table's own scales.
        runs: The fitted runs.
        noise: The variance of each run's own noise.
        weights: The inverse of the runs' covariance, times their residuals.
        slopes: How each run's log loss moves with each of `NAMES`.
    """

    layout: Layout
    parameters: Floats
    free: np.ndarray
    directions: Floats
    process: Process
    runs: Sequence[Settings]
    noise: Floats
    weights: Floats
    slopes: Floats

    @property
    def typical(self) -> Typical:
        """The recursion's units."""
        return self.layout.typical

    @property
    def vector(self) -> Floats:
        """The parameters that all runs share."""
        return self.parameters[0]

    @cached_property
    def residuals(self) -> Residuals:
        """The process, given the fitted runs."""
        moves = self._moves(self.runs, self.slopes)
        return Residuals(self.points(self.runs), self.process, self.noise, self.weights, moves)

    def points(self, runs: Sequence[Settings]) -> Points:
        """`runs` as the process sees them."""
        return self.layout.points(runs, self.parameters)

    def vectors(self, runs: Sequence[Settings]) -> Floats:
        """The parameters of each of `runs`."""
        return self.layout.terms(runs) @ self.parameters

    def log_losses(self, runs: Sequence[Blocks]) -> Floats:
        """The log of every wanted loss of `runs`, by the recursion alone."""
        vectors = self.vectors([run.settings for run in runs])
        return Recursion(runs, self.typical).log_losses(vectors)

    def log_finals(self, runs: Sequence[Blocks]) -> Floats:
        """The forecast log of the final loss of each of `runs`."""
        finals = np.cumsum([len(run.at) for run in runs]) - 1
        correction = self.residuals.correction(self.points([run.settings for run in runs]))
        return self.log_losses(runs)[finals] + correction

    def posterior(self, runs: Sequence[Blocks]) -> Posterior:
        """The same forecasts for `runs`, with their errors."""
        settings, recursion = [run.settings for run in runs], Recursion(runs, self.typical)
        own = recursion.slopes(self.vectors(settings), self.free)[recursion.finals]
        points = self.points(settings)
        covariance = self.residuals.covariance(points, self._moves(settings, own))
        return Posterior(self.log_finals(runs), covariance, self.process.noise(points))

    def _moves(self, runs: Sequence[Settings], own: Floats) -> Floats:
        return spread(self.layout.terms(runs), own, self.free) @ self.directions.T


@dataclass(frozen=True)
class Setup:
    """What an estimate takes as given.

    Attributes:
        recipe: The table's usual batch and rate.
        factors: Its factors.
        unstated: The inputs that it says nothing of.
        priors: What is usual across labs.
        diverged: The runs that must lie past the edge of stability.
    """

    recipe: Recipe
    factors: tuple[Factor, ...]
    unstated: tuple[str, ...]
    priors: Priors
    diverged: Sequence[Settings] = ()


def estimate(
    runs: Sequence[Run], setup: Setup, progress: Callable[[str], None] = lambda _: None
) -> "Problem":
    """Fit the stable `runs`. The result's `conclusion` is the estimate."""
    problem = Problem(sample(runs, _SAMPLED_RUNS), setup)
    problem.descend()
    problem.screen()
    for _ in range(3):
        problem.descend()
        problem.rescale()
        problem.reweigh()
    if len(runs) > _SAMPLED_RUNS:
        progress(f"Refining it on all {len(runs):,} final losses")
        problem.take(runs)
        problem.reweigh()
    problem.descend()
    problem.reweigh()
    return problem


def sample(runs: Sequence[Run], most: int) -> Sequence[Run]:
    """At `most` so many runs, in which sizes with few runs have more than their share."""
    if len(runs) <= most:
        return runs
    sizes = [run.settings.parameters for run in runs]
    _, which, counts = np.unique(sizes, return_inverse=True, return_counts=True)
    odds = counts[which] ** -0.5 * np.where([len(run.losses) > 1 for run in runs], 10, 1)
    picks = np.random.default_rng(0).choice(len(runs), most, False, odds / odds.sum())
    return [runs[i] for i in picks]


def inverse(matrix: Floats) -> tuple[Floats, float]:
    """The inverse of a covariance `matrix`, and the log of its determinant."""
    root = root_of(matrix, np.zeros(1))
    half = dpotri(root, lower=True)[0]
    return half + np.tril(half, -1).T, 2 * float(np.log(np.diag(root)).sum())


class _Curves:
    """A few losses along each curve, each taken relative to its run's final loss."""

    def __init__(self, runs: Sequence[Run], layout: Layout) -> None:
        cuts, targets = [], []
        for run in [run for run in runs if len(run.losses) > 1][:_SAMPLED_CURVES]:
            late = np.flatnonzero(run.loss_steps >= _SKIPPED_SHARE * run.loss_steps[-1])
            picks = late[np.unique(np.linspace(len(late) - 1, 0, _CURVE_POINTS).astype(int))]
            cuts.append(run.cut(run.loss_steps[picks]))
            targets.append(np.log(run.losses[picks]))
        self.stack = Recursion(cuts, layout.typical)
        self.terms = layout.terms([cut.settings for cut in cuts])
        self.ends = np.repeat(self.stack.finals, self.stack.counts)
        self.targets = np.concatenate(targets)
        self.worth = (1 + len(cuts) / _INDEPENDENT_CURVES) ** -0.5

    def misses(self, parameters: Floats) -> Floats:
        return self.worth * softened(self._raw(parameters), 1)

    def slopes(self, parameters: Floats, free: np.ndarray) -> Floats:
        own = self.stack.slopes(self.terms @ parameters, free)
        hardness = np.hypot(1, self._raw(parameters))
        softening = self.worth / _CURVE_MISS * np.sqrt((1 + hardness) / 2) / hardness
        terms = np.repeat(self.terms, self.stack.counts, axis=0)
        return spread(terms, (own - own[self.ends]) * softening[:, None], free)

    def _raw(self, parameters: Floats) -> Floats:
        misses = self.stack.log_losses(self.terms @ parameters) - self.targets
        return (misses - misses[self.ends]) / _CURVE_MISS


class Problem:
    """The search for the parameters of `runs`.

    Attributes:
        layout: How the recursion is set up.
        centre: The parameters' prior means.
        free: Which of them are fitted.
        units: The usual deviation of each of those.
        kinds: The scale that multiplies that, or "".
        point: Where the search is, in `units` from the `centre`.
        scales: The table's own value of each of `SCALES`.
        excess: The factor by which each run's own variance is above the usual, as for an outlier.
    """

    def __init__(self, runs: Sequence[Run], setup: Setup) -> None:
        self.setup, priors, settings = setup, setup.priors, [run.settings for run in runs]
        priors = priors if setup.recipe.is_language_model else priors.for_other_models()
        typical = typical_run(settings, setup.recipe, setup.unstated)
        self.layout = Layout(typical, setup.factors, setup.unstated)
        self.take(runs)
        self.centre = np.zeros((self.terms.shape[1], len(NAMES)))
        self.centre[0] = priors.mean
        # Each optimizer's runs are taken to be about as well tuned as the others'.
        rates = moved_rates(settings, typical.parameters)
        self.centre[1:, AT["log_shift"]] = -self._effects(rates) * ("rate" not in setup.unstated)
        misses = self.targets - self.stack.log_losses(self.terms @ self.centre)
        typical = replace(typical, loss=float(np.exp(np.median(misses))))
        self.layout = replace(self.layout, typical=typical)
        self.take(runs)
        deviations = np.tile(priors.by_factor, (len(self.centre), 1))
        deviations[0] = priors.deviation
        if "rate" in setup.unstated:
            deviations[:, np.isin(NAMES, TUNING)] = 0
        self.free = deviations > 0
        rows, columns = np.nonzero(self.free)
        self.units, self.point = deviations[self.free], np.zeros(len(rows))
        self.kinds = np.select([rows == 0, columns == AT["log_level"]], ["", "levels"], "effects")
        # Corpora can differ in their level by far more than is usual.
        gap = np.abs(self._effects(misses)).max(initial=0) / priors.by_factor[AT["log_level"]]
        self.scales = dict.fromkeys(SCALES, 1.0) | {"levels": float(np.clip(gap, 1, 1e3))}
        has_curves = any(len(run.losses) > 1 for run in runs)
        self.curves = _Curves(runs, self.layout) if has_curves else None
        self.root = root_of(self._shared(), self.noise)

    def take(self, runs: Sequence[Run]) -> None:
        """Fit the final losses of `runs` from now on."""
        self.settings = [run.settings for run in runs]
        self.terms = self.layout.terms(self.settings)
        self.stack = Recursion([run.blocks for run in runs], self.layout.typical)
        self.targets = np.log([run.final_loss for run in runs])
        self.excess, self.noise = np.ones(len(runs)), np.full(len(runs), _FIRST_MISS**2)
        self._known_slopes: dict[bytes, tuple[Floats, Floats]] = {}

    def parameters(self, point: Floats) -> Floats:
        """The parameters at `point`."""
        found = self.centre.copy()
        found[self.free] += point * self.units
        return found

    def misses(self, point: Floats) -> Floats:
        """The recursion's log of each final loss at `point`, less the true one."""
        return self.stack.log_losses(self.terms @ self.parameters(point)) - self.targets

    def further_misses(self, point: Floats) -> Floats:
        """In deviations: the misses along curves, and of diverged runs that seem stable."""
        parameters = self.parameters(point)
        along = self.curves.misses(parameters) if self.curves else np.empty(0)
        return np.concatenate([along, self._calm(parameters)])

    def slopes(self, point: Floats) -> tuple[Floats, Floats]:
        """The derivatives of `misses` and of `further_misses` at `point`."""
        own, further = self._own_slopes(point)
        return spread(self.terms, own, self.free) * self.units, further

    def points(self) -> Points:
        """The runs as the process sees them."""
        points = self.layout.points(self.settings, self.parameters(self.point))
        return points.pinned(points)

    def descend(self) -> None:
        """Move to the most probable point."""
        limits = np.where(self.kinds == "", _WIDEST, np.inf)
        search = {"ftol": 3e-3, "max_nfev": 12, "x_scale": self._widths()}
        self.point = descend(self._terms, self.point, (-limits, limits), self._jacobian, **search)

    def screen(self) -> None:
        """Set aside runs that failed, before they can make the whole table look rough."""
        shared, misses = self._shared(), self.misses(self.point)
        usual = self._process().noise(self.points())
        wide = _FIRST_MISS**2 + 4 * usual
        for _ in range(3):
            own = self.noise * cho_solve((root_of(shared, self.noise), True), misses)
            oddness = np.abs(own) / np.sqrt(wide)
            failed = oddness > max(2.5, 6 * np.median(oddness))
            self.noise = np.where(failed, 4 * own**2, wide)
        self.excess, self.root = np.where(failed, own**2 / usual, 1), root_of(shared, self.noise)

    def rescale(self) -> None:
        """Find the scales under which the final losses are most probable."""
        moves, points = self.slopes(self.point)[0], self.points()
        misses = self.misses(self.point) - moves @ self.point
        pieces = np.empty((len(SCALES) + 1, len(misses) ** 2))
        for piece, scale in zip(pieces, [*SCALES, ""], strict=True):
            process, own = self.setup.priors.process.under(scale), moves[:, self.kinds == scale]
            noise = np.diag(self.excess * process.noise(points))
            piece[:] = (process.covariance(points, points) + own @ own.T + noise).ravel()

        def surprise(x: Floats) -> tuple[float, Floats]:
            factors = np.append(np.exp(2 * x * _SCALE_DEVIATIONS), 1)
            precision, volume = inverse((factors @ pieces).reshape(len(misses), -1))
            weights = precision @ misses
            pulls = pieces @ (precision - np.outer(weights, weights)).ravel() * factors
            return float(misses @ weights + volume + x @ x) / 2, pulls[:-1] * _SCALE_DEVIATIONS + x

        start = np.log(list(self.scales.values())) / _SCALE_DEVIATIONS
        search = {"bounds": [(-2.5, 5.5)] * len(SCALES), "options": {"maxfun": 15, "gtol": 0.2}}
        found = minimize(surprise, start, jac=True, method="L-BFGS-B", **search)
        self.scales = dict(zip(SCALES, np.exp(found.x * _SCALE_DEVIATIONS).tolist(), strict=True))

    def reweigh(self) -> None:
        """Judge from the residuals which runs are outliers, and trust those less."""
        shared, misses = self._shared(), self.misses(self.point)
        usual = self._process().noise(self.points())
        # Starting from wide noise keeps an outlier from dragging its neighbours with it.
        self.noise = 9 * usual * self.excess
        for _ in range(3):
            own = self.noise * cho_solve((root_of(shared, self.noise), True), misses)
            self.excess = (_FREEDOM + 2 * own**2 / usual) / (_FREEDOM + 1)
            self.noise = usual * self.excess
        self.root = root_of(shared, self.noise)

    def conclusion(self) -> Estimate:
        """The estimate at the present point."""
        return Estimate(
            self.layout,
            self.parameters(self.point),
            self.free,
            error_directions(self._terms, self.point, self._jacobian) * self.units,
            self._process(),
            self.settings,
            self.noise,
            cho_solve((self.root, True), -self.misses(self.point)),
            self._own_slopes(self.point)[0],
        )

    def _terms(self, points: Floats) -> Floats:
        """Numbers whose squares sum to χ², in a row for the one row of `points`."""
        (point,) = points
        finals = solve_triangular(self.root, self.misses(point), lower=True, check_finite=False)
        return np.concatenate([finals, self.further_misses(point), point / self._widths()])[None]

    def _jacobian(self, point: Floats) -> Floats:
        moves, further = self.slopes(point)
        finals = solve_triangular(self.root, moves, lower=True, check_finite=False)
        return np.vstack([finals, further, np.diag(1 / self._widths())])

    def _own_slopes(self, point: Floats) -> tuple[Floats, Floats]:
        """These are most of a fit's work, and several steps ask for them at one point."""
        if (key := point.tobytes()) not in self._known_slopes:
            parameters = self.parameters(point)
            own = self.stack.slopes(self.terms @ parameters, self.free)
            further = [np.empty((0, len(point)))]
            if self.curves:
                further.append(self.curves.slopes(parameters, self.free) * self.units)
            if self.setup.diverged:
                calm = lambda xs: np.array([self._calm(self.parameters(x)) for x in xs])  # noqa: E731
                further.append(slopes(calm, point))
            self._known_slopes = {key: (own, np.vstack(further))}
        return self._known_slopes[key]

    def _calm(self, parameters: Floats) -> Floats:
        if not (runs := self.setup.diverged[:_SAMPLED_RUNS]):
            return np.empty(0)
        past = past_edge(self.layout.terms(runs) @ parameters, self.layout.typical, runs)
        return np.maximum(-past, 0)

    def _effects(self, values: Floats) -> Floats:
        """How far each of the factors' terms moves `values`, by a ridge regression."""
        terms = self.terms[:, 1:]
        curvature = terms.T @ terms + np.eye(terms.shape[1])
        return np.linalg.solve(curvature, terms.T @ (values - values.mean()))

    def _widths(self) -> Floats:
        return np.array([self.scales.get(kind, 1.0) for kind in self.kinds])

    def _process(self) -> Process:
        return self.setup.priors.process.scaled(self.scales)

    def _shared(self) -> Floats:
        points = self.points()
        return self._process().covariance(points, points)
