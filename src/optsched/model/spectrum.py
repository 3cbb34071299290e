"""Spectra: the eigenvalues λ_k of the features, and the target's power λ_k w*_k² on each."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from optsched.errors import InputError, check_count, check_number
from optsched.files.results import PathLike, check_path
from optsched.files.table import read_table
from optsched.schedules.schedule import Floats

MAX_FEATURES = 10**9
MAX_LISTED = 10**6
MAX_EXPONENT = 50
# Squares and products of these stay far from overflow.
_SMALLEST, _LARGEST = 1e-30, 1e30
# A sum with fewer terms is added up. A difference of two zeta functions would lose digits.
_SUMMED_TERMS = 10**4

_EIGENVALUE_NAMES = ("eigenvalue", "eigenvalues", "lambda")
_POWER_NAMES = ("target_power", "target_powers", "target power", "power")


@dataclass(frozen=True)
class PowerLaw:
    """λ_k = k^−b and λ_k w*_k² = target_scale·k^−a, for k = 1 .. total_features (M).

    Attributes:
        a: How fast the target's power falls. It is above 1.
        b: How fast the eigenvalues fall. It is above 1.
        features: N, the number of top features that the student has, or `math.inf`.
        total_features: M, the teacher's features, or `math.inf`. The default is N.
        target_scale: The target's power on the first feature.
    """

    a: float
    b: float
    features: float
    total_features: float | None = None
    target_scale: float = 1.0

    def __post_init__(self) -> None:
        for name in ("a", "b"):
            value = check_number(name, getattr(self, name), above=1, at_most=MAX_EXPONENT)
            object.__setattr__(self, name, value)
        check_number("target_scale", self.target_scale, at_least=_SMALLEST, at_most=_LARGEST)
        for name in ("features", "total_features"):
            if getattr(self, name) not in (None, math.inf):
                count = check_count(name, getattr(self, name), at_most=MAX_FEATURES)
                object.__setattr__(self, name, count)
        if self.total_features is not None and self.total_features < self.features:
            raise InputError(
                f"`total_features` ({self.total_features}) must be at least "
                f"`features` ({self.features})."
            )

    @property
    def top_eigenvalue(self) -> float:
        """λ₁."""
        return 1.0

    @property
    def unlearnable_power(self) -> float:
        """The target's power on the features that the student lacks."""
        total = self.total_features or self.features
        return self.target_scale * power_sum(self.a, self.features + 1, total)

    def listed(self) -> tuple[Floats, Floats]:
        """Every eigenvalue and target power that the student has."""
        rank = np.arange(1.0, check_count("features", self.features, at_most=MAX_LISTED) + 1)
        return rank**-self.b, self.target_scale * rank**-self.a


