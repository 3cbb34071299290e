"""The paper's recursion, driven by a model's size, its batch and AdamW's effective rate.

With η the rate, B the batch, N the size and D the tokens so far, each over the table's typical
value, and λ_k the eigenvalue of mode k, an update is

    n   ← n + growth·η² − (decay·weight_decay^decay_power + base_decay)·η·n
    e   = η / n^norm_power
    h   = (e / (edge · N^edge_by_size · B^edge_by_batch))^edge_sharpness
    s   = B / (B + critical_batch · D^critical_by_tokens)
    x   = e^rate_power · s^signal_power · N^rate_by_size / (1 + slowdown·h)
    y   = noise · e^noise_power · B^−noise_by_batch · N^noise_by_size · D^noise_by_tokens
          · (1 + turbulence·h)
    u_k ← (1 − 2xλ_k) u_k + 2xλ_k · y·λ_k · L
    L   = floor(N) + small_batch·B^−small_batch_power + damage(highest h so far) + Σ_k u_k

The line for u_k is the paper's, to first order in the rate. Everything else departs from it:

- The paper's step is η itself. AdamW's shrinks as the weights' squared norm n grows.
- The paper's noise falls as 1/B. Adam divides by the gradient's size, so a larger batch also
  moves further, until its share s of signal nears 1.
- The paper's run is stable up to a sharp limit. Here the strain h slows learning, adds noise and
  does lasting damage well before a run diverges.
- The paper's N features leave a floor that is a power of N. Here that power may bend, and N also
  scales the rate, the noise and the edge of stability.

`optsched.forecast.dynamics` is the form for one size and one batch, which also keeps the paper's
second-order terms and its exact top modes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from optsched.files.jit import kernel
from optsched.forecast.planning.course import Course, Settings
from optsched.schedules.schedule import Counts, Floats

# Each parameter's Gaussian prior, as a mean and a deviation. They hold for a table's typical run,
# so they are free of its units, and suppose only that the run is roughly tuned.
PRIORS = {
    "floor": (0.85, 0.15),  # over the typical final loss
    "floor_by_size": (0.075, 0.02),  # the power of N by which the floor falls
    "floor_bend": (0.03, 0.06),  # the power of N by which that power fades
    "log_bias": (-2.6, 0.7),  # what is still to learn after a typical run
    "bias_exponent": (0.55, 0.15),  # the paper's (a − 1)/b
    "bias_by_size": (0.0, 0.08),
    "noise_exponent": (0.2, 0.15),  # the paper's 1 − 1/b
    "log_top_rate": (6.5, 1.0),  # how many times the top mode relaxes in a typical run
    "rate_power": (0.95, 0.2),
    "rate_by_size": (0.0, 0.15),
    "log_critical_batch": (1.5, 1.2),
    "critical_by_tokens": (0.35, 0.2),
    "signal_power": (0.6, 0.2),
    "log_noise": (-2.0, 0.6),
    "noise_power": (0.55, 0.2),
    "noise_by_batch": (0.35, 0.15),
    "noise_by_size": (0.1, 0.1),
    "noise_by_tokens": (0.03, 0.05),
    "log_growth": (8.0, 2.0),  # of the norm, over a typical run
    "log_decay": (0.0, 0.6),  # over AdamW's own 2·η·weight_decay an update
    "decay_power": (1.0, 0.2),
    "log_base_decay": (-1.0, 1.5),
    "norm_power": (0.45, 0.1),
    "log_edge": (1.0, 0.7),
    "edge_by_size": (-0.24, 0.04),  # of the effective rate; the peak falls 3 times as fast
    "edge_by_batch": (0.1, 0.1),
    "edge_sharpness": (2.4, 0.5),
    "log_slowdown": (0.8, 0.8),
    "log_turbulence": (-2.0, 1.0),
    "log_damage": (-4.2, 0.8),
    "log_small_batch": (-6.0, 1.0),
    "small_batch_power": (0.7, 0.3),
}
NAMES = tuple(PRIORS)
USUAL_WEIGHT_DECAY = 0.1

_RECORD = np.dtype([(name, np.float64) for name in NAMES])
# Modes are summed on nodes that are evenly spaced in the log of the eigenvalue.
_NODES, _NODE_SPACING = 16, 1.2
_DAMAGE_SATURATION = 0.3


@dataclass(frozen=True)
class Typical:
    """The geometric means of a table's runs, which are the recursion's units.

    Attributes:
        parameters: The size.
        batch: The batch.
        lr: The rate, as `Settings.level` measures it.
        steps: The length.
        loss: The final loss.
    """

    parameters: float
    batch: float
    lr: float
    steps: float
    loss: float


class Stack:
    """Many `courses`, laid end to end in the units of `typical`, for one call of the kernel.

    Attributes:
        counts: How many losses each course wants.
        finals: Where each course's final loss is among them all.
    """

    def __init__(self, courses: Sequence[Course], typical: Typical) -> None:
        def joined(name: str) -> Floats:
            return np.concatenate([getattr(course, name) for course in courses])

        lengths = [np.diff(course.edges) / typical.steps for course in courses]
        tokens = [n * c.batch / typical.batch for n, c in zip(lengths, courses, strict=True)]
        self.counts = np.array([course.wanted.sum() for course in courses])
        self.finals = np.cumsum(self.counts) - 1
        self._log_unit = math.log(typical.loss)
        self._arguments = (
            2 * USUAL_WEIGHT_DECAY * typical.lr * typical.steps,
            np.log([course.parameters / typical.parameters for course in courses]),
            np.array([course.weight_decay / USUAL_WEIGHT_DECAY for course in courses]),
            np.cumsum([0, *map(len, lengths)]),
            np.concatenate(lengths),
            np.log(np.maximum(joined("mean_lr") / typical.lr, 1e-12)),
            joined("last_lr") / typical.lr,
            np.log(joined("batch") / typical.batch),
            np.log(np.concatenate([np.cumsum(each) - each / 2 for each in tokens])),
            joined("wanted"),
        )

    def log_losses(self, vectors: Floats) -> Floats:
        """The log of every wanted loss, with a row for each row of parameter `vectors`."""
        records = np.ascontiguousarray(np.atleast_2d(vectors)).view(_RECORD)[:, 0].copy()
        # A search may try parameters at which the loss is not a positive number.
        losses = np.nan_to_num(_losses(records, *self._arguments), nan=1e6)
        return np.log(losses.clip(1e-3, 1e6)) + self._log_unit


def log_edge(vector: Floats, typical: Typical, parameters: float, batch: float) -> float:
    """The log of the rate at which strain sets in, for a size of `parameters` and a `batch`."""
    at = NAMES.index("log_edge")
    edge, by_size, by_batch = vector[at : at + 3]
    size_shift = by_size * math.log(parameters / typical.parameters)
    return math.log(typical.lr) + edge + size_shift + by_batch * math.log(batch / typical.batch)


def strains(vector: Floats, typical: Typical, runs: Sequence[Settings]) -> Floats:
    """How far each of `runs` is into instability: 0 well below the edge, and 1 well above it."""
    past = [math.log(r.level) - log_edge(vector, typical, r.parameters, r.batch) for r in runs]
    return (1 + np.tanh(vector[NAMES.index("edge_sharpness")] * np.array(past) / 2)) / 2


@kernel
def _spectrum(p: np.record) -> tuple[Floats, Floats, Floats, float]:
    """Each node's speed, starting loss and share of the noise; then the loss below the last."""
    exponent = max(p.bias_exponent, 0.03)
    speeds = np.exp(p.log_top_rate - _NODE_SPACING * np.arange(_NODES))
    scale = math.exp(p.log_bias) / math.gamma(exponent)
    shares = speeds**p.noise_exponent
    shares /= (shares * (1 - np.exp(-speeds))).sum()
    unlearnt = scale / exponent * (speeds[-1] * math.exp(-_NODE_SPACING / 2)) ** exponent
    return speeds, scale * _NODE_SPACING * speeds**exponent, shares, unlearnt


