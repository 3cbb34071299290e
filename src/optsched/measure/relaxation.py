"""How a vector is spread over the eigenvalues of the curvature H, from batches of H alone.

Lanczos would need the same H at every step, which only a few batches could give. Their H has a
large null space, in which any gradient promises gain without end. So each step here takes a fresh
batch, and lets the vector relax by heavy-ball steps:

    u ← momentum·u + size·Ĥx,    x ← x − u

On average x is then a known polynomial of the true H, times the first x. Its overlaps with other
vectors are therefore moments of their measure over the eigenvalues, which `inversion` recovers.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from optsched.schedules.schedule import Floats

if TYPE_CHECKING:
    from torch import Tensor

    from optsched.measure.network import Product

# Shares of the limits that the top eigenvalue sets on a step, and the batches' noise on its speed.
_SIZE, _SPEED = 0.5, 0.7
_SETTLING_PRODUCTS = 4
_E_FOLDS = 12
_MEMORY = 0.9


@dataclass(frozen=True)
class Relaxation:
    """The record of a run.

    Attributes:
        sizes: Each step's size.
        momenta: Each step's momentum.
        overlaps: A row a step, with x's overlaps before it.
        stiffest: About the largest eigenvalue that x showed, with the batches' noise added.
        noise_per_curvature: The variance of a batch's slope along x, over the curvature there.
    """

    sizes: Floats
    momenta: Floats
    overlaps: Floats
    stiffest: float
    noise_per_curvature: float

    def travelled(self, eigenvalues: Floats) -> Floats:
        """How far a unit force has moved a mode of each eigenvalue, with a row a step."""
        distance, velocity = np.zeros((len(self.sizes) + 1, len(eigenvalues))), 0.0
        for t, (size, momentum) in enumerate(zip(self.sizes, self.momenta, strict=True)):
            velocity = momentum * velocity + size * (1 - eigenvalues * distance[t])
            distance[t + 1] = distance[t] + velocity
        return distance[1:]

    def gains(self) -> Floats:
        """The overlaps, summed in the same way: each is the integral of `travelled`."""
        velocities, velocity = np.empty_like(self.overlaps), 0.0
        for t, (size, momentum) in enumerate(zip(self.sizes, self.momenta, strict=True)):
            velocities[t] = velocity = momentum * velocity + size * self.overlaps[t]
        return velocities.cumsum(axis=0)


def relax(
    x: "Tensor",
    product: Callable[["Tensor"], "Product"],
    overlaps: Callable[["Tensor"], list[float]],
    products: int,
) -> Relaxation:
    """Relax `x` in place, with this many calls of `product`, each on a fresh batch."""
    velocity = x.new_zeros(x.shape)
    sizes, momenta, record, slopes, curvatures = [], [], [], [], []
    stiffness, stiffest = 0.0, 1e-30
    drift = distance = 0.0  # Of a mode with no curvature.
    for t in range(-_SETTLING_PRODUCTS, products - _SETTLING_PRODUCTS):
        vector, curvature, slope = product(x)
        # |Ĥx|²/xᵀĤx is a typical eigenvalue of x at first, and the batches' noise later on.
        latest = float(vector @ vector) / curvature if curvature > 0 else stiffness
        if t < 0:
            stiffness += latest / _SETTLING_PRODUCTS
            continue
        stiffest = max(stiffest, stiffness)
        largest = _SIZE / stiffest
        # The speed is size/(1 − momentum). It grows slowly enough for each e-fold of eigenvalues
        # to see many batches, then as under Nesterov's momentum, until the noise allows no more.
        speed = min(
            (distance + largest) * _E_FOLDS / max(products, _E_FOLDS),
            math.sqrt(largest * (distance + largest)),
            _SPEED / max(stiffness, 1e-30),
        )
        size = min(largest, speed)
        momentum = 1 - size / speed
        drift = momentum * drift + size
        distance += drift
        sizes.append(size)
        momenta.append(momentum)
        record.append(overlaps(x))
        slopes.append(slope)
        curvatures.append(curvature)
        # One freak batch must not throw x far past its own minimum.
        velocity.mul_(momentum).add_(vector, alpha=size / max(size * latest / 2, 1))
        x -= velocity
        stiffness += (1 - _MEMORY) * (min(latest, 4 * stiffness) - stiffness)
    late = slice(len(slopes) // 4, None)
    jumps, curvature = np.diff(slopes[late]), sum(curvatures[late])
    ratio = float(jumps @ jumps) / 2 / curvature if curvature > 0 else 0.0
    return Relaxation(np.array(sizes), np.array(momenta), np.array(record), stiffest, ratio)
