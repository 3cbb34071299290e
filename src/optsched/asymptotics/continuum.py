"""The continuum approximation on the model's actual spectrum (the paper's Appendices A and B).

χ(t) is the sum of the rates still to come, and A(χ) = Σ λ² exp(−2λχ). Then

    L − σ² ≈ Σ λ w*² exp(−2λχ(0)) + σ² ∫ η²/m · A(χ) dt.
"""

import math

import numpy as np

from optsched.errors import InputError, check_count, check_number, check_type
from optsched.model.model import Model
from optsched.model.modes import Modes, compress
from optsched.schedules.file import ScheduleLike, as_schedule
from optsched.schedules.grid import midpoints, stairs
from optsched.schedules.schedule import MAX_BATCH, MAX_ROWS, MAX_STEPS, Floats, Schedule

_SEARCHED_STEPWISE = 10**4


def continuum_loss(schedule: ScheduleLike, model: Model) -> float:
    """The paper's approximation to the excess loss. `evaluate` gives the true one.

    Args:
        schedule: A `Schedule`, a list or array with a rate for each step, or a schedule file.
        model: The learning problem.
    """
    schedule, model = as_schedule(schedule), check_type("model", model, Model)
    if schedule.beta is not None and (schedule.beta < 1).any():
        raise InputError("The continuum loss is for SGD; this schedule has momentum.")
    modes = compress(model.spectrum, float(schedule.lr @ schedule.lengths), 1)
    return _continuum_loss(schedule, model, modes)


def noether_schedule(model: Model, steps: int, lr_max: float | None = None) -> Schedule:
    """The minimiser of the continuum loss at the model's own N.

    By Noether's theorem η²·A(χ) is constant wherever η is below the cap.

    Args:
        model: The learning problem.
        steps: T, the number of updates.
        lr_max: The cap on the rate. The default is 1/λ₁.
    """
    from scipy.optimize import minimize_scalar

    steps = check_count("steps", steps, at_most=MAX_STEPS)
    unit = 1 / check_type("model", model, Model).spectrum.top_eigenvalue
    cap = unit if lr_max is None else check_number("lr_max", lr_max, above=0)
    modes = compress(model.spectrum, cap * steps, 1)
    chi, root = noise_weight(modes, cap * steps, points=2000)

    def build(log_final_rate: float, fine: bool) -> Schedule:
        lengths = stairs(steps, fine=fine)
        remaining = steps - 0.5 - midpoints(lengths)
        lr = _conserving_rates(chi, root, math.exp(log_final_rate), cap, remaining)
        return Schedule(lr, lengths=lengths)

    def loss(log_final_rate: float) -> float:
        return _continuum_loss(build(log_final_rate, steps <= _SEARCHED_STEPWISE), model, modes)

    scan = math.log(cap) - np.linspace(0, math.log(cap / unit * steps + 1) + 10, 30)
    middle = min(scan, key=loss)
    bounds = middle + scan[1] - scan[0], middle + scan[0] - scan[1]
    return build(minimize_scalar(loss, bounds=bounds, method="bounded").x, steps <= MAX_ROWS)


def matched_batches(schedule: ScheduleLike, model: Model, samples: int) -> Schedule:
    """`schedule` with whole batches m ∝ η √A(χ) that sum to `samples`.

    In the continuum, all rate schedules with the same χ(0) then reach the same loss.

    Args:
        schedule: A `Schedule`, a list or array with a rate for each step, or a schedule file.
        model: The learning problem.
        samples: The budget.
    """
    schedule, model = as_schedule(schedule), check_type("model", model, Model)
    check_count("steps", schedule.steps, at_most=MAX_ROWS)
    samples = check_count("samples", samples, at_least=schedule.steps, at_most=MAX_BATCH)
    reach = check_number("the sum of the rates", float(schedule.lr.sum()), above=0)
    chi, root = noise_weight(compress(model.spectrum, reach, 1), reach, points=2000)
    later = schedule.lr[::-1].cumsum()[::-1] - schedule.lr / 2
    return Schedule(schedule.lr, apportion(schedule.lr * np.interp(later, chi, root), samples))


def apportion(shares: Floats, total: int) -> Floats:
    """Whole numbers of at least 1, in proportion to `shares`, that sum to `total`."""
    wanted = shares * (total / shares.sum())
    surplus = np.maximum(wanted - 1, 0).cumsum()
    running = np.round(surplus / max(surplus[-1], 1e-300) * (total - len(shares)))
    return 1 + np.diff(running, prepend=0)


def noise_weight(modes: Modes, reach: float, points: int = 200) -> tuple[Floats, Floats]:
    """A grid of χ up to `reach` with this many `points`, and √(A(χ)/A(0)) of `modes` on it."""
    least = min(0.01 / modes.eigenvalue.max(), reach / 100)
    chi = np.append(0, np.geomspace(least, reach, points))
    weight = np.exp(-np.minimum(2 * np.outer(chi, modes.eigenvalue), 200)) @ modes.gain
    return chi, np.sqrt(weight / weight[0])


def _conserving_rates(
    chi: Floats, root: Floats, final_rate: float, cap: float, remaining: Floats
) -> Floats:
    """η = min(cap, final_rate/root(χ)), at these numbers of steps before the end."""
    rate = np.minimum(cap, final_rate / root)
    time = np.append(0, np.cumsum(np.diff(chi) * 2 / (rate[1:] + rate[:-1])))
    return np.interp(remaining, time, rate)


def _continuum_loss(schedule: Schedule, model: Model, modes: Modes) -> float:
    progress = schedule.lr * schedule.lengths
    later = np.append(progress[:0:-1].cumsum()[::-1], 0)
    injected = schedule.lr / (model.batch if schedule.batch is None else schedule.batch)
    variance = 0.0
    for lam, gain in zip(modes.eigenvalue, modes.gain, strict=True):
        if lam * gain > 0:  # Each row's integral is done exactly.
            surviving = np.exp(-2 * lam * later) * -np.expm1(-2 * lam * progress)
            variance += gain / (2 * lam) * (injected @ surviving)
    bias = modes.start @ np.exp(-2 * modes.eigenvalue * progress.sum())
    return float(bias + model.noise_floor * variance)
