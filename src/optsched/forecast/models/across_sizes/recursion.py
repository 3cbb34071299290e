"""The paper's recursion, driven by a model's size, its batch and AdamW's effective rate.

With η the rate, B the batch, N the size, and t and D the steps and tokens so far, each over its
typical value, and λ_k the eigenvalue of mode k, an update is

    η'  = η · shift · N^shift_by_size
    n   ← n + growth·η'² − (decay·weight_decay^decay_power·η + base_decay·η')·n
    e   = η' / n^norm_power
    h   = (e / (edge · N^edge_by_size · B^edge_by_batch))^edge_sharpness
    s   = B / (B + critical_batch · D^critical_by_tokens)
    x   = e^rate_power · s^signal_power · N^rate_by_size / (1 + slowdown·h)
    y   = noise · e^noise_power · B^−noise_by_batch · N^noise_by_size · D^noise_by_tokens
          · (1 + turbulence·h)
    u_k ← (1 − 2xλ_k) u_k + 2xλ_k · y·λ_k · L
    L   = floor(N) + small_batch(B, D) + damage(N, highest h so far) + Σ_k u_k

The line for u_k is the paper's, to first order in the rate. Everything else departs from it:

- The paper's step is η itself. AdamW's shrinks as the weights' squared norm n grows.
- The paper's noise falls as 1/B. Adam divides by the gradient's size, so a larger batch also
  moves further, until its share s of signal nears 1.
- The paper's run is stable up to a sharp limit. Here the strain h slows learning, adds noise and
  does lasting damage well before a run diverges.
- The paper's N features leave a floor that is a power of N. Here that power may bend, and N also
  scales the rate, the noise and the edge of stability.

The loss that is seen differs from L in ways that do not feed the noise. Σ_k u_k counts for less
where it is large, a run pays for its first steps, and it pays for repeating its data.

`one_size.recursion` is the form for one size and one batch, which also keeps the paper's
second-order terms and its exact top modes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from optsched.files.jit import kernel
from optsched.forecast.numerics.integrator import Stack, integrate, squared_norms
from optsched.forecast.numerics.least_squares import slopes
from optsched.forecast.runs.blocks import Blocks, Settings
from optsched.forecast.runs.run import USUAL_WEIGHT_DECAY
from optsched.schedules.schedule import Counts, Floats

# How the loss of a tuned run depends on its size and length.
SCALING = (
    "log_level",  # of every loss
    "floor",  # over the typical final loss
    "floor_by_size",  # the power of N by which the floor falls
    "floor_bend",  # the power of N by which that power fades
    "log_bias",  # what is still to learn after a typical run
    "bias_exponent",  # the paper's (a − 1)/b
    "bias_by_size",
    "exponent_by_size",
    "log_coupling",  # the power by which size and length combine: 1 in Chinchilla's law
    "log_early",  # the cost of little progress
    "early_exponent",
    "early_by_size",
    "log_brevity",  # the cost of few updates, at a hundredth of the typical run's
    "brevity_exponent",
)
# How it depends on the rate, the batch and the weight decay.
TUNING = (
    "noise_exponent",  # the paper's 1 − 1/b
    "log_top_rate",  # how many times the top mode relaxes in a typical run
    "log_shift",
    "shift_by_size",
    "rate_power",
    "rate_by_size",
    "log_critical_batch",
    "critical_by_tokens",
    "signal_power",
    "log_noise",
    "noise_power",
    "noise_by_batch",
    "noise_by_size",
    "noise_by_tokens",
    "log_growth",  # of the norm, over a typical run
    "log_decay",  # over AdamW's own 2·η·weight_decay an update
    "decay_power",
    "log_base_decay",
    "norm_power",
    "log_edge",
    "edge_by_size",  # of the effective rate; the peak falls 3 times as fast
    "edge_by_batch",
    "edge_sharpness",
    "log_slowdown",
    "log_turbulence",
    "log_damage",
    "damage_by_size",
    "log_saturation",  # of the damage
    "log_small_batch",
    "small_batch_power",
    "small_batch_by_tokens",
)
# What repeated data costs: it teaches less, and a large model learns it by heart.
REPEATING = (
    "log_life",  # the epochs over which a repeat loses its worth
    "log_stale",
    "stale_by_size",
    "stale_exponent",
    "log_overfit",
    "overfit_by_crowding",  # crowding is the parameters for each unique token
    "overfit_by_data",
    "log_onset",  # the repeats after which overfitting sets in
    "onset_by_crowding",
    "onset_sharpness",
)
NAMES = (*SCALING, *TUNING, *REPEATING)
AT = {name: i for i, name in enumerate(NAMES)}

_RECORD = np.dtype([(name, np.float64) for name in NAMES])
# Modes are summed on nodes that are evenly spaced in the log of the eigenvalue.
_NODES, _NODE_SPACING = 16, 1.2
# The share of the loss that a larger model would remove, and the power of N by which it falls.
_REDUCIBLE, _REDUCIBLE_BY_SIZE = 0.4, 0.2
# Crowding is counted from that of the typical run, if it went over its data this often.
_CROWDED_EPOCHS = 20


@dataclass(frozen=True)
class Typical:
    """The run whose settings are the recursion's units.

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
        self.unique = np.array(
            [run.unique_tokens / (typical.batch * typical.steps) for run in runs]
        )
        batches = np.concatenate([run.batch for run in runs]) / typical.batch
        self.seen = _running_sums(self.starts, tokens := self.spans * batches)
        self.elapsed = _running_sums(self.starts, self.spans)
        slopes = self.last_lr / typical.lr / self.mean_lr - 1
        self.inputs = np.log(self.mean_lr), slopes, np.log(batches), np.log(self.seen - tokens / 2)

    def log_losses(self, vectors: Floats) -> Floats:
        """The log of every wanted loss. `vectors` has a row of parameters for each run."""
        records = _records(vectors)
        by_run = records, self.sizes, self.starts
        usual_decay = 2 * USUAL_WEIGHT_DECAY * self.typical.lr * self.typical.steps
        modes, unlearnt = _spectra(records, self.sizes)
        rates, decays, units = _norm_terms(*by_run, usual_decay, self.weight_decays, self.mean_lr)
        norms = squared_norms(self.starts, self.spans, rates, 1.0, decays)
        forcing = _forcing(*by_run, unlearnt, units, norms, *self.inputs)
        inner = integrate(modes, self.starts, self.spans, forcing, False)
        by_block = forcing, _running_sums(self.starts, self.spans * forcing[:, 0]), self.elapsed
        wanted = self.counts, self.at
        losses = _seen(*by_run, unlearnt, self.unique, *by_block, self.seen, inner, *wanted)
        # A search may try parameters at which the loss is not a positive number.
        return np.log(np.fmax(np.fmin(losses, 1e6), 1e-3) * self.typical.loss)

    def slopes(self, vectors: Floats, free: np.ndarray) -> Floats:
        """How those move with each parameter, in a column that is 0 unless some row is `free`."""

        def moved(changes: Floats) -> Floats:
            return np.array([self.log_losses(vectors + change) for change in changes])

        is_idle = np.isin(NAMES, REPEATING) & np.isinf(self.unique).all()
        used = free.any(axis=0) & ~is_idle
        found = np.zeros((len(self.at), len(NAMES)))
        found[:, used] = slopes(moved, np.zeros(len(NAMES)), np.eye(len(NAMES))[used])
        return found


