"""Fit power laws, with an uncertainty and the window that was used."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from optsched.errors import InputError
from optsched.schedules.schedule import Floats


@dataclass(frozen=True)
class ExponentFit:
    """y ≈ prefactor·x^−exponent, from `points` points with x in `window`."""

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
    """Least squares on log y against log x, over the points with x in `window` (default: all).

    A curve that bends has small residuals and still no single exponent. So the uncertainty
    adds, in quadrature, the slope's standard error and half the change in slope between the
    two halves of the window. With two points it is infinite.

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
    """The geometric midpoints of neighbouring x, and −Δlog y / Δlog x between them."""
    u, v = np.log(np.asarray(x, float)), np.log(np.asarray(y, float))
    return np.exp((u[1:] + u[:-1]) / 2), -np.diff(v) / np.diff(u)
