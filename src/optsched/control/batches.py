"""Rates and batches together, under a budget of samples.

Batches are relaxed to real numbers here. `rounding` then makes them whole.
"""

import numpy as np

from optsched.asymptotics.continuum import noise_weight
from optsched.control import lbfgs
from optsched.control.candidate import Candidate, best, unfinished_unless
from optsched.control.problem import Problem
from optsched.control.rates import solve_rates
from optsched.control.refinement import refine_blocks, refine_spectrum
from optsched.control.rounding import BISECTIONS, make_whole
from optsched.control.stability import (
    SOFT,
    WALL_STEP,
    backed_off,
    rate_curvature,
    safe_rise,
    stiffness,
)
from optsched.control.starts import rate_guesses, regrid
from optsched.control.tolerances import JOINT_STEPWISE_UP_TO, STEPWISE_DESCENT
from optsched.model.dynamics import Controls, Dynamics
from optsched.schedules.schedule import Counts, Floats

# The ramp's blocks start at this share of the remaining steps, and are refined from there.
_RAMP_BLOCK_RATIO = 0.08
# The number of constant rates that are tried under the ramp.
_RAMP_RATES = 24
# Rates and batches can be traded for each other at almost no loss. A search would crawl along
# that valley, so it stops sooner than one over rates alone: at this share of the gap aimed for
# on blocks, and at this tolerance with a control for each step.
_BLOCK_DESCENT_SHARE, _STEPWISE_DESCENT = 4e-3, 10 * STEPWISE_DESCENT
# Choosing between the starts needs only a search that is this much looser again.
_SCOUTING_SLACK = 100
# The budget is held by an augmented Lagrangian. Its penalty on the relative miss starts at this
# multiple of the price of samples, and doubles each round until the miss can be scaled away.
_PENALTY, _PENALTY_ROUNDS, _BUDGET_MISS = 10.0, 12, 1e-3
# The price to start from if the loss gives none.
_FALLBACK_PRICE = 1e-3
# The least batch in a shape, relative to the largest. It keeps the bisection's range finite.
_LEAST_SHAPE = 1e-30


def solve_batches(problem: Problem) -> Candidate:
    """The best rates and whole batches for `problem`."""
    if problem.samples in (problem.steps, problem.steps * problem.batch_max):
        return solve_rates(problem)  # The limits leave the batches no choice.
    dynamics = problem.dynamics(0)
    lengths = problem.grid(_RAMP_BLOCK_RATIO, JOINT_STEPWISE_UP_TO)
    even = rate_guesses(problem, dynamics)[0]
    if problem.steps <= JOINT_STEPWISE_UP_TO:
        even = regrid(even, lengths)
    guesses = even, _ramp_guess(problem, dynamics, lengths)
    scouted = best(*(_relax(problem, dynamics, guess, _SCOUTING_SLACK) for guess in guesses))
    relaxed = _relax(problem, dynamics, scouted.controls).after(scouted)
    relaxed, dynamics = refine_spectrum(problem, dynamics, relaxed, _relax)
    relaxed = refine_blocks(problem, dynamics, relaxed, _relax, free_batch=True)
    return make_whole(problem, dynamics, relaxed)


def improve_batches(problem: Problem, start: Controls) -> Candidate:
    """The best rates and whole batches for `problem` near a stepwise `start`."""
    dynamics = problem.dynamics(0)
    relaxed, dynamics = refine_spectrum(problem, dynamics, _relax(problem, dynamics, start), _relax)
    return make_whole(problem, dynamics, relaxed)


def _ramp_guess(problem: Problem, dynamics: Dynamics, lengths: Counts) -> Controls:
    """The paper's ramp: a constant rate, and m ∝ √A(χ)."""
    chi, root = noise_weight(dynamics.modes, problem.cap * problem.steps)
    remaining = problem.steps - np.cumsum(lengths)
    guesses = []
    for rate in min(problem.cap, problem.unit) * np.geomspace(1, 0.1 / problem.steps, _RAMP_RATES):
        batch = _fill(problem, np.interp(rate * remaining, chi, root), lengths)
        guesses.append(Controls(np.full(len(lengths), rate), 1 / batch, lengths))
    return min(guesses, key=dynamics.loss)