class MeasuredSpectrum:
    """A spectrum that lists its features.

    Args:
        eigenvalues: λ_k, in any order.
        target_powers: λ_k w*_k², in the same order.
        features: N, the number of top features that the student has. The default is all.
        noise: σ₀ as it was measured with them. The commands use it unless `--noise` is given.
        noise_weights: How many times the noise of Gaussian features each takes up, in the same
            order. The default is 1.

    Attributes:
        noise: As given, or None.
        noise_weights: Those of the student's features, the largest eigenvalue first.
        top_eigenvalue: λ₁.
        unlearnable_power: The target's power on the features that the student lacks.
    """

    def __init__(
        self,
        eigenvalues: ArrayLike,
        target_powers: ArrayLike,
        features: float | None = None,
        *,
        noise: float | None = None,
        noise_weights: ArrayLike | None = None,
    ) -> None:
        try:
            values, powers = np.array(eigenvalues, float), np.array(target_powers, float)
            weights = np.array(
                np.ones_like(values) if noise_weights is None else noise_weights, float
            )
        except (TypeError, ValueError):
            raise InputError(
                "A spectrum's eigenvalues, powers and weights must be numbers."
            ) from None
        if values.ndim != 1 or values.shape != powers.shape or not 0 < len(values) <= MAX_LISTED:
            raise InputError(
                f"A spectrum needs 1 to {MAX_LISTED:,} eigenvalues, each with a target power."
            )
        if weights.shape != values.shape:
            raise InputError("A spectrum's `noise_weights` need one value for each eigenvalue.")
        if fault := _first_fault(eigenvalue=values, target_power=powers, noise_weight=weights):
            raise InputError(f"Mode {fault[0]} of the spectrum: {fault[1]}.")
        wanted = len(values) if features is None else features
        self.features = check_count("features", wanted, at_most=len(values))
        order = np.argsort(-values, kind="stable")
        kept, dropped = order[: self.features], order[self.features :]
        self._eigenvalues, self._powers = values[kept], powers[kept]
        self.noise = None if noise is None else check_number("noise", noise, at_least=0)
        self.noise_weights = weights[kept]
        if not self.noise_weights[0] > 0:
            raise InputError("The noise_weight of the largest eigenvalue must be above 0.")
        self.top_eigenvalue = float(values.max())
        self.unlearnable_power = float(powers[dropped].sum())
        if self.top_eigenvalue < _SMALLEST or self._powers.sum() < _SMALLEST:
            raise InputError("The spectrum has nothing to learn: its values are all about 0.")

    def listed(self) -> tuple[Floats, Floats]:
        """Every eigenvalue and target power that the student has, the largest eigenvalue first."""
        return self._eigenvalues.copy(), self._powers.copy()

    def __repr__(self) -> str:
        first, last = self._eigenvalues[[0, -1]]
        return f"MeasuredSpectrum({self.features:,} features, eigenvalues {first:.4g} → {last:.4g})"


Spectrum = PowerLaw | MeasuredSpectrum


def read_spectrum(path: PathLike, features: float | None = None) -> MeasuredSpectrum:
    """Read a CSV with the columns `eigenvalue` (λ_k) and `target_power` (λ_k w*_k²).

    It may also have `noise_weight`, and `noise` with the same value in every row.

    Args:
        path: The file.
        features: N, the number of top features that the student has. The default is all.
    """
    check_path("path", path)
    wanted = (_EIGENVALUE_NAMES, _POWER_NAMES)
    table = read_table(
        path,
        lambda names: all(set(names) & set(choices) for choices in wanted),
        "the columns eigenvalue and target_power",
    )
    columns = []
    for choices in wanted:
        found = [name for name in choices if name in table.names]
        if len(found) > 1:
            raise InputError(f"{path} has the columns {' and '.join(found)}; keep only one.")
        columns.append(table.numbers(found[0]))
    more = {name: table.numbers(name) for name in ("noise", "noise_weight") if name in table.names}
    if fault := _first_fault(eigenvalue=columns[0], target_power=columns[1], **more):
        raise table.error(*fault)
    if "noise" in more and (differs := more["noise"] != more["noise"][0]).any():
        raise table.error(int(np.argmax(differs)), "noise must be the same in every row")
    noise, weights = float(more["noise"][0]) if "noise" in more else None, more.get("noise_weight")
    return MeasuredSpectrum(columns[0], columns[1], features, noise=noise, noise_weights=weights)


def power_sum(exponent: float, first: float, last: float) -> float:
    """Σ k^−`exponent` over k = `first` .. `last`."""
    if first > last or math.isinf(first):
        return 0.0
    if last - first < _SUMMED_TERMS:
        return float((np.arange(first, last + 1, dtype=float) ** -exponent).sum())
    from scipy.special import zeta  # Most commands never need this slow import.

    beyond = 0.0 if math.isinf(last) else zeta(exponent, last + 1)
    return float(zeta(exponent, first) - beyond)


def _first_fault(**columns: Floats) -> tuple[int, str] | None:
    for name, values in columns.items():
        valid = (values >= 0) & (values <= _LARGEST)
        if not valid.all():
            row = int(np.argmin(valid))
            return row, f"{name} must be from 0 to {_LARGEST:g}, not {values[row]:g}"
    return None