def log_edges(vectors: Floats, typical: Typical, parameters: Floats, batches: Floats) -> Floats:
    """The log of the rate at which strain sets in, for each of these sizes and batches."""
    p = _records(vectors)
    by_size = (p["edge_by_size"] - p["shift_by_size"]) * np.log(parameters / typical.parameters)
    by_batch = p["edge_by_batch"] * np.log(batches / typical.batch)
    return math.log(typical.lr) + p["log_edge"] - p["log_shift"] + by_size + by_batch


def past_edge(vectors: Floats, typical: Typical, runs: Sequence[Settings]) -> Floats:
    """The log of the rate of each of `runs`, over that at which strain sets in."""
    parameters, batches, levels = np.array([(r.parameters, r.batch, r.level) for r in runs]).T
    return np.log(levels) - log_edges(vectors, typical, parameters, batches)


def _records(vectors: Floats) -> np.ndarray:
    """The rows of `vectors`, with each parameter under its name."""
    return np.array(vectors, order="C").view(_RECORD)[:, 0]


@kernel
def _running_sums(starts: Counts, values: Floats) -> Floats:
    sums = np.empty(len(values))
    for run in range(len(starts) - 1):
        total = 0.0
        for i in range(starts[run], starts[run + 1]):
            total = sums[i] = total + values[i]
    return sums


