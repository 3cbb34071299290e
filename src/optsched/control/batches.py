"""Rates and batches together, under a budget of samples.

Batches are first relaxed to real numbers, then rounded to whole ones that sum to the budget,
and the rates are solved again for those.
"""

from functools import partial

import numpy as np

from optsched.asymptotics.continuum import noise_weight
from optsched.control import lbfgs
from optsched.control.problem import Problem
from optsched.control.rates import (
    BLOCK_RATIOS,
    improve_rates,
    refine_blocks,
    refine_spectrum,
    solve_rates,
)
from optsched.control.solution import Candidate, best
from optsched.control.stability import backed_off, rate_terms, stiffness
from optsched.control.starts import rate_guesses
from optsched.model.dynamics import Controls, Dynamics
from optsched.schedules.schedule import Counts, Floats

_STEPWISE_UP_TO = 5000
# Weight of the augmented Lagrangian's penalty on the relative miss of the budget.
_PENALTY = 10.0


def solve_batches(problem: Problem) -> Candidate:
    if problem.samples in (problem.steps, problem.steps * problem.batch_max):
        return solve_rates(problem)
    dynamics = problem.dynamics(0)
    lengths = problem.grid(BLOCK_RATIOS[0], _STEPWISE_UP_TO)
    guesses = [rate_guesses(problem, dynamics, lengths)[0], _ramp_guess(problem, dynamics, lengths)]
    scouted = best(*(_relax(problem, dynamics, guess, slack=100) for guess in guesses))
    relaxed = _relax(problem, dynamics, scouted.controls)
    relaxed, dynamics = refine_spectrum(problem, dynamics, relaxed, _relax)
    relaxed = refine_blocks(problem, dynamics, relaxed, _relax)
    return make_whole(problem, dynamics, relaxed)


def make_whole(problem: Problem, dynamics: Dynamics, relaxed: Candidate) -> Candidate:
    """The best of a few roundings, each with its rates solved again."""
    finish = partial(improve_rates, problem, dynamics)
    # A small batch is often just large enough for stability, so try rounding it up as well.
    real = 1 / relaxed.controls.inverse_batch
    mean = problem.samples // problem.steps
    early = int(real[np.searchsorted(relaxed.controls.lengths.cumsum(), problem.steps / 10)])
    floors = {min(max(least, 1), mean) for least in (int(real.min()), early, early + 1)}
    found = best(*(finish(_round(problem, dynamics, relaxed.controls, least)) for least in floors))
    if found.value > relaxed.value + 1e-4:
        rivals = [finish(_round(problem, dynamics, found.controls, min(floors)))]
        rivals.append(finish(_round(problem, dynamics, relaxed.controls, mean)))
        found = best(found, *rivals)
    if found.value > relaxed.value + 1e-3 and relaxed.controls.stepwise:
        # Alternating between neighbouring sizes is less tidy, but follows the real ones closely.
        batch = np.diff(np.floor(np.cumsum(real) + 0.5), prepend=0)
        if batch.sum() == problem.samples and 1 <= batch.min() <= batch.max() <= problem.batch_max:
            found = best(found, finish(relaxed.controls._replace(inverse_batch=1 / batch)))
    # Real batches bound what whole ones can reach.
    gap = (relaxed.gap or 0.0) + max(found.value - relaxed.value, 0.0)
    converged = found.converged and relaxed.converged
    iterations = found.iterations + relaxed.iterations
    return found._replace(gap=gap, converged=converged, iterations=iterations)


