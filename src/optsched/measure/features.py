"""The spectrum of real features, for a linear head under squared error."""

import math
from contextlib import ExitStack
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from optsched.cautions import warn
from optsched.errors import InputError, require_extra
from optsched.files.display import Grid, Report, Shown
from optsched.files.results import PathLike, check_path, provenance, write_sidecar, write_text
from optsched.measure.examples import Examples
from optsched.measure.power_law import Law, fit_law
from optsched.measure.progress import Progress
from optsched.schedules.schedule import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from optsched.measure.moments import Moments
    from optsched.model import Model

# An eigenvalue or a residual below this share of the whole is rounding.
_ROUNDING = 1e-13
# With fewer examples for each feature, the noise on fresh data is over 5% above what is measured.
_EXAMPLES_A_FEATURE = 40
# In benchmarks/spectrum_features.py, real SGD leaves the prediction between tails of 1.1 and 2.1.
_HEAVY_TAILS = 1.5


@dataclass(frozen=True, eq=False, repr=False)
class FeatureSpectrum(Shown):
    """What `measure_features` found. Losses are squared errors, summed over the outputs.

    Attributes:
        eigenvalues: λ_k of the mean of ψψᵀ, the largest first. Those that are 0 are left out.
        target_powers: λ_k w*_k², for the best linear head w*.
        noise_weights: Each mode's gradient noise, over what it would be if the residuals were
            independent of the features.
        noise: σ₀, the root of the loss that the best head leaves.
        examples: How many were read.
        features: N.
        outputs: The number of targets, or of classes.
        tails: The features' fourth moment, over a Gaussian's with the same spectrum.
        target_law: The power law of the target powers, or None if none fits.
        eigenvalue_law: The same for the eigenvalues.
        warnings: Why the predictions may not hold, and what was left unread.
    """

    eigenvalues: Floats
    target_powers: Floats
    noise_weights: Floats
    noise: float
    examples: int
    features: int
    outputs: int
    tails: float
    target_law: Law | None
    eigenvalue_law: Law | None
    warnings: tuple[str, ...]

    @property
    def a(self) -> float | None:
        """How fast the target's power falls, if by a power law."""
        return self.target_law.exponent if self.target_law else None

    @property
    def b(self) -> float | None:
        """How fast the eigenvalues fall, if by a power law."""
        return self.eigenvalue_law.exponent if self.eigenvalue_law else None

    @property
    def phase(self) -> str | None:
        """Easy or hard; "boundary" if a and b agree within two errors; or None if it has none."""
        a, b = self.target_law, self.eigenvalue_law
        if a is None or b is None or min(a.exponent, b.exponent) <= 1:
            return None
        if abs(a.exponent - b.exponent) < 2 * math.hypot(a.error, b.error):
            return "boundary"
        return "easy" if a.exponent > b.exponent else "hard"

    def model(self, batch: int) -> "Model":
        """The learning problem at this `batch` size, for `solve` and `evaluate`."""
        from optsched.model import MeasuredSpectrum, Model

        spectrum = MeasuredSpectrum(
            self.eigenvalues, self.target_powers, noise=self.noise, noise_weights=self.noise_weights
        )
        return Model(spectrum, self.noise, batch)

    def to_dict(self) -> dict[str, Any]:
        """All but the modes themselves, fit for JSON."""
        facts = {name: getattr(self, name) for name in ("examples", "features", "outputs", "noise")}
        facts |= {"rank": len(self.eigenvalues), "top_eigenvalue": float(self.eigenvalues[0])}
        facts |= {"learnable_loss": float(self.target_powers.sum()), "tails": self.tails}
        for name, law in (("a", self.target_law), ("b", self.eigenvalue_law)):
            facts |= {name: law and law.exponent, f"{name}_error": law and law.error}
            facts[f"{name}_ranks"] = law and [law.first, law.last]
        why = self._why_no_phase()
        return facts | {"phase": self.phase, "no_phase": why, "warnings": list(self.warnings)}

    def save(self, path: PathLike) -> None:
        """Write the CSV that `read_spectrum` and `solve --spectrum` take, and PATH.json."""
        check_path("path", path)
        modes = np.column_stack([self.eigenvalues, self.target_powers, self.noise_weights])
        rows = (",".join(map(repr, [*mode, self.noise])) + "\n" for mode in modes.tolist())
        write_text(path, "eigenvalue,target_power,noise_weight,noise\n" + "".join(rows))
        write_sidecar(path, provenance("spectrum", self.to_dict(), data="the user's features"))

    def plot(self) -> "Figure":
        """The eigenvalues and target powers against their rank, with any laws that fit."""
        require_extra("matplotlib", "plot", "`plot`")
        # Figures are a layer above.
        return import_module("optsched.figures.spectrum").draw_spectrum(self)

    def headline(self) -> str:
        """The size, noise and phase, in one short line."""
        phase = f"{self.phase} phase" if self.phase else "no phase"
        return f"{self.features:,} features, noise {self.noise:.4g}, {phase}"

    def report(self) -> Report:
        """What was read, and what it shows."""
        rank = len(self.eigenvalues)
        rows = {
            "examples": f"{self.examples:,}",
            "features": f"{self.features:,}" + f", of rank {rank:,}" * (rank < self.features),
            "outputs": f"{self.outputs:,}",
            "top eigenvalue": f"{self.eigenvalues[0]:.4g}",
            "learnable loss": f"{self.target_powers.sum():.4g}",
            "noise": f"{self.noise:.4g}  (the best head leaves a loss of {self.noise**2:.4g})",
            "a": _described(self.target_law),
            "b": _described(self.eigenvalue_law),
            "phase": self.phase or f"none: {self._why_no_phase()}",
        }
        return [Grid([], [list(row) for row in rows.items()])]

    def _why_no_phase(self) -> str | None:
        laws = {"the target's power": self.target_law, "the eigenvalues": self.eigenvalue_law}
        if lawless := [name for name, law in laws.items() if law is None]:
            return f"no power law fits {' or '.join(lawless)}, but solve needs none"
        return None if self.phase else "the paper's phases need both a and b to be above 1"


