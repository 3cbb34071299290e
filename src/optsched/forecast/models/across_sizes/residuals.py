"""What the recursion leaves in the log of the final loss, as a Gaussian process."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from optsched.files.jit import kernel
from optsched.forecast.runs.design import INPUTS, VARIED
from optsched.schedules.schedule import Floats

# The coordinates of a point. Any after these are those of factors.
AXES = (*INPUTS, "epochs")
# Matérn's kernel of order 3/2 is (1 + s)·exp(−s). With s² this multiple of the squared distance,
# it falls about as far as the Gaussian one within a reach.
MATERN = 4 / 3
# The process says nothing of an input that is not varied. The recursion's slope along it is then
# taken to be wrong by about this much.
_ASSUMED_SLOPES = np.array([0, 0, 0.004, 0.004, 0.003, 0.002, 0.016, 0.008])


@dataclass(frozen=True, eq=False)
class Points:
    """Runs as the process sees them.

    Attributes:
        inputs: A row for each, along `AXES`.
        traits: By name, how far each has some trait that makes its loss less regular.
    """

    inputs: Floats
    traits: Mapping[str, Floats]

    @property
    def strain(self) -> Floats:
        """How far each is into instability, from 0 to 1."""
        return self.traits["strain"]

    @cached_property
    def assumed_slopes(self) -> Floats:
        """The error in the slope along each input that these runs do not vary, and else 0."""
        slopes = np.pad(_ASSUMED_SLOPES, (0, self.inputs.shape[1] - len(INPUTS)))
        return slopes * (np.ptp(self.inputs, axis=0) < VARIED)

    def pinned(self, other: "Points") -> "Points":
        """`other`, with every input that these runs do not vary set to their value."""
        return Points(np.where(self.assumed_slopes > 0, self._middle, other.inputs), other.traits)

    @cached_property
    def _middle(self) -> Floats:
        return self.inputs.mean(axis=0)


@dataclass(frozen=True)
class Part:
    """One independent part of the process.

    Attributes:
        deviation: Its size, in a run whose trait is 1.
        trait: The trait that it is proportional to.
        scale: Which of a table's own scales multiplies it, if any does.
        reach: The distance over which it changes along each of `AXES` and along "factors". It
            does not change along one that is left out.
    """

    deviation: float
    trait: str
    scale: str
    reach: Mapping[str, float]

    def sizes(self, points: Points) -> Floats:
        """Its deviation at each of `points`."""
        return self.deviation * points.traits[self.trait]

    def steepness(self, width: int) -> list[float]:
        """One over the squared reach, along each of `width` coordinates."""
        axes = [*AXES, *["factors"] * (width - len(AXES))]
        return [self.reach.get(axis, math.inf) ** -2 for axis in axes]


@dataclass(frozen=True)
class Process:
    """The prior on the residuals.

    Attributes:
        shared: The parts that nearby runs share.
        own: The parts that each run has to itself, as from its seed.
        is_gaussian: Whether the kernel is Gaussian, as in format version 1. Matérn's does not
            swing wide beyond the last runs.
    """

    shared: tuple[Part, ...]
    own: tuple[Part, ...]
    is_gaussian: bool = False

    def covariance(self, a: Points, b: Points) -> Floats:
        """The covariance of the shared parts, between the runs `a` and the runs `b`."""
        return self.against(b)(a)

    def against(self, b: Points) -> Callable[[Points], Floats]:
        """`covariance` with the runs `b`, as a function of the others. Searches call it often."""
        parts = [part for part in self.shared if part.sizes(b).any()]
        columns, width = np.ascontiguousarray(b.inputs.T), b.inputs.shape[1]
        steepness = np.array([part.steepness(width) for part in parts]).reshape(-1, width)
        right = np.array([x.deviation * x.sizes(b) for x in parts]).reshape(-1, len(b.inputs))

        def covariance(a: Points) -> Floats:
            left = np.array([a.traits[x.trait] for x in parts]).reshape(-1, len(a.inputs))
            rows = np.ascontiguousarray(a.inputs)
            return _covariance(rows, columns, steepness, left, right, self.is_gaussian)

        return covariance

    def noise(self, points: Points) -> Floats:
        """The variance of each run's own parts."""
        return sum((part.sizes(points) ** 2 for part in self.own), np.zeros(len(points.inputs)))

    def scaled(self, scales: Mapping[str, float]) -> "Process":
        """The process for a table with these `scales`."""

        def each(parts: Sequence[Part]) -> tuple[Part, ...]:
            return tuple(replace(p, deviation=p.deviation * scales.get(p.scale, 1)) for p in parts)

        return replace(self, shared=each(self.shared), own=each(self.own))

    def under(self, scale: str) -> "Process":
        """Only the parts that `scale` multiplies."""
        shared, own = (tuple(p for p in x if p.scale == scale) for x in (self.shared, self.own))
        return replace(self, shared=shared, own=own)