@kernel
def _losses(
    records: np.ndarray,
    usual_decay: float,
    log_sizes: Floats,
    weight_decays: Floats,
    starts: Counts,
    spans: Floats,
    log_lr: Floats,
    last_lr: Floats,
    log_batch: Floats,
    log_tokens: Floats,
    wanted: np.ndarray,
) -> Floats:
    losses = np.empty((len(records), wanted.sum()))
    u, gain, mean_lr = np.empty(_NODES), np.empty(_NODES), np.exp(log_lr)
    for row in range(len(records)):
        p = records[row]
        speeds, start, shares, unlearnt = _spectrum(p)
        growth, base_decay = math.exp(p.log_growth), math.exp(p.log_base_decay)
        decay_unit = math.exp(p.log_decay) * usual_decay
        slowdown, turbulence = math.exp(p.log_slowdown), math.exp(p.log_turbulence)
        damage = math.exp(p.log_damage)
        # These make the effective rate and the signal about 1 in the typical run.
        typical_norm = 1 + growth / (5 + decay_unit + base_decay)
        typical_dilution = 1 + math.exp(p.log_critical_batch)
        column = 0
        for run in range(len(log_sizes)):
            size = log_sizes[run]
            bend = p.floor_bend * size
            bent_size = size * (-math.expm1(-bend) / bend if abs(bend) > 1e-9 else 1.0)
            bias = math.exp(p.bias_by_size * size)
            floor = p.floor * math.exp(-p.floor_by_size * bent_size) + bias * unlearnt
            decay = decay_unit * weight_decays[run] ** max(p.decay_power, 0.1) + base_decay
            u[:] = bias * start
            norm, worst = 1.0, 0.0
            for i in range(starts[run], starts[run + 1]):
                span, lr, batch, tokens = spans[i], mean_lr[i], log_batch[i], log_tokens[i]
                shrink = decay * lr * span
                change = (growth * lr * lr * span - shrink * norm) / (
                    1 + shrink * (0.5 + shrink / (12 + 2 * shrink))
                )
                middle_norm = max(norm + change / 2, 1e-9) / typical_norm
                effective = log_lr[i] - p.norm_power * math.log(middle_norm)
                norm += change
                edge = p.log_edge + p.edge_by_size * size + p.edge_by_batch * batch
                strain = math.exp(min(p.edge_sharpness * (effective - edge), 8.0))
                worst = max(worst, strain)
                critical = p.log_critical_batch + p.critical_by_tokens * tokens
                signal = math.log(typical_dilution / (1 + math.exp(critical - batch)))
                drift = p.rate_power * effective + p.signal_power * signal + p.rate_by_size * size
                progress = span * math.exp(drift) / (1 + slowdown * strain)
                noise = (1 + turbulence * strain) * math.exp(
                    p.log_noise
                    + p.noise_power * effective
                    - p.noise_by_batch * batch
                    + p.noise_by_size * size
                    + p.noise_by_tokens * tokens
                )
                slope = min(max(p.noise_power * (last_lr[i] / lr - 1), -1.0), 2.0)
                kept = floor + damage * worst / (1 + _DAMAGE_SATURATION * worst)
                kept += math.exp(p.log_small_batch - p.small_batch_power * batch)
                fed_back = 0.0
                for j in range(_NODES):
                    z = progress * speeds[j]
                    # exp(−z), as a rational function so that the loop vectorises.
                    q = z / 4
                    left = 1 / (1 + q * (1 + q * (0.5 + q * (1 / 6 + q / 24))))
                    left *= left
                    left *= left
                    # A fast mode ends in balance with the block's last rate, a slow one its mean.
                    recency = z * (3 + z) / (18 + z * (5 + z))
                    gain[j] = (1 - left) * shares[j] * noise * (1 + slope * recency)
                    u[j] *= left
                    kept += u[j]
                    fed_back += gain[j]
                # The loss feeds the noise. The limit acts only where a real run would diverge.
                driving = kept / max(1 - fed_back, 0.3)
                for j in range(_NODES):
                    u[j] += gain[j] * driving
                if wanted[i]:
                    losses[row, column] = kept + fed_back * driving
                    column += 1
    return losses