@kernel
def _spectra(records: np.ndarray, sizes: Floats) -> tuple[Floats, Floats]:
    """The integrator's modes for each run; then the loss below the last of them."""
    modes, unlearnt = np.empty((len(records), 3, _NODES)), np.empty(len(records))
    slower = math.exp(-_NODE_SPACING)
    for run, p in enumerate(records):
        exponent = min(max(p.bias_exponent + p.exponent_by_size * sizes[run], 0.03), 5.0)
        scale = math.exp(p.log_bias + p.bias_by_size * sizes[run]) / math.gamma(exponent)
        speed, share, total = math.exp(p.log_top_rate), 1.0, 0.0
        start = scale * _NODE_SPACING * speed**exponent
        quieter, smaller = slower**p.noise_exponent, slower**exponent
        for j in range(_NODES):
            modes[run, 0, j], modes[run, 1, j], modes[run, 2, j] = speed, share, start
            total -= share * math.expm1(-speed)
            speed, share, start = speed * slower, share * quieter, start * smaller
        for j in range(_NODES):
            modes[run, 1, j] /= total
        unlearnt[run] = scale / exponent * (speed / math.sqrt(slower)) ** exponent
    return modes, unlearnt


@kernel
def _norm_terms(
    records: np.ndarray, sizes: Floats, starts: Counts, usual: float, decays: Floats, lr: Floats
) -> tuple[Floats, Floats, Floats]:
    """Rates and decays under which the norm's growth is 1; and its size in the typical run."""
    rates, shrinking, units = np.empty(len(lr)), np.empty(len(sizes)), np.empty(len(sizes))
    for run, p in enumerate(records):
        growth, base_decay = math.exp(p.log_growth), math.exp(p.log_base_decay)
        shift = math.exp(p.log_shift + p.shift_by_size * sizes[run])
        decay_unit, factor = math.exp(p.log_decay) * usual, shift * math.sqrt(growth)
        decay = decay_unit * decays[run] ** max(p.decay_power, 0.1) + base_decay * shift
        shrinking[run], units[run] = decay / factor, 1 + growth / (5 + decay_unit + base_decay)
        for i in range(starts[run], starts[run + 1]):
            rates[i] = factor * lr[i]
    return rates, shrinking, units


