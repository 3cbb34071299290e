"""Fit power laws over a window, and extrapolate their exponents, each with an uncertainty."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from optsched.errors import InputError
from optsched.schedules.schedule import Floats

# The powers ω that a correction x^−ω to a power law is tried with.
_CORRECTION_POWERS = np.geomspace(0.02, 1, 60)
# Every ω whose residuals are within this factor of the best one's is as plausible.
_PLAUSIBLE_RESIDUALS = 2.0
# Three linear coefficients, ω, and one to spare for the residuals.
_LEAST_POINTS = 5


@dataclass(frozen=True)
class ExponentFit:
    """A power law y ≈ prefactor·x^−exponent.

    Attributes:
        exponent: How fast y falls.
        uncertainty: That of the exponent.
        prefactor: The law's y at x = 1.
        window: The least and greatest x that were fitted.
        points: How many points were.
    """

    exponent: float
    uncertainty: float
    prefactor: float
    window: tuple[float, float]
    points: int

    def __str__(self) -> str:
        return f"{self.exponent:.3f} ± {self.uncertainty:.3f}"


def fit_exponent(
    x: ArrayLike, y: ArrayLike, window: tuple[float, float] | None = None
) -> ExponentFit:
    """Least squares on log y against log x.

    A curve that bends has small residuals and still no single exponent. So the uncertainty
    adds, in quadrature, the slope's standard error and half the change in slope between the
    two halves of the window. With two points it is infinite.

    Args:
        x: Positive values, such as horizons.
        y: A positive value for each x.
        window: The least and greatest x to use. The default is all of them.

    Examples:
        >>> print(fit_exponent([1, 10, 100], [1, 0.1, 0.01]))
        1.000 ± 0.000
    """
    xs, ys = np.asarray(x, float), np.asarray(y, float)
    if xs.ndim != 1 or xs.shape != ys.shape:
        raise InputError("An exponent fit needs one y for each x.")
    if window is not None:
        inside = (xs >= window[0]) & (xs <= window[1])
        xs, ys = xs[inside], ys[inside]
    if not (np.isfinite(xs * ys) & (xs > 0) & (ys > 0)).all():
        raise InputError("An exponent fit needs positive, finite values.")
    distinct = np.unique(xs)
    if len(distinct) < 2:
        raise InputError("An exponent fit needs at least two different x in its window.")
    u, v = np.log(xs), np.log(ys)
    slope, intercept = np.polyfit(u, v, 1)
    variance = np.inf
    if len(u) > 2:
        variance = ((v - slope * u - intercept) ** 2).sum() / (len(u) - 2) / (len(u) * u.var())
    if len(distinct) > 2:
        halves = xs <= distinct[(len(distinct) - 1) // 2], xs >= distinct[len(distinct) // 2]
        early, late = (np.polyfit(u[half], v[half], 1)[0] for half in halves)
        variance += ((late - early) / 2) ** 2
    used = float(distinct[0]), float(distinct[-1])
    return ExponentFit(-float(slope), float(variance**0.5), float(np.exp(intercept)), used, len(u))


def local_exponents(x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
    """The geometric midpoints of neighbouring x, and −Δlog y / Δlog x between them.

    Args:
        x: Positive values that rise.
        y: A positive value for each x.
    """
    u, v = np.log(np.asarray(x, float)), np.log(np.asarray(y, float))
    return np.exp((u[1:] + u[:-1]) / 2), -np.diff(v) / np.diff(u)


@dataclass(frozen=True)
class Limit:
    """The exponent that y ~ x^−exponent has as x → ∞.

    Attributes:
        exponent: The extrapolated exponent.
        error: How far from that the true limit may be. It is infinite with too few points.
        last: The local exponent between the last two points.
    """

    exponent: float
    error: float
    last: float

    def __str__(self) -> str:
        return f"{self.exponent:z.3f} ± {self.error:.3f}".replace("-", "−")


def extrapolate_exponent(x: ArrayLike, y: ArrayLike, precision: float = 0.0) -> Limit:
    """Fit log y = c − ζ log x + A x^−ω, whose last term is the slowest correction, and return ζ.

    No predicted value enters the fit. The error is the sum of two parts. One is the range of ζ,
    with two standard errors, over every ω that fits about as well as the best. The other allows
    for further corrections: half the distance from the last local exponent to ζ, or all of it
    if the correction does not even halve over the range of x.

    Args:
        x: Positive values that rise.
        y: A positive value for each x.
        precision: The relative error of each y. Residuals are not trusted to be any smaller.

    Examples:
        >>> steps = np.geomspace(1e4, 1e9, 11)
        >>> limit = extrapolate_exponent(steps, steps**-0.5 * np.exp(steps**-0.2))
        >>> f"{limit.last:.3f} tends to {limit}"
        '0.504 tends to 0.500 ± 0.002'
    """
    u, v = np.log(np.asarray(x, float)), np.log(np.asarray(y, float))
    if len(u) < 2 or not np.isfinite(v).all():
        return Limit(math.nan, math.inf, math.nan)
    last = float(local_exponents(x, y)[1][-1])
    if len(u) < _LEAST_POINTS:
        return Limit(last, math.inf, last)
    u -= u[-1]
    designs = np.array([[np.ones_like(u), -u, np.exp(-power * u)] for power in _CORRECTION_POWERS])
    solvers = np.linalg.pinv(designs.transpose(0, 2, 1))
    coefficients = solvers @ v
    residuals = np.einsum("wc,wcp->wp", coefficients, designs) - v
    scatter = np.sqrt((residuals**2).sum(axis=1) / (len(u) - _LEAST_POINTS + 1))
    best = int(np.argmin(scatter))
    noise, exponents = max(scatter[best], precision), coefficients[:, 1]
    reaches = abs(exponents - exponents[best]) + 2 * noise * np.linalg.norm(solvers[:, 1], axis=1)
    spread = reaches[scatter <= _PLAUSIBLE_RESIDUALS * noise].max()
    halves = math.exp(_CORRECTION_POWERS[best] * u[0]) <= 1 / 2
    further = abs(exponents[best] - last) * (1 / 2 if halves else 1)
    return Limit(float(exponents[best]), float(spread + further), last)