def _fill(problem: Problem, shape: Floats, lengths: Counts) -> Floats:
    """Real batches in proportion to `shape`, within their bounds, that sum to the budget."""
    shape = np.maximum(shape / shape.max(), _LEAST_SHAPE)
    low, high = 1.0, problem.batch_max / shape.min()
    for _ in range(BISECTIONS):
        middle = (low * high) ** 0.5
        batch = np.minimum(np.maximum(middle * shape, 1), problem.batch_max)
        low, high = (low, middle) if batch @ lengths > problem.samples else (middle, high)
    return batch


def _relax(problem: Problem, dynamics: Dynamics, controls: Controls, slack: float = 1) -> Candidate:
    """The best rates and real batches near `controls`. The variables are all η, then all m."""
    lengths, rows = controls.lengths, len(controls.lengths)
    share, constraints = lengths / problem.samples, problem.constraints

    def imposed(lr: Floats) -> Floats:
        return constraints.impose({"lr": lr})["lr"] if constraints else lr

    def on_budget(lr: Floats, batch: Floats) -> Controls:
        return backed_off(
            dynamics, Controls(imposed(lr), 1 / _fill(problem, batch, lengths), lengths)
        )

    controls = on_budget(controls.lr, 1 / controls.inverse_batch)
    price = float(dynamics.sgd_derivatives(controls).by_inverse_batch @ controls.inverse_batch)
    price = price if 0 < price < np.inf else _FALLBACK_PRICE
    penalty = _PENALTY * price

    def objective(x: Floats) -> lbfgs.Point:
        free, batch = {"lr": x[:rows]}, x[rows:]
        trial = Controls(imposed(x[:rows]), 1 / batch, lengths)
        slopes = dynamics.sgd_derivatives(trial)
        if slopes.log_loss == np.inf:
            return lbfgs.Point(np.inf, x, x)
        stiff, miss = stiffness(dynamics.modes, trial), float(share @ batch) - 1
        saving = slopes.by_inverse_batch / batch**2
        by_batch = (price + penalty * miss) * share - saving
        batch_curvature = (saving + abs(price) * share) * (1 + 2 * stiff) / batch
        safe_fall = -WALL_STEP * batch / np.maximum(stiff, SOFT)
        by_lr, lr_curvature = slopes.by_lr, rate_curvature(trial, slopes, stiff)
        if constraints:
            by_lr = constraints.pull_back(free, {"lr": by_lr})["lr"]
            lr_curvature = constraints.pull_back(free, {"lr": lr_curvature}, 2)["lr"]
        return lbfgs.Point(
            slopes.log_loss + miss * (price + penalty * miss / 2),
            np.concatenate([by_lr, by_batch]),
            np.concatenate([lr_curvature, batch_curvature]),
            np.concatenate([safe_rise(trial, stiff), safe_fall]),
        )

    x = np.concatenate([controls.lr, 1 / controls.inverse_batch])
    low, high = (
        np.repeat([0.0, 1.0], rows),
        np.repeat([problem.cap, float(problem.batch_max)], rows),
    )
    high[:rows] = problem.ceiling("lr")
    tolerance = _STEPWISE_DESCENT if controls.stepwise else problem.tolerance * _BLOCK_DESCENT_SHARE
    iterations = 0
    for _ in range(_PENALTY_ROUNDS):
        minimum = lbfgs.minimize(objective, x, low, high, slack * tolerance)
        x, iterations = minimum.x, iterations + minimum.iterations
        miss = float(share @ x[rows:]) - 1
        if abs(miss) < _BUDGET_MISS:
            break
        price, penalty = price + penalty * miss, 2 * penalty
    controls = on_budget(x[:rows], x[rows:])
    doubts = unfinished_unless(minimum.converged and abs(miss) < _BUDGET_MISS)
    return Candidate(controls, dynamics.log_loss(controls), "relaxed batches", iterations, doubts)
