"""Replace a spectrum by a few weighted modes that give the same loss.

The loss is Σ_k [λ_k w*_k² P(λ_k) + λ_k² Q(λ_k)], with P and Q smooth in log λ. Each of the two
measures gets its own Gauss rule on each panel of log λ. Gauss weights are positive, so the
compressed model is still a valid one, and an optimiser cannot drive its loss below zero.
"""

import math
from typing import NamedTuple

import numpy as np

from optsched.model.spectrum import PowerLaw, Spectrum, power_sum
from optsched.schedules.schedule import Floats

_SUMMED_RANKS = 1024
_LEGENDRE_POINTS, _LEGENDRE_WEIGHTS = np.polynomial.legendre.leggauss(8)


class Modes(NamedTuple):
    """`start` is a mode's share of the initial loss, and `gain` its share of Σ λ²."""

    eigenvalue: Floats
    start: Floats
    gain: Floats


def exact_modes(spectrum: Spectrum) -> Modes:
    eigenvalues, powers = spectrum.listed()
    return Modes(eigenvalues, powers, eigenvalues**2)


def compress(spectrum: Spectrum, reach: float, level: int = 0) -> Modes:
    """Modes for schedules whose rates sum to at most `reach`. Each level is finer than the last.

    For SGD, level 0 is usually good to 1e-5, level 1 to 1e-8 and level 2 to 1e-11.
    """
    order, width = (3, 2.0) if level == 0 else (6, 4.0 / 2**level)
    slow = min(1 / max(reach, 1e-100), spectrum.top_eigenvalue)
    if isinstance(spectrum, PowerLaw) and spectrum.features > 2 * _SUMMED_RANKS:
        fine = _integrated_modes(spectrum, slow, width / 4)
    else:
        fine = exact_modes(spectrum)
    # The top modes decide stability, so they stay exact, as do panels too small to gain from.
    logs = np.log(np.maximum(fine.eigenvalue / slow, 0.5))
    panel = np.where(logs > 0, np.ceil(logs / width), 0).astype(int)
    loose = np.arange(len(panel)) >= 4 << min(level, 3)
    loose &= np.bincount(panel[loose], minlength=panel.max() + 1)[panel] > 2 * order
    kept = Modes(*(column[~loose] for column in fine))
    if not loose.any():
        return kept
    # Below 1/reach the loss is close to a polynomial in λ itself.
    panel = panel[loose]
    position = np.where(panel > 0, logs[loose] / width - panel + 1, fine.eigenvalue[loose] / slow)
    parts = [kept]
    for is_start, measure in ((True, fine.start), (False, fine.gain)):
        home, nodes, weights = _gauss_rules(panel, position, measure[loose], order)
        eigenvalue = slow * np.where(home > 0, np.exp((nodes + home - 1) * width), nodes)
        parts.append(Modes(eigenvalue, weights * is_start, weights * (not is_start)))
    # Empty modes fill the last SIMD register, which is faster than leaving a scalar remainder.
    parts.append(Modes(*np.zeros((3, -sum(len(part.gain) for part in parts) % 8))))
    return Modes(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


def _integrated_modes(spectrum: PowerLaw, slow: float, width: float) -> Modes:
    """The first ranks one by one, and the rest as an integral with Euler–Maclaurin end terms."""
    a, b, head = spectrum.a, spectrum.b, _SUMMED_RANKS
    # Modes this far below 1/reach never move, so one mode at λ = 0 stands for them all.
    frozen = math.exp(min(math.log(1e13 / slow) / b, 300))
    last = float(min(spectrum.features, max(math.ceil(frozen), 2 * head)))
    span = math.log(head + 0.5), math.log(last - 0.5)
    edges = np.linspace(*span, math.ceil((span[1] - span[0]) * max(b / width, a / 2)) + 1)
    half = np.diff(edges)[:, None] / 2
    inner = np.exp(edges[:-1, None] + half * (1 + _LEGENDRE_POINTS))
    rank = np.concatenate([np.arange(1, head + 2), inner.ravel(), [last - 1, last]])
    ends = [23 / 24, 1 / 24]
    between = (inner * half * _LEGENDRE_WEIGHTS).ravel()
    count = np.concatenate([np.ones(head - 1), ends, between, ends[::-1]])
    rest = power_sum(a, last + 1, spectrum.features)
    return Modes(
        np.append(rank**-b, 0.0),
        spectrum.target_scale * np.append(count * rank**-a, rest),
        np.append(count * rank ** (-2 * b), 0.0),
    )


def _gauss_rules(
    panel: np.ndarray, position: Floats, mass: Floats, order: int
) -> tuple[np.ndarray, Floats, Floats]:
    """Golub–Welsch on all panels at once. Returns each node's panel, position and weight."""
    homes, member = np.unique(panel, return_inverse=True)
    total = np.bincount(member, mass)
    jacobi = np.zeros((len(homes), order, order))
    basis = [np.sqrt(mass / np.where(total > 0, total, 1)[member])]
    for row in range(order):
        vector = position * basis[-1]
        jacobi[:, row, row] = np.bincount(member, vector * basis[-1])
        if row + 1 < order:
            for earlier in basis[::-1] * 2:  # Lanczos needs the second pass to stay orthogonal.
                vector -= np.bincount(member, vector * earlier)[member] * earlier
            norm = np.sqrt(np.bincount(member, vector**2))
            norm[norm < 1e-12] = 0  # The measure has no more distinct points.
            jacobi[:, row + 1, row] = norm
            basis.append(vector / np.where(norm > 0, norm, np.inf)[member])
    nodes, vectors = np.linalg.eigh(jacobi)
    weights = total[:, None] * vectors[:, 0, :] ** 2
    used = weights > 0
    return np.repeat(homes, order)[used.ravel()], np.clip(nodes[used], 0, 1), weights[used]
