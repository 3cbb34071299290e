"""How close SGD is to blowing up.

Within a long block the loss settles at a level in proportion to 1/(1 − κ), where κ is the share
of it that returns as noise. With small batches the hard phase's optimum hugs the wall at κ = 1.
A step's own curvature doesn't see that wall, so a solver has to be told of it.
"""

from typing import Any

import numpy as np

from optsched.model.dynamics import Controls, Dynamics
from optsched.model.modes import Modes
from optsched.schedules.schedule import Floats


def _moving(modes: Modes) -> tuple[Floats, Floats]:
    """The eigenvalues that carry noise, and their shares of the trace."""
    used = (modes.eigenvalue > 0) & (modes.gain > 0)
    return modes.eigenvalue[used], modes.gain[used] / modes.eigenvalue[used]


def stable_rate(modes: Modes, inverse_batch: Any) -> Any:
    """A constant rate below 2/((1 + 1/m) λ₁ + Σλ/m) converges, and the edge is not far above."""
    eigenvalues, trace = _moving(modes)
    return 2 / ((1 + inverse_batch) * eigenvalues.max() + inverse_batch * trace.sum())


def stiffness(modes: Modes, controls: Controls) -> Floats:
    """For each block, the inverse of the relative rise in η, or fall in m, that meets the wall."""
    eigenvalues, trace = _moving(modes)
    lr, inverse = controls.lr, controls.inverse_batch
    gain = 1 / np.maximum(2 - np.outer((1 + inverse) * lr, eigenvalues), 1e-9)
    share, slope = inverse * lr * (gain @ trace), 2 * inverse * lr * (gain**2 @ trace)
    # A short block can stand beyond the wall for as long as it lasts.
    return np.minimum(slope / np.maximum(1 - share, 1e-12), controls.lengths / 2) + 1e-12


def rate_terms(controls: Controls, rows: Floats, stiff: Floats) -> tuple[Floats, Floats]:
    """An estimate of each block's ∂²/∂η², and how far its rate may safely rise at once."""
    lr = controls.lr + 1e-100
    curvature = rows[1] * (1 + stiff) + np.abs(rows[0]) * stiff / lr
    return curvature, np.where(stiff > 0.5, 0.4 * lr / stiff, np.inf)


def backed_off(dynamics: Dynamics, controls: Controls) -> Controls:
    """Resampling or rounding can tip a schedule over the wall; this brings it back."""
    safe = 0.9 * stable_rate(dynamics.modes, controls.inverse_batch)
    if (controls.lr <= safe).all():
        return controls
    options = [controls.lr * factor for factor in (1, 0.998, 0.97)]
    options.append(np.minimum(controls.lr, safe))
    return min((controls._replace(lr=lr) for lr in options), key=dynamics.loss)