def measure_features(
    features: Any, targets: Any = None, *, labels: Any = None, progress: bool = True
) -> FeatureSpectrum:
    """The spectrum and noise of a linear head on these features, which are used as given.

    Its rates are those of w ← w − η·mean(ψ(ŷ − y)), from w = 0. Files are read as a stream.

    Args:
        features: An array or frame of examples × N, or a .npz, .npy or CSV file. A .npz or CSV
            may hold the `targets` or `labels` too, under those names.
        targets: What to predict: an array, a file, or the name of an array or column of `features`.
        labels: In their place, classes, which become one-hot targets.
        progress: Whether a long pass reports on standard error.

    Raises:
        InputError: The shapes do not fit, a value is not finite, or there is nothing to learn.

    Warns:
        UserWarning: The tails are heavy, or the examples few.
    """
    from scipy.linalg import eigh

    from optsched.measure.moments import gather

    with ExitStack() as files:
        examples = Examples(features, targets, labels, files)
        moments = gather(examples, Progress("Reading the examples", examples.count, progress))
    values, vectors = eigh(moments.features, lower=False, overwrite_a=True)
    kept = np.flatnonzero(values > _ROUNDING * values[-1])[::-1]
    # With these the features become modes of unit variance, and the head is its targets' overlap.
    eigenvalues, whitening = values[kept], vectors[:, kept] / np.sqrt(values[kept])
    head = whitening.T @ moments.cross
    powers = (head**2).sum(axis=1)
    if powers.sum() <= _ROUNDING * moments.targets:
        raise InputError("There is nothing to learn: the features explain none of the targets.")
    left = moments.targets - powers.sum()
    variance = float(left) if left > _ROUNDING * len(powers) * moments.targets else 0.0
    weights, tails = _fourth_moments(moments, eigenvalues, whitening, head)
    notes = warn([*examples.notes, *_doubts(moments.count, len(powers), tails)])
    return FeatureSpectrum(
        eigenvalues=eigenvalues,
        target_powers=powers,
        noise_weights=weights if variance else np.ones(len(powers)),
        noise=math.sqrt(variance),
        examples=moments.count,
        features=len(values),
        outputs=head.shape[1],
        tails=tails,
        target_law=fit_law(powers, floor=variance / moments.count, freedom=head.shape[1]),
        eigenvalue_law=fit_law(eigenvalues),
        warnings=notes,
    )


def _fourth_moments(
    moments: "Moments", eigenvalues: Floats, whitening: Floats, head: Floats
) -> tuple[Floats, float]:
    """The noise weights, and the tails."""
    from optsched.measure.moments import widened

    count, loss, noise, lengths = 0, 0.0, np.zeros(len(head)), np.zeros(len(head))
    for inputs, targets in moments.sample:
        modes = inputs @ whitening
        losses = ((modes @ head - widened(targets, head.shape[1])) ** 2).sum(axis=1)
        modes **= 2
        noise += losses @ modes
        lengths += (modes @ eigenvalues) @ modes
        count, loss = count + len(inputs), loss + losses.sum()
    # An error in mode k brings noise of E[|ψ|² z_k²], which for a Gaussian is Σλ + 2λ_k.
    ratios = lengths / count / (eigenvalues.sum() + 2 * eigenvalues)
    return noise / (loss or 1), float(np.average(ratios, weights=eigenvalues))


def _doubts(examples: int, rank: int, tails: float) -> list[str]:
    doubts = []
    if examples < _EXAMPLES_A_FEATURE * rank:
        doubts.append(
            f"{examples:,} examples are too few for {rank:,} independent features: part of the "
            "noise passes for signal, so predictions hold for the loss on these examples, but "
            f"not on fresh ones. Give at least {_EXAMPLES_A_FEATURE} for each feature."
        )
    if tails > _HEAVY_TAILS:
        doubts.append(
            f"The features have heavy tails ({tails:.3g} times a Gaussian's fourth moment), so "
            "real SGD may end more than 5% from the prediction, or diverge at its rates. Normalise "
            "each example, or raise the batch."
        )
    return doubts


def _described(law: Law | None) -> str:
    if law is None:
        return "no power law fits"
    return f"{law.exponent:.2f} ± {law.error:.2f}  (ranks {law.first:,} to {law.last:,})"
