"""The spectrum of a user's features."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from optsched.figures.style import COLORS, THEORY, panels

if TYPE_CHECKING:
    from optsched.measure import FeatureSpectrum


def draw_spectrum(found: "FeatureSpectrum") -> Figure:
    """The eigenvalues and the target's power by rank, each with its power law if one fits."""
    figure, (axes,) = panels(1, 2, width=3.3)
    parts = [
        ("b", r"eigenvalue $\lambda_k$", found.eigenvalues, found.eigenvalue_law),
        ("a", r"target power $\lambda_k w_k^{*2}$", found.target_powers, found.target_law),
    ]
    for panel, (letter, name, values, law) in zip(axes, parts, strict=True):
        panel.loglog(np.arange(1, len(values) + 1), values, ".", color=COLORS["optimal"])
        panel.set(xlabel="rank $k$", ylabel=name, title="no power law fits")
        if law:
            ends = np.array([law.first, law.last], float)
            panel.loglog(ends, law.prefactor * ends**-law.exponent, **THEORY)
            panel.set_title(f"${letter}$ = {law.exponent:.2f} ± {law.error:.2f}")
    if found.noise:
        floor = found.noise**2 / found.examples
        axes[1].axhline(floor, color="grey", linestyle=":", label="what noise alone would give")
        axes[1].legend()
    figure.suptitle(found.headline(), fontsize=9)
    return figure
