"""Estimate parameters by least squares, and their errors by Laplace's approximation."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from optsched.schedules.schedule import Floats

# A row of values for each row of points. For a fit, the values' squares sum to χ².
Terms = Callable[[Floats], Floats]


def slopes(
    function: Terms, point: Floats, directions: Floats | None = None, nudge: float = 1e-6
) -> Floats:
    """The derivatives of `function` at `point`, with a column for each of `directions` or axes."""
    along = np.eye(len(point)) if directions is None else directions
    values = function(np.vstack([point, point + nudge * along]))
    return (values[1:] - values[0]).T / nudge


def descend(
    terms: Terms, point: Floats, bounds: tuple[Any, Any], jac: Terms | None = None, **options: Any
) -> Floats:
    """The most probable point within `bounds`, from `point`. The `options` are SciPy's.

    `jac` gives the slopes of `terms`, where there is a cheaper way to them than `slopes`.
    """
    jac = jac or (lambda x: slopes(terms, x))
    return least_squares(lambda x: terms(x[None])[0], point, jac, bounds, **options).x


def error_directions(terms: Terms, point: Floats, jac: Terms | None = None) -> Floats:
    """A row for each independent error in the most probable `point`, one deviation long."""
    moves = jac(point) if jac else slopes(terms, point)
    _, strengths, axes = np.linalg.svd(moves, full_matrices=False)
    return axes / strengths[:, None]


def softened(residuals: Floats, scale: float) -> Floats:
    """`residuals`, shrunk beyond `scale` so that a spike counts by its size and not its square."""
    return residuals * np.sqrt(2 / (1 + np.hypot(1, residuals / scale)))
