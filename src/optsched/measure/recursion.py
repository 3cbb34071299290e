"""The paper's momentum recursion, about a checkpoint in place of the minimum.

A mode of eigenvalue λ feels a constant force, and has moved by x for each unit of it. With the
rate η, and the momentum μ, direct share d and decay γ of `optimizers`:

    g = 1 + λx + noise,    v ← μv + (1 − μ)g,    x ← x − η((1 − d)v + d·g + γx)

As in the paper, the noise's variance is in proportion to the loss.
"""

import numpy as np

from optsched.files.jit import kernel
from optsched.schedules.schedule import Floats

_BLOWN_UP = 1e6


@kernel
def follow(
    modes: Floats, loss: float, momentum: float, direct: float, decay: float, rates: Floats
) -> tuple[int, Floats, Floats]:
    """The steps taken before any blow-up, then each mode's mean x and the variance of its x.

    The rows of `modes` are the eigenvalues, and the force's, gradient's and noise's masses.
    """
    lam, force, gradient, noise = modes[0], modes[1], modes[2], modes[3]
    count, fresh = len(lam), 1 - momentum
    x, v = np.zeros(count), np.ones(count)
    # The optimizer's own velocity is taken to be a typical one.
    xx, xv, vv = np.zeros(count), np.zeros(count), np.full(count, fresh / (1 + momentum))
    level = 1.0
    for t in range(len(rates)):
        by_gradient = rates[t] * ((1 - direct) * fresh + direct)
        by_velocity = rates[t] * (1 - direct) * momentum
        change = 0.0
        for k in range(count):
            a, b = 1 - by_gradient * lam[k] - rates[t] * decay, -by_velocity
            c, d = fresh * lam[k], momentum
            x[k], v[k] = a * x[k] + b * v[k] - by_gradient, c * x[k] + d * v[k] + fresh
            xx[k], xv[k], vv[k] = (
                a * a * xx[k] + 2 * a * b * xv[k] + b * b * vv[k] + level * by_gradient**2,
                a * c * xx[k]
                + (a * d + b * c) * xv[k]
                + b * d * vv[k]
                - level * by_gradient * fresh,
                c * c * xx[k] + 2 * c * d * xv[k] + d * d * vv[k] + level * fresh**2,
            )
            change += gradient[k] * x[k] + lam[k] / 2 * (force[k] * x[k] ** 2 + noise[k] * xx[k])
        level = max(1 + change / loss, 0.0)
        if not level < _BLOWN_UP:
            return t, x, xx
    return len(rates), x, xx
