"""What the recursion leaves in the log of the final loss, as a Gaussian process."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from optsched.forecast.runs.blocks import Settings
from optsched.forecast.runs.design import INPUTS, VARIED, inputs_of
from optsched.schedules.schedule import Floats

_ANY = np.inf
# Each part of the process has a deviation, and a reach along each input.
_SIZE_PARTS = [
    # Every size has its own depth and width, and lies a little off any smooth law.
    (0.004, np.array([0.15, _ANY, _ANY, _ANY, _ANY, _ANY, _ANY, _ANY])),
    # Runs of one length end on the same data.
    (0.0008, np.array([_ANY, 0.1, _ANY, _ANY, _ANY, _ANY, _ANY, _ANY])),
    (0.003, np.array([3.0, 1.7, _ANY, _ANY, _ANY, _ANY, _ANY, _ANY])),
]
_BROAD, _BROAD_REACH = 0.003, np.array([3.0, 2.5, 1.8, 2.0, 1.3, 1.7, 0.6, 1.0])
_LOCAL, _LOCAL_REACH = 0.0014, np.array([0.5, 0.8, 0.8, 0.55, 1.1, 1.1, 0.3, 0.5])
_SCATTER = 0.001
# The same things happen to a larger model at a rate that is lower by this power of the size.
_RATE_BY_SIZE = 1 / 3
# Past the edge of stability, losses are much less regular.
_STRAINED_LOCAL, _STRAINED_SCATTER = 0.01, 0.008
# The process says nothing of an input that is not varied. The recursion's slope along it is then
# taken to be wrong by about this much.
_ASSUMED_SLOPES = np.array([0, 0, 0.004, 0.004, 0.003, 0.002, 0.016, 0.008])
# The prior deviation of the log of each of a table's own scales.
_SCALE_DEVIATION = 0.5


def closeness(a: Floats, b: Floats, reach: Floats) -> Floats:
    """The Gaussian kernel between the rows of `a` and of `b`, with length scales `reach`."""
    used = np.isfinite(reach)
    distances = cdist(a[:, used] / reach[used], b[:, used] / reach[used], "sqeuclidean")
    return np.exp(-0.5 * distances, out=distances)


@dataclass(frozen=True, eq=False)
class Points:
    """Runs as the process sees them.

    Attributes:
        inputs: What `inputs_of` gives, with the rate adjusted for size.
        strain: How far each is into instability, from 0 to 1.
    """

    inputs: Floats
    strain: Floats

    @cached_property
    def is_assumed(self) -> np.ndarray:
        """Which inputs these runs do not vary."""
        return (np.ptp(self.inputs, axis=0) < VARIED) & (_ASSUMED_SLOPES > 0)

    def pinned(self, other: "Points") -> "Points":
        """`other`, with every input that these runs do not vary set to their value."""
        inputs = np.where(self.is_assumed, self.inputs.mean(axis=0), other.inputs)
        return Points(inputs, other.strain)


def points_of(runs: Sequence[Settings], strain: Floats) -> Points:
    """`runs`, which are under this `strain`, as the process sees them."""
    inputs = inputs_of(runs)
    inputs[:, INPUTS.index("rate")] += _RATE_BY_SIZE * inputs[:, INPUTS.index("parameters")]
    return Points(inputs, strain)


@dataclass(frozen=True)
class Scales:
    """How a table compares with the usual one.

    Attributes:
        misfit: The factor on the recursion's smooth error.
        scatter: The factor on the differences between repeats of one run.
    """

    misfit: float = 1.0
    scatter: float = 1.0

    def covariance(self, a: Points, b: Points) -> Floats:
        """The prior covariance of the smooth error, between the runs `a` and the runs `b`."""
        total = closeness(a.inputs, b.inputs, _LOCAL_REACH)
        total *= (self.misfit * _LOCAL) ** 2 + _STRAINED_LOCAL**2 * np.outer(a.strain, b.strain)
        total += (self.misfit * _BROAD) ** 2 * closeness(a.inputs, b.inputs, _BROAD_REACH)
        # A few sizes cannot show that the next one will lie closer to the law than is usual.
        for deviation, reach in _SIZE_PARTS:
            total += (max(self.misfit, 1) * deviation) ** 2 * closeness(a.inputs, b.inputs, reach)
        return total

    def noise(self, points: Points) -> Floats:
        """The variance of each run's own noise."""
        return (self.scatter * _SCATTER) ** 2 + (_STRAINED_SCATTER * points.strain) ** 2


def likeliest_scales(points: Points, misses: Floats, slopes: Floats, excess: Floats) -> Scales:
    """The scales under which `misses` are most probable.

    Args:
        points: The runs.
        misses: The log of each final loss, less the recursion's.
        slopes: How each forecast moves with each standard deviation of a parameter.
        excess: The factor by which each run's own variance is above the usual, as for an outlier.
    """
    explained = slopes @ slopes.T

    def surprise(logs: Floats) -> float:
        scales = Scales(*np.exp(logs))
        own = np.diag(excess * scales.noise(points))
        root = cholesky(scales.covariance(points, points) + explained + own, lower=True)
        whitened = solve_triangular(root, misses, lower=True)
        prior = logs @ logs / _SCALE_DEVIATION**2
        return float((whitened @ whitened + prior) / 2 + np.log(np.diag(root)).sum())

    options = {"initial_simplex": [[0, 0], [0.5, 0], [0, 0.5]], "xatol": 0.1, "fatol": 0.3}
    found = minimize(surprise, [0, 0], method="Nelder-Mead", bounds=[(-1, 4)] * 2, options=options)
    return Scales(*np.exp(found.x).tolist())


@dataclass(frozen=True, eq=False)
class Residuals:
    """The process, given the fitted runs.

    Attributes:
        points: The fitted runs.
        scales: The table's own scales.
        noise: The variance of each run's own noise. It is large for an outlier.
        weights: The inverse of the runs' covariance, times their residuals.
        slopes: How each run's forecast moves along each direction of error in the parameters.
    """

    points: Points
    scales: Scales
    noise: Floats
    weights: Floats
    slopes: Floats

    def correction(self, new: Points) -> Floats:
        """What to add to the recursion's log loss for the runs `new`."""
        return self.scales.covariance(self.points.pinned(new), self._own) @ self.weights

    def covariance(self, new: Points, slopes: Floats) -> Floats:
        """The covariance of the forecasts for `new`, which have these `slopes`, without noise."""
        pinned = self.points.pinned(new)
        across = self.scales.covariance(self._own, pinned)
        known = solve_triangular(self._root, across, lower=True, check_finite=False)
        # An error in the parameters matters only where the process does not make up for it.
        unmended = slopes - across.T @ self._mending
        shared = np.hstack([unmended, (new.inputs - pinned.inputs) * _ASSUMED_SLOPES])
        return self.scales.covariance(pinned, pinned) - known.T @ known + shared @ shared.T

    @cached_property
    def _own(self) -> Points:
        return self.points.pinned(self.points)

    @cached_property
    def _root(self) -> Floats:
        total = self.scales.covariance(self._own, self._own)
        total[np.diag_indices_from(total)] += self.noise
        return cholesky(total, lower=True, overwrite_a=True)

    @cached_property
    def _mending(self) -> Floats:
        return cho_solve((self._root, True), self.slopes)
