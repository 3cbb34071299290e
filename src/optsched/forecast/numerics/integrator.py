"""Step the paper's recursion through blocks, for any model form.

The loss is L = floor + Σ_k u_k, and with x = drift·speed_k an update is

    u_k ← (1 − x·m) u_k + x·share_k·noise·L,    m = 2 − x − noise·speed_k

A form says what the modes are, and what the drift, noise and floor are in each block.
"""

import math
from collections.abc import Sequence

import numpy as np

from optsched.files.jit import kernel
from optsched.forecast.runs.blocks import Blocks
from optsched.schedules.schedule import Counts, Floats

_HIGHEST_LOSS = 1e30


class Stack:
    """The blocks of many `runs`, end to end, for one call of a kernel.

    Attributes:
        starts: Where each run's blocks begin, and then where the last run's end.
        spans: The steps in each block. `mean_lr` and `last_lr` are its rates.
        at: Where the wanted losses are among those that `integrate` returns.
        counts: How many losses each run wants.
        finals: Where each run's last wanted loss is among them all.
    """

    def __init__(self, runs: Sequence[Blocks]) -> None:
        self.starts = np.array([0, *(len(run.mean_lr) for run in runs)]).cumsum()
        self.spans = np.concatenate([run.edges[1:] - run.edges[:-1] for run in runs])
        self.mean_lr = np.concatenate([run.mean_lr for run in runs])
        self.last_lr = np.concatenate([run.last_lr for run in runs])
        self.at = np.concatenate([run.at + (self.starts[i] + i) for i, run in enumerate(runs)])
        self.counts = np.array([len(run.at) for run in runs])
        self.finals = self.counts.cumsum() - 1


@kernel
def squared_norms(
    starts: Counts, spans: Floats, lr: Floats, growth: float, decays: Floats
) -> Floats:
    """The weights' squared norm in mid-block: n ← n + growth·η² − decay·η·n, from n = 1."""
    norms = np.empty(len(spans))
    for run in range(len(decays)):
        norm = 1.0
        for i in range(starts[run], starts[run + 1]):
            shrink = decays[run] * lr[i] * spans[i]
            change = (growth * lr[i] * lr[i] * spans[i] - shrink * norm) / (
                1 + shrink * (0.5 + shrink / (12 + 2 * shrink))
            )
            norms[i] = norm + change / 2
            norm += change
    return norms


@kernel
def integrate(
    modes: Floats, starts: Counts, spans: Floats, forcing: Floats, stepwise: bool
) -> Floats:
    """The loss at every edge of every run.

    Args:
        modes: For each run, or once for all, rows of each mode's speed, share of the noise, and
            loss at the start.
        starts: As in `Stack`.
        spans: Each block's length.
        forcing: For each block its drift, noise and floor, and the share by which its last noise
            exceeds its mean.
        stepwise: Whether lengths count updates, whose terms of second order are kept. Otherwise
            time is continuous, and m is 1.
    """
    count = modes.shape[2]
    losses = np.empty(len(spans) + len(starts) - 1)
    u, gain, exponent, feed = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    for run in range(len(starts) - 1):
        own = modes[run % len(modes)]
        speeds, shares, u[:] = own[0], own[1], own[2]
        loss = losses[starts[run] + run] = forcing[starts[run], 2] + u.sum()
        for i in range(starts[run], starts[run + 1]):
            drift, noise, kept, slope = forcing[i, 0], forcing[i, 1], forcing[i, 2], forcing[i, 3]
            span, steady, recent, fed_back = spans[i], 1.0, 0.0, 0.0
            if stepwise:
                # The loss that drives the noise moves too, toward a value not yet known.
                steady = recent = (1 - 1 / span) / 2
                for j in range(count):
                    # The limits act only at the edge of stability, which logs cannot locate.
                    margin = max(2 - (drift + noise) * speeds[j], 0.3)
                    feed[j] = shares[j] * noise / margin
                    exponent[j] = min(drift * speeds[j] * margin, 0.999)
                for j in range(count):
                    q = exponent[j]
                    rate = -math.log(1 - q) if q > 0.03 else q * (1 + q * (0.5 + q / 3))
                    exponent[j] = span * rate
            else:
                for j in range(count):
                    feed[j], exponent[j] = shares[j] * noise, span * drift * speeds[j]
            for j in range(count):
                z = exponent[j]
                # exp(−z), as a rational function so that the loop vectorises.
                h = z / 4
                left = 1 / (1 + h * (1 + h * (0.5 + h * (1 / 6 + h / 24))))
                left *= left
                left *= left
                # A fast mode ends in balance with the block's last rate, a slow one with its mean.
                recency = z * (3 + z) / (18 + z * (5 + z))
                fed = (1 - left if z > 1e-5 else z * (1 - z / 2)) * feed[j] * (1 + slope * recency)
                gain[j] = fed * (steady + recent * recency)
                u[j] = u[j] * left + (fed - gain[j]) * loss
                kept += u[j]
                fed_back += gain[j]
            # The loss feeds the noise. The limits act only where a real run would diverge.
            driving = min(kept / max(1 - fed_back, 0.1 if stepwise else 0.3), _HIGHEST_LOSS)
            for j in range(count):
                u[j] += gain[j] * driving
            loss = losses[i + run + 1] = driving if stepwise else kept + fed_back * driving
    return losses