@dataclass(frozen=True, eq=False)
class Residuals:
    """The process, given the fitted runs.

    Attributes:
        points: The fitted runs.
        process: The prior, at the table's own scales.
        noise: The variance of each run's own noise. It is large for an outlier.
        weights: The inverse of the runs' covariance, times their residuals.
        slopes: How each run's forecast moves along each direction of error in the parameters.
    """

    points: Points
    process: Process
    noise: Floats
    weights: Floats
    slopes: Floats

    def correction(self, new: Points) -> Floats:
        """What to add to the recursion's log loss for the runs `new`."""
        return self._across(self.points.pinned(new)) @ self.weights

    def covariance(self, new: Points, slopes: Floats) -> Floats:
        """The covariance of the forecasts for `new`, which have these `slopes`, without noise."""
        pinned = self.points.pinned(new)
        across = self._across(pinned).T
        known = solve_triangular(self._root, across, lower=True, check_finite=False)
        # An error in the parameters matters only where the process does not make up for it.
        unmended = slopes - across.T @ self._mending
        shared = np.hstack([unmended, (new.inputs - pinned.inputs) * self.points.assumed_slopes])
        return self.process.covariance(pinned, pinned) - known.T @ known + shared @ shared.T

    def explained(self, terms: Floats) -> tuple[float, int]:
        """The χ² that the columns `terms` would take from the residuals, and its freedom."""
        whitened, known = solve_triangular(self._root, terms, lower=True), self._mending.T @ terms
        values, axes = np.linalg.eigh(whitened.T @ whitened - known.T @ known)
        # A column may say no more than the settings do, as a constant one does.
        is_new = values > 1e-6 * (whitened**2).sum()
        pulls = self.weights @ terms @ axes[:, is_new]
        return float((pulls**2 / values[is_new]).sum()), int(is_new.sum())

    def __getstate__(self) -> dict[str, object]:
        """A pickle leaves out what is cached, which is large, and in part a local function."""
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @cached_property
    def _own(self) -> Points:
        return self.points.pinned(self.points)

    @cached_property
    def _across(self) -> Callable[[Points], Floats]:
        return self.process.against(self._own)

    @cached_property
    def _root(self) -> Floats:
        return root_of(self._across(self._own), self.noise)

    @cached_property
    def _mending(self) -> Floats:
        return cho_solve((self._root, True), self.slopes)


def root_of(shared: Floats, noise: Floats) -> Floats:
    """The lower Cholesky factor of the covariance `shared`, with `noise` on its diagonal."""
    total = np.array(shared.T, order="F")
    total[np.diag_indices_from(total)] += noise
    return cholesky(total, lower=True, overwrite_a=True, check_finite=False)


@kernel
def _covariance(
    rows: Floats, columns: Floats, steepness: Floats, left: Floats, right: Floats, gaussian: bool
) -> Floats:
    count = columns.shape[1]
    total, squares = np.zeros((len(rows), count)), np.empty(count)
    for i in range(len(rows)):
        for part in range(len(steepness)):
            size = left[part, i]
            if size == 0:
                continue
            squares[:] = 0
            for axis in range(len(columns)):
                place, steep = rows[i, axis], steepness[part, axis]
                if steep > 0:
                    for j in range(count):
                        squares[j] += steep * (columns[axis, j] - place) ** 2
            for j in range(count):
                s = min(squares[j] / 2 if gaussian else math.sqrt(MATERN * squares[j]), 40.0)
                # exp(−s), as a polynomial that is squared again and again, which vectorises.
                x = -s / 128
                fall = 1 / 120 + x * (1 / 720 + x * (1 / 5040 + x / 40320))
                fall = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * fall))))
                for _ in range(7):
                    fall *= fall
                total[i, j] += size * right[part, j] * fall * (1 if gaussian else 1 + s)
    return total
