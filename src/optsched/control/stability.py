"""How close SGD is to blowing up.

Within a long block the loss settles at a level in proportion to 1/(1 − κ), where

    κ = (η/m) Σ_k λ_k / (2 − (1 + 1/m) ηλ_k)

is the share of it that returns as noise. With small batches the hard phase's optimum hugs the
wall at κ = 1. A step's own curvature doesn't see that wall, so a solver has to be told of it.
"""

from typing import Any

import numpy as np

from optsched.model.dynamics import Controls, Dynamics, SgdDerivatives
from optsched.model.modes import Modes
from optsched.schedules.schedule import Floats

# One move of a search may cover this share of the distance to the wall.
WALL_STEP = 0.4
# Below this stiffness the wall is too far away to limit a move.
SOFT = 0.5
# A schedule below this share of the stable rate is safe without a look.
_SURELY_STABLE = 0.9
# Factors on the rates, to bring back one that has been tipped over the wall.
_RETREATS = (1, 0.998, 0.97)
# Stands in for a distance to the wall that is 0 or less, and for a stiffness of 0.
_TOUCHING = 1e-12
# Stands in for a rate of 0.
_LEAST_RATE = 1e-100


def stable_rate(modes: Modes, inverse_batch: Any) -> Any:
    """2/((1 + 1/m) λ₁ + Σλ/m), for these `modes` and a number or array `inverse_batch`.

    A constant rate below it converges, and the wall is not far above.
    """
    eigenvalues, trace = _moving(modes)
    return 2 / ((1 + inverse_batch) * eigenvalues.max() + inverse_batch * trace.sum())


def stiffness(modes: Modes, controls: Controls) -> Floats:
    """For each block of `controls` on `modes`, how near the wall is.

    It is the inverse of the relative rise in η, or fall in m, that would meet it.
    """
    eigenvalues, trace = _moving(modes)
    lr, inverse = controls.lr, controls.inverse_batch
    gain = 1 / np.maximum(2 - np.outer((1 + inverse) * lr, eigenvalues), _TOUCHING)
    kappa, slope = inverse * lr * (gain @ trace), 2 * inverse * lr * (gain**2 @ trace)
    # A short block can stand beyond the wall for as long as it lasts.
    return np.minimum(slope / np.maximum(1 - kappa, _TOUCHING), controls.lengths / 2) + _TOUCHING


def rate_curvature(controls: Controls, slopes: SgdDerivatives, stiff: Floats) -> Floats:
    """An estimate of ∂²/∂η² for each block of `controls`, from its `slopes` and `stiff`ness."""
    wall = np.abs(slopes.by_lr) * stiff / (controls.lr + _LEAST_RATE)
    return slopes.lr_curvature * (1 + stiff) + wall


def safe_rise(controls: Controls, stiff: Floats) -> Floats:
    """How far the rate of each block of `controls` may rise in one move, given its `stiff`ness."""
    return np.where(stiff > SOFT, WALL_STEP * (controls.lr + _LEAST_RATE) / stiff, np.inf)


def momentum_feedback(modes: Modes, controls: Controls) -> Floats:
    """For each row of `controls` with two rates, the part of κ that is due to the velocity.

    With a long memory, a mode of `modes` is damped by β + γλ, where γ is the second rate.
    """
    assert controls.beta is not None and controls.direct_lr is not None
    eigenvalues, trace = _moving(modes)
    damping = controls.beta[:, None] + np.outer(controls.direct_lr, eigenvalues)
    return controls.inverse_batch * controls.lr * controls.beta / 2 * (1 / damping @ trace)


def weight_curvature(dynamics: Dynamics, controls: Controls) -> Floats:
    """For each row of `controls`, about ∂²/∂weight² of the loss itself, on `dynamics`.

    It is twice the loss of the sum of the row's errors. A mode's noise cancels within a row that
    is longer than 1/ηλ, and its bias does not.
    """
    modes, lengths, progress = dynamics.modes, controls.lengths, controls.lr * controls.lengths
    eigenvalues, trace = _moving(modes)
    bias = np.exp(-np.minimum(2 * np.outer(progress.cumsum(), modes.eigenvalue), 200)) @ modes.start
    lasting = np.minimum.outer(
        np.maximum(progress, progress.sum() / lengths.sum()) / 2, 1 / eigenvalues
    )
    noise = controls.inverse_batch * (bias + dynamics.floor) * (lasting @ trace)
    return 2 * lengths * (noise + lengths * bias)


def backed_off(dynamics: Dynamics, controls: Controls) -> Controls:
    """`controls`, with lower rates if that is better on `dynamics`.

    Resampling or rounding can tip a schedule over the wall, and this brings it back.
    """
    safe = _SURELY_STABLE * stable_rate(dynamics.modes, controls.inverse_batch)
    if (controls.lr <= safe).all():
        return controls
    options = [*(controls.lr * factor for factor in _RETREATS), np.minimum(controls.lr, safe)]
    return min((controls._replace(lr=lr) for lr in options), key=dynamics.loss)


def _moving(modes: Modes) -> tuple[Floats, Floats]:
    """The eigenvalues that carry noise, and their shares of the trace."""
    used = (modes.eigenvalue > 0) & (modes.gain > 0)
    return modes.eigenvalue[used], modes.gain[used] / modes.eigenvalue[used]