@kernel
def _forcing(
    records: np.ndarray,
    sizes: Floats,
    starts: Counts,
    unlearnt: Floats,
    typical_norms: Floats,
    norms: Floats,
    log_lr: Floats,
    slopes: Floats,
    log_batch: Floats,
    log_tokens: Floats,
) -> Floats:
    """Each block's forcing."""
    forcing = np.empty((len(norms), 4))
    for run, p in enumerate(records):
        size = sizes[run]
        slowdown, turbulence = math.exp(p.log_slowdown), math.exp(p.log_turbulence)
        damage = math.exp(p.log_damage + p.damage_by_size * size)
        saturation, shift = math.exp(p.log_saturation), p.log_shift + p.shift_by_size * size
        # This and the typical norm make the signal and effective rate about 1 in the typical run.
        typical_dilution = 1 + math.exp(p.log_critical_batch)
        bend = p.floor_bend * size
        bent_size = size * (-math.expm1(-bend) / bend if abs(bend) > 1e-9 else 1.0)
        floor = p.floor * math.exp(-p.floor_by_size * bent_size) + unlearnt[run]
        worst = 0.0
        for i in range(starts[run], starts[run + 1]):
            batch, tokens, norm = log_batch[i], log_tokens[i], max(norms[i], 1e-9)
            effective = log_lr[i] + shift - p.norm_power * math.log(norm / typical_norms[run])
            edge = p.log_edge + p.edge_by_size * size + p.edge_by_batch * batch
            strain = math.exp(min(p.edge_sharpness * (effective - edge), 8.0))
            worst = max(worst, strain)
            critical = p.log_critical_batch + p.critical_by_tokens * tokens
            signal = math.log(typical_dilution / (1 + math.exp(critical - batch)))
            drift = p.rate_power * effective + p.signal_power * signal + p.rate_by_size * size
            forcing[i, 0] = math.exp(drift) / (1 + slowdown * strain)
            forcing[i, 1] = (1 + turbulence * strain) * math.exp(
                p.log_noise
                + p.noise_power * effective
                - p.noise_by_batch * batch
                + p.noise_by_size * size
                + p.noise_by_tokens * tokens
            )
            small_batch = math.exp(
                p.log_small_batch - p.small_batch_power * batch + p.small_batch_by_tokens * tokens
            )
            forcing[i, 2] = floor + small_batch + damage * worst / (1 + saturation * worst)
            forcing[i, 3] = min(max(p.noise_power * slopes[i], -1.0), 2.0)
    return forcing


@kernel
def _seen(
    records: np.ndarray,
    sizes: Floats,
    starts: Counts,
    unlearnt: Floats,
    unique: Floats,
    forcing: Floats,
    progress: Floats,
    elapsed: Floats,
    tokens: Floats,
    inner: Floats,
    counts: Counts,
    at: Counts,
) -> Floats:
    """The loss that is seen at each wanted edge, given the recursion's `inner` one at all."""
    losses, column = np.empty(len(at)), 0
    for run, p in enumerate(records):
        size, power = sizes[run], math.exp(p.log_coupling)
        room = _REDUCIBLE * math.exp(-_REDUCIBLE_BY_SIZE * size)
        for _ in range(counts[run]):
            i = max(at[column] - run - 1, starts[run])
            lasting = forcing[i, 2] - unlearnt[run]
            modes = max(inner[at[column]] - lasting, 0.0)
            loss = lasting + room * math.expm1(math.log1p(power * modes / room) / power)
            early = math.exp(p.log_early + p.early_by_size * size)
            early *= (progress[i] + 1e-9) ** -p.early_exponent
            early += math.exp(p.log_brevity) * (100 * elapsed[i]) ** -p.brevity_exponent
            loss += early / (1 + early / 3)
            if tokens[i] > unique[run]:
                loss += _repeating(p, size, unique[run], tokens[i])
            losses[column] = math.exp(p.log_level) * loss
            column += 1
    return losses


@kernel
def _repeating(p: np.record, size: float, unique: float, tokens: float) -> float:
    """What it costs a model of this log `size` that only `unique` of its `tokens` are new."""
    repeats, life = tokens / unique - 1, math.exp(p.log_life)
    # Repeats lose their worth as in Muennighoff et al. (arXiv:2305.16264).
    worth = unique * (1 - life * math.expm1(-repeats / life))
    stale = math.exp(p.log_stale + p.stale_by_size * size)
    stale *= worth**-p.stale_exponent - tokens**-p.stale_exponent
    crowding = size - math.log(unique * _CROWDED_EPOCHS)
    lateness = math.log(repeats) - p.log_onset - p.onset_by_crowding * crowding
    scale = p.log_overfit + p.overfit_by_crowding * crowding + p.overfit_by_data * math.log(unique)
    overfit = math.exp(scale) * math.log1p(math.exp(max(p.onset_sharpness, 0.3) * lateness))
    return stale + overfit / (1 + overfit / 10)
