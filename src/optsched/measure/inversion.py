"""From a `Relaxation`'s moments to masses on a grid of eigenvalues.

Many measures have nearly the same moments, and they all forecast alike as far as the run went.
Among them this takes the one nearest a power law, which is what carries a forecast further.
"""

import numpy as np
from scipy.optimize import brentq, least_squares

from optsched.measure.relaxation import Relaxation
from optsched.schedules.schedule import Floats

_NODES_A_DECADE = 4
# The grid goes this far below the slowest mode that a run has moved.
_BELOW_REACH = 1e-3
_ABOVE_STIFFEST, _BELOW_EDGE = 1.4, 0.8
_MOMENTS = 30
# A misfit of this share of a moment costs as much as a bend of this size in the log of the masses.
_MISFIT, _BEND = 0.02, 0.25
_MOST_TILT = 5.0


def reach(run: Relaxation) -> float:
    """The sum of the rates that would move a flat direction as far as `run` did."""
    return float(run.travelled(np.zeros(1))[-1, 0])


def grid(runs: list[Relaxation], stable: float) -> Floats:
    """Eigenvalues, the largest first, that span all that the runs could see.

    Training often sits at the edge of stability, where what a quadratic lacks keeps it from
    blowing up. So the grid ends below the `stable` eigenvalue, unless the runs went far past it.
    """
    top = _ABOVE_STIFFEST * min(run.stiffest for run in runs)
    top = min(top, max(_BELOW_EDGE * stable, top / 3))
    decades = np.log10(top * max(map(reach, runs)) / _BELOW_REACH)
    return top * 10 ** -(np.arange(decades * _NODES_A_DECADE) / _NODES_A_DECADE)


def masses(run: Relaxation, eigenvalues: Floats) -> Floats:
    """The positive measure behind the run's first overlap."""
    design, gains = _moments(run, eigenvalues)
    size = np.maximum.accumulate(np.abs(gains[:, 0]))
    if gains[:, 0].max() <= 0:
        return np.zeros(len(eigenvalues))
    design, wanted = design / size[:, None] / _MISFIT, gains[:, 0] / size / _MISFIT
    bends = np.diff(np.eye(len(eigenvalues)), 2, axis=0) / _BEND
    shape = np.sqrt(eigenvalues)
    start = np.log(shape / _MISFIT / np.mean(design @ shape))
    fit = least_squares(
        lambda logs: np.concatenate([design @ np.exp(logs) - wanted, bends @ logs]),
        start,
        lambda logs: np.vstack([design * np.exp(logs), bends]),
        bounds=(-np.inf, start.max() + 20),
        max_nfev=200,
    )
    return np.exp(fit.x)


def shares(run: Relaxation, eigenvalues: Floats, first: Floats) -> Floats:
    """The signed measure behind the second overlap, as a smooth multiple of the `first`."""
    design, gains = _moments(run, eigenvalues)
    if not first.any():
        return first
    size = design @ first * _MISFIT
    steps = np.diff(np.eye(len(eigenvalues)), axis=0) / _BEND
    system = np.vstack([design * first / size[:, None], steps])
    wanted = np.concatenate([gains[:, 1] / size, np.zeros(len(steps))])
    return first * np.linalg.lstsq(system, wanted, rcond=None)[0]


def with_total(masses: Floats, eigenvalues: Floats, total: float) -> Floats:
    """`masses` from one random vector, corrected to their known `total`.

    The correction falls on the large eigenvalues, which are too few to average their errors out.
    """
    if total <= 0 or not masses.any():
        return np.zeros(len(masses))
    doubt = np.minimum(eigenvalues * masses.sum() / (masses @ eigenvalues), 1)

    def excess(tilt: float) -> float:
        return float(masses @ np.exp(tilt * doubt)) - total

    tilt = (
        brentq(excess, -_MOST_TILT, _MOST_TILT)
        if excess(-_MOST_TILT) * excess(_MOST_TILT) < 0
        else 0
    )
    tilted = masses * np.exp(tilt * doubt)
    return tilted * (total / tilted.sum())


def _moments(run: Relaxation, eigenvalues: Floats) -> tuple[Floats, Floats]:
    distance = run.travelled(np.zeros(1))[:, 0]
    evenly = np.geomspace(distance[0], distance[-1], _MOMENTS)
    rows = np.unique(np.searchsorted(distance, evenly).clip(max=len(distance) - 1))
    return run.travelled(eigenvalues)[rows], run.gains()[rows]