def _round(problem: Problem, dynamics: Dynamics, controls: Controls, least: int) -> Controls:
    """Whole batches from `least` up that sum to the budget, best for the loss linearised in 1/m."""
    lengths = controls.lengths
    sensitivity = np.maximum(dynamics.log_derivatives(controls)[1][2] / lengths, 1e-200)
    # Raising a batch from m to m + 1 gains sensitivity/(m (m + 1)); take all gains above a price.
    low, high = np.log(sensitivity.min()) - 80, np.log(sensitivity.max()) + 1

    def batches(log_price: float) -> Floats:
        wanted = np.sqrt(np.exp(np.minimum(np.log(sensitivity) - log_price, 100)) + 0.25) - 0.5
        return np.clip(np.ceil(wanted), least, problem.batch_max)

    for _ in range(70):
        middle = (low + high) / 2
        low, high = (middle, high) if batches(middle) @ lengths > problem.samples else (low, middle)
    batch, lr = batches(high).astype(np.int64), controls.lr
    while spare := problem.samples - int(batch @ lengths):
        gain = np.where(batch < problem.batch_max, sensitivity / (batch * (batch + 1.0)), -1)
        order = np.argsort(-gain, kind="stable")[: np.count_nonzero(gain >= 0)]
        raised = order[np.cumsum(lengths[order]) <= spare]
        batch[raised] += 1
        if len(raised) == 0:  # The best block is too long for what is left, so halve it.
            copies = 1 + (np.arange(len(lengths)) == order[0])
            lengths = (lengths // copies).repeat(copies)
            batch, lr = batch.repeat(copies), lr.repeat(copies)
            sensitivity = sensitivity.repeat(copies)
    return Controls(lr, 1 / batch, lengths)


def _fill(problem: Problem, shape: Floats, lengths: Counts) -> Floats:
    """Real batches in proportion to `shape`, within their bounds, that sum to the budget."""
    shape = np.maximum(shape / shape.max(), 1e-30)
    low, high = 1.0, problem.batch_max / shape.min()
    for _ in range(60):
        middle = (low * high) ** 0.5
        batch = np.clip(middle * shape, 1, problem.batch_max)
        low, high = (low, middle) if batch @ lengths > problem.samples else (middle, high)
    return batch


def _ramp_guess(problem: Problem, dynamics: Dynamics, lengths: Counts) -> Controls:
    """The paper's ramp: a constant rate, and m ∝ √A(χ)."""
    chi, root = noise_weight(dynamics.modes, problem.cap * problem.steps)
    remaining = problem.steps - np.cumsum(lengths)
    guesses = []
    for rate in min(problem.cap, problem.unit) * np.geomspace(1, 0.1 / problem.steps, 24):
        batch = _fill(problem, np.interp(rate * remaining, chi, root), lengths)
        guesses.append(Controls(np.full(len(lengths), rate), 1 / batch, lengths))
    return min(guesses, key=dynamics.loss)


def _relax(problem: Problem, dynamics: Dynamics, controls: Controls, slack: float = 1) -> Candidate:
    lengths, rows = controls.lengths, len(controls.lengths)
    share = lengths / problem.samples
    batch = _fill(problem, 1 / controls.inverse_batch, lengths)
    controls = backed_off(dynamics, controls._replace(inverse_batch=1 / batch))
    price = float(dynamics.log_derivatives(controls)[1][2] @ controls.inverse_batch)
    price = price if 0 < price < np.inf else 1e-3
    penalty = _PENALTY * price

    def objective(x: Floats) -> tuple[float, Floats, Floats, Floats | None]:
        lr, batch = x[:rows], x[rows:]
        trial = Controls(lr, 1 / batch, lengths)
        value, by = dynamics.log_derivatives(trial)
        if value == np.inf:
            return value, x, x, None
        stiff = stiffness(dynamics.modes, trial)
        miss = float(share @ batch) - 1
        saving = by[2] / batch**2
        gradient = np.concatenate([by[0], (price + penalty * miss) * share - saving])
        by_batch = (saving + abs(price) * share) * (1 + 2 * stiff) / batch
        by_lr, rise = rate_terms(trial, by, stiff)
        curvature = np.concatenate([by_lr, by_batch])
        room = np.concatenate([rise, -0.4 * batch / np.maximum(stiff, 0.5)])
        return value + miss * (price + penalty * miss / 2), gradient, curvature, room

    x = np.concatenate([controls.lr, batch])
    low, high = np.repeat([0.0, 1.0], rows), np.repeat([problem.cap, problem.batch_max], rows)
    tolerance = slack * (1e-8 if controls.stepwise else problem.tolerance * 4e-3)
    iterations = 0
    for _ in range(12):
        x, _, converged, used = lbfgs.minimize(objective, x, low, high, tolerance)
        iterations += used
        miss = float(share @ x[rows:]) - 1
        if on_budget := abs(miss) < 1e-3:
            break
        price += penalty * miss
        penalty *= 2
    controls = Controls(x[:rows], 1 / _fill(problem, x[rows:], lengths), lengths)
    controls = backed_off(dynamics, controls)
    value = dynamics.log_derivatives(controls)[0]
    return Candidate(controls, value, converged and on_budget, iterations, "relaxed batches", 0.0)
