"""The paper's schedules for large T and N, with their constants (its Appendices B and D)."""

import math

import numpy as np

from optsched.asymptotics.continuum import apportion
from optsched.errors import InputError, check_count, check_number, check_type
from optsched.model.model import Model
from optsched.model.spectrum import PowerLaw, power_sum
from optsched.schedules.grid import midpoints, stairs
from optsched.schedules.schedule import MAX_BATCH, MAX_ROWS, MAX_STEPS, Floats, Schedule

# A ramp starts at this many times the least stable batch.
_STABLE_MARGIN = 1.25


def total_rate(model: Model, samples: float) -> float:
    """χ₀ = ½ [B Γ((a + b − 1)/b) / (b σ² Γ(2 − 1/b))]^(b/a): the best Ση for B samples.

    Args:
        model: The learning problem, with a `PowerLaw` and some noise.
        samples: B, the sum of the batches.
    """
    a, b, noise = _constants(model)
    check_number("samples", samples, above=0)
    inside = samples * math.gamma((a + b - 1) / b) / (b * noise * math.gamma(2 - 1 / b))
    return math.exp(min(b / a * math.log(inside), 700)) / 2


def annealing_fraction(model: Model, steps: int, lr_max: float = 1.0) -> float:
    """The 1 − t_s/T that minimises the paper's bias and variance for a capped schedule.

    Args:
        model: The learning problem, with a `PowerLaw` and some noise.
        steps: T, the number of updates.
        lr_max: The cap on the rate.
    """
    from scipy.optimize import minimize_scalar

    a, b, noise = _constants(model)
    reach = check_number("lr_max", lr_max, above=0) * check_count("steps", steps)
    alpha, kappa = (a - 1) / b, 1 - 1 / b
    bias = math.gamma(alpha) * (2 * reach) ** -alpha
    variance = noise * lr_max / (2 * model.batch) * math.gamma(1 + kappa) * (2 * reach) ** -kappa

    def loss(log_fraction: float) -> float:
        tail = math.exp(log_fraction) / (2 * b)
        area = 1 - (2 * b - 1) * tail
        spread = (tail**-kappa - area**-kappa) / kappa + 2 * b * tail**-kappa
        return math.expm1(-alpha * math.log(area)) + variance / bias * spread

    bounds = -math.log(steps) - 1, 0.0
    return math.exp(minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-9}).x)


def closed_form_schedule(model: Model, steps: int, lr_max: float = 1.0) -> Schedule:
    """(2bχ₀/T)(1 − t/T)^(2b−1) if a > b, and else `lr_max` until t_s, then that same decay.

    The first form is clipped at `lr_max`. It also serves for a ≤ b while it stays below the cap.

    Args:
        model: The learning problem, with a `PowerLaw` and some noise.
        steps: T, the number of updates.
        lr_max: The cap on the rate.
    """
    a, b, _ = _constants(model)
    steps = check_count("steps", steps, at_most=MAX_STEPS)
    check_number("lr_max", lr_max, above=0)
    peak, fraction = 2 * b * total_rate(model, model.batch * steps) / steps, 1.0
    if a <= b and peak > lr_max:
        peak, fraction = lr_max, annealing_fraction(model, steps, lr_max)
    lengths = stairs(steps, fine=steps <= MAX_ROWS)
    left = np.minimum((1 - midpoints(lengths) / steps) / fraction, 1)
    return Schedule(np.minimum(peak * left ** (2 * b - 1), lr_max), lengths=lengths)


def ramp_shares(b: float, steps: int) -> Floats:
    """The share of the samples for each of `steps`: the ramp for `b`, integrated as it diverges."""
    return -np.diff((1 - np.arange(steps + 1) / steps) ** (1 / (2 * b)))


def batch_ramp(
    model: Model, samples: int, lr_max: float = 1.0, steps: int | None = None
) -> Schedule:
    """η = `lr_max`, and whole batches m(t) ∝ (1 − t/T)^(1/2b − 1) that sum to `samples`.

    Args:
        model: The learning problem, with a `PowerLaw` and some noise.
        samples: The budget.
        lr_max: The constant rate.
        steps: T, at most 10⁶. The default is χ₀/`lr_max`, or as many steps as start the ramp at
            a batch that is stable at that rate, if that is fewer, as in the hard phase.
    """
    b = _constants(model)[1]
    samples = check_count("samples", samples, at_most=MAX_BATCH)
    check_number("lr_max", lr_max, above=0)
    if steps is None:
        most = samples // (2 * b * _stable_batch(model, lr_max))
        steps = max(round(min(total_rate(model, samples) / lr_max, most)), 1)
    steps = check_count("steps", steps, at_most=min(samples, MAX_ROWS))
    return Schedule(np.full(steps, lr_max), apportion(ramp_shares(b, steps), samples))


def _stable_batch(model: Model, lr: float) -> int:
    """A batch at which the constant rate `lr` is safely below 2/((1 + 1/m) λ₁ + Σλ/m)."""
    if lr >= 2:
        raise InputError(f"No batch is stable at an `lr_max` of {lr:g}; it must be below 2.")
    trace = power_sum(_constants(model)[1], 1, model.spectrum.features)
    return math.ceil(_STABLE_MARGIN * lr * (1 + trace) / (2 - lr))


def _constants(model: Model) -> tuple[float, float, float]:
    """a, b, and σ² in units of the target's scale."""
    spectrum = check_type("model", model, Model).spectrum
    if not isinstance(spectrum, PowerLaw) or model.noise_floor == 0:
        raise InputError("The closed forms need a power-law spectrum and some noise.")
    return spectrum.a, spectrum.b, model.noise_floor / spectrum.target_scale
