"""Replace a spectrum by a few weighted modes that give the same loss.

The loss is Σ_k [λ_k w*_k² P(λ_k) + λ_k² Q(λ_k)], with P and Q smooth in log λ. Each of the two
measures gets its own Gauss rule on each panel of log λ. Gauss weights are positive, so the
compressed model is still a valid one, and an optimiser cannot drive its loss below zero.
"""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from optsched.model.gauss import gauss_rules
from optsched.model.spectrum import MeasuredSpectrum, PowerLaw, Spectrum, power_sum
from optsched.schedules.schedule import Floats


class _Resolution(NamedTuple):
    exact: int  # The top modes decide stability, so this many stay as they are.
    width: float  # Of a panel, in log λ.
    order: int  # Nodes for each measure on a panel.


_LEVELS = (
    _Resolution(4, 2.0, 4),
    _Resolution(8, 2.0, 6),
    _Resolution(16, 1.0, 6),
    _Resolution(32, 1 / 2, 6),
    _Resolution(32, 1 / 4, 6),
    _Resolution(32, 1 / 8, 6),
    _Resolution(32, 1 / 16, 6),
)
FINEST_LEVEL = len(_LEVELS) - 1
# A long measured spectrum is reduced once, more finely than any level, and compressed from that.
_REDUCED = _Resolution(1024, 1 / 32, 6)
_REDUCE_FROM_MODES = 50_000
_reduced: WeakKeyDictionary[MeasuredSpectrum, "Modes"] = WeakKeyDictionary()

# A power law's first ranks are summed one by one, and the rest are integrated.
_SUMMED_RANKS = 1024
_LEGENDRE_POINTS, _LEGENDRE_WEIGHTS = np.polynomial.legendre.leggauss(8)
# A mode with λχ below this never moves.
_FROZEN = 1e-13
# Bounds on 1/χ and on the log of a rank, which only keep them inside floating point.
_SLOWEST, _FASTEST, _LARGEST_LOG_RANK = 1e-300, 1e100, 300
# Empty modes fill the last SIMD registers, which is faster than leaving a scalar remainder.
_SIMD_WIDTH = 8


class Modes(NamedTuple):
    """Features, or nodes that each stand for many features.

    Attributes:
        eigenvalue: λ.
        start: The mode's share of the initial loss, λ w*².
        gain: Its share of Σ λ², by which it takes up noise.
    """

    eigenvalue: Floats
    start: Floats
    gain: Floats


def exact_modes(spectrum: Spectrum) -> Modes:
    """A mode for each feature of `spectrum`, the largest eigenvalue first."""
    eigenvalues, powers = spectrum.listed()
    weights = spectrum.noise_weights if isinstance(spectrum, MeasuredSpectrum) else 1.0
    return Modes(eigenvalues, powers, weights * eigenvalues**2)


def compress(spectrum: Spectrum, reach: float, level: int = 0) -> Modes:
    """A few modes that give nearly the loss of the whole spectrum.

    Args:
        spectrum: What to compress.
        reach: The most that a schedule's rates will sum to.
        level: From 0 to `FINEST_LEVEL`. For SGD, level 0 is usually good to 1e-5, level 1 to
            1e-8 and level 2 to 1e-11.
    """
    resolution = _LEVELS[level]
    slow = min(1 / max(reach, 1 / _FASTEST), spectrum.top_eigenvalue)
    if isinstance(spectrum, PowerLaw) and spectrum.features > 2 * _SUMMED_RANKS:
        fine = _integrated_modes(spectrum, slow, resolution.width / 4)
    elif isinstance(spectrum, MeasuredSpectrum) and spectrum.features > _REDUCE_FROM_MODES:
        if spectrum not in _reduced:
            _reduced[spectrum] = _sorted(_on_panels(exact_modes(spectrum), _SLOWEST, _REDUCED))
        fine = _reduced[spectrum]
    else:
        fine = exact_modes(spectrum)
    modes = _on_panels(fine, slow, resolution)
    return _joined(modes, Modes(*np.zeros((3, -len(modes.gain) % _SIMD_WIDTH))))


def _on_panels(fine: Modes, slow: float, resolution: _Resolution) -> Modes:
    """Gauss nodes for modes in falling order. Panel 0 holds all that are slower than `slow`."""
    exact, width, order = resolution
    place = (np.log(np.maximum(fine.eigenvalue, slow)) - np.log(slow)) / width
    panel = np.ceil(place).astype(np.int64)
    loose = np.arange(len(panel)) >= exact
    # A panel with no more modes than its two rules have nodes gains nothing.
    loose &= np.bincount(panel[loose], minlength=panel[0] + 1)[panel] > 2 * order
    parts = [Modes(*(column[~loose] for column in fine))]
    if not loose.any():
        return parts[0]
    panel = panel[loose]
    # Below 1/reach the loss is close to a polynomial in λ itself, and not in log λ.
    linear = np.minimum(fine.eigenvalue[loose], slow) / slow
    position = np.where(panel > 0, place[loose] - panel + 1, linear)
    edges = np.concatenate([[0], np.flatnonzero(panel[1:] != panel[:-1]) + 1, [len(panel)]])
    home = panel[edges[:-1], None]
    for is_start, measure in ((True, fine.start), (False, fine.gain)):
        nodes, weights = gauss_rules(position, measure[loose], edges, order)
        logarithmic = np.exp(math.log(slow) + (nodes + home - 1) * width)
        eigenvalue, used = np.where(home > 0, logarithmic, slow * nodes), weights > 0
        parts.append(
            Modes(eigenvalue[used], weights[used] * is_start, weights[used] * (not is_start))
        )
    return _joined(*parts)


def _integrated_modes(spectrum: PowerLaw, slow: float, width: float) -> Modes:
    """The first ranks one by one, and the rest as an integral with Euler–Maclaurin end terms."""
    a, b, head = spectrum.a, spectrum.b, _SUMMED_RANKS
    # One mode at λ = 0 stands for all the frozen ones.
    frozen = math.exp(min(-math.log(_FROZEN * slow) / b, _LARGEST_LOG_RANK))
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
    start = spectrum.target_scale * np.append(count * rank**-a, rest)
    return _sorted(Modes(np.append(rank**-b, 0.0), start, np.append(count * rank ** (-2 * b), 0.0)))


def _sorted(modes: Modes) -> Modes:
    order = np.argsort(-modes.eigenvalue, kind="stable")
    return Modes(*(column[order] for column in modes))


def _joined(*parts: Modes) -> Modes:
    return Modes(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))
