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

The form for one size also keeps the paper's second-order terms and its exact top modes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from optsched.files.jit import kernel
from optsched.forecast.numerics.integrator import Stack, integrate, squared_norms
from optsched.forecast.runs.blocks import Blocks, Settings
from optsched.forecast.runs.run import USUAL_WEIGHT_DECAY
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


class Recursion(Stack):
    """The recursion through many `runs`, in the units of `typical`."""

    def __init__(self, runs: Sequence[Blocks], typical: Typical) -> None:
        super().__init__(runs)
        self.typical = typical
        self.spans = self.spans / typical.steps
        self.mean_lr = np.maximum(self.mean_lr / typical.lr, 1e-12)
        self.sizes = np.log([run.parameters / typical.parameters for run in runs])
        self.weight_decays = np.array([run.weight_decay / USUAL_WEIGHT_DECAY for run in runs])
        batches = np.concatenate([run.batch for run in runs]) / typical.batch
        tokens = [self.spans[a:b] * batches[a:b] for a, b in pairwise(self.starts)]
        seen = np.concatenate([np.cumsum(each) - each / 2 for each in tokens])
        slopes = self.last_lr / typical.lr / self.mean_lr - 1
        self.inputs = np.log(self.mean_lr), slopes, np.log(batches), np.log(seen)

    def log_losses(self, vectors: Floats) -> Floats:
        """The log of every wanted loss, with a row for each row of parameter `vectors`."""
        records = np.ascontiguousarray(np.atleast_2d(vectors)).view(_RECORD)[:, 0].copy()
        usual_decay, losses = 2 * USUAL_WEIGHT_DECAY * self.typical.lr * self.typical.steps, []
        for p in records:
            modes, unlearnt = _spectrum(p)
            growth, decays, typical_norm = _norm_terms(p, usual_decay, self.weight_decays)
            norms = squared_norms(self.starts, self.spans, self.mean_lr, growth, decays)
            by_run = self.sizes, self.starts
            biases, forcing = _forcing(p, unlearnt, typical_norm, *by_run, norms, *self.inputs)
            losses.append(
                integrate(modes, biases, self.starts, self.spans, forcing, False)[self.at]
            )
        # A search may try parameters at which the loss is not a positive number.
        return np.log(np.fmax(np.fmin(losses, 1e6), 1e-3) * self.typical.loss)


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
def _spectrum(p: np.record) -> tuple[Floats, float]:
    """The integrator's modes; then the loss below the last."""
    exponent = max(p.bias_exponent, 0.03)
    speeds = np.exp(p.log_top_rate - _NODE_SPACING * np.arange(_NODES))
    scale = math.exp(p.log_bias) / math.gamma(exponent)
    shares = speeds**p.noise_exponent
    shares /= (shares * (1 - np.exp(-speeds))).sum()
    unlearnt = scale / exponent * (speeds[-1] * math.exp(-_NODE_SPACING / 2)) ** exponent
    return np.vstack((speeds, shares, scale * _NODE_SPACING * speeds**exponent)), unlearnt


@kernel
def _norm_terms(p: np.record, usual: float, weight_decays: Floats) -> tuple[float, Floats, float]:
    """The norm's growth, its decay in each run, and its size in the typical run."""
    growth, base_decay = math.exp(p.log_growth), math.exp(p.log_base_decay)
    decay_unit = math.exp(p.log_decay) * usual
    decays = decay_unit * weight_decays ** max(p.decay_power, 0.1) + base_decay
    return growth, decays, 1 + growth / (5 + decay_unit + base_decay)


@kernel
def _forcing(
    p: np.record,
    unlearnt: float,
    typical_norm: float,
    log_sizes: Floats,
    starts: Counts,
    norms: Floats,
    log_lr: Floats,
    slopes: Floats,
    log_batch: Floats,
    log_tokens: Floats,
) -> tuple[Floats, Floats]:
    """Each run's factor on what there is to learn, and each block's forcing."""
    biases, forcing = np.exp(p.bias_by_size * log_sizes), np.empty((len(norms), 4))
    slowdown, turbulence = math.exp(p.log_slowdown), math.exp(p.log_turbulence)
    damage = math.exp(p.log_damage)
    # This and the typical norm make the signal and the effective rate about 1 in the typical run.
    typical_dilution = 1 + math.exp(p.log_critical_batch)
    batch = small_batch = math.inf
    for run, size in enumerate(log_sizes):
        bend = p.floor_bend * size
        bent_size = size * (-math.expm1(-bend) / bend if abs(bend) > 1e-9 else 1.0)
        floor = p.floor * math.exp(-p.floor_by_size * bent_size) + biases[run] * unlearnt
        worst = 0.0
        for i in range(starts[run], starts[run + 1]):
            if abs(log_batch[i] - batch) > 1e-12:
                batch = log_batch[i]
                small_batch = math.exp(p.log_small_batch - p.small_batch_power * batch)
            effective = log_lr[i] - p.norm_power * math.log(max(norms[i], 1e-9) / typical_norm)
            edge = p.log_edge + p.edge_by_size * size + p.edge_by_batch * batch
            strain = math.exp(min(p.edge_sharpness * (effective - edge), 8.0))
            worst = max(worst, strain)
            critical = p.log_critical_batch + p.critical_by_tokens * log_tokens[i]
            signal = math.log(typical_dilution / (1 + math.exp(critical - batch)))
            drift = p.rate_power * effective + p.signal_power * signal + p.rate_by_size * size
            forcing[i, 0] = math.exp(drift) / (1 + slowdown * strain)
            forcing[i, 1] = (1 + turbulence * strain) * math.exp(
                p.log_noise
                + p.noise_power * effective
                - p.noise_by_batch * batch
                + p.noise_by_size * size
                + p.noise_by_tokens * log_tokens[i]
            )
            forcing[i, 2] = floor + small_batch + damage * worst / (1 + _DAMAGE_SATURATION * worst)
            forcing[i, 3] = min(max(p.noise_power * slopes[i], -1.0), 2.0)
    return biases, forcing
