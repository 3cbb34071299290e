"""Momentum with a second rate on the fresh gradient, as smooth schedules.

The second rate damps the fast modes, so a long memory needs no cycles of blow-up and reset. The
optimum is then smooth by itself, and a few knots come close to it.
"""

from dataclasses import replace

import numpy as np

from optsched.control.candidate import Candidate, Cause, Doubt
from optsched.control.knots import Knots, even_blocks, improve_knots
from optsched.control.momentum import finely_scored
from optsched.control.problem import Problem
from optsched.control.rates import solve_rates
from optsched.control.stability import momentum_feedback, stable_rate
from optsched.control.starts import regrid
from optsched.control.tolerances import NOTABLE_GAP, SPECTRUM_ERROR, TIE
from optsched.model.dynamics import Controls, Dynamics
from optsched.model.modes import FINEST_LEVEL
from optsched.schedules.grid import midpoints

# The distance between the final knots, on the scale of `Knots`. Scouting has half as many.
SPACING = 1.7
# Scouting stops at this gain in the log loss, and finishing at this many times the gap aimed for.
_SCOUTING_DESCENT, _DESCENT_PER_GAP = 1e-2, 3
_STEPWISE_UP_TO = 1500
# The widths of `even_blocks` for scouting and for finishing, and the squarings of `Dynamics`.
_SCOUTING_WIDTH, _WIDTH, _SQUARINGS = 0.3, 0.12, 5
# A start remembers this share of the steps so far.
_MEMORY = 1 / 8
# The shares of the loss that a start's momentum may feed back as noise.
_FEEDBACKS = (0.6, 0.2, 0.06, 0.02, 0.006)
# A search may take the sum of the rates this far above its start's.
_REACH_GROWTH = 4


def solve_two_rates(problem: Problem, spacing: float = SPACING) -> Candidate:
    """The best smooth schedule for `problem`, on knots this `spacing` apart. SGD's is no better."""
    plain = replace(problem, optimize="lr", cap=min(problem.cap, problem.unit))
    sgd = solve_rates(replace(plain, tolerance=NOTABLE_GAP), stepwise_up_to=0)
    short = problem.steps <= _STEPWISE_UP_TO

    def gridded(controls: Controls, width: float) -> Controls:
        return regrid(
            controls, problem.single_steps() if short else even_blocks(problem.steps, width)
        )

    def search(start: Controls, level: int, spacing: float, descent: float) -> Candidate:
        knots = Knots.spaced(problem.steps, spacing)
        return improve_knots(problem, _dynamics(problem, start, level), knots, start, descent)

    start = _guess(problem, gridded(sgd.controls, _SCOUTING_WIDTH))
    found = search(start, 0, 2 * spacing, _SCOUTING_DESCENT)
    found = replace(found, controls=gridded(found.controls, _WIDTH))
    for level in range(0 if short else 1, FINEST_LEVEL):
        found = search(found.controls, level, spacing, _DESCENT_PER_GAP * problem.tolerance).after(
            found
        )
        finer = _dynamics(problem, found.controls, level + 1)
        if not abs(finer.log_loss(found.controls) - found.log_loss) > SPECTRUM_ERROR:
            break
    found = found if short else finely_scored(problem, found)
    if sgd.log_loss < found.log_loss + NOTABLE_GAP:
        sgd = solve_rates(plain)
        if sgd.log_loss < found.log_loss - TIE:
            rates = sgd.controls.lr
            columns = {"lr": 0 * rates, "beta": np.ones_like(rates), "direct_lr": rates}
            sgd = replace(sgd, controls=sgd.controls.replacing(columns))
            return sgd.after(found).doubting(Doubt(Cause.RESTRICTED))
    return found


def _guess(problem: Problem, sgd: Controls) -> Controls:
    """A memory that grows with the run, and as much momentum as a share of the noise allows."""
    step, modes = midpoints(sgd.lengths), problem.dynamics(0, problem.steps**2 * problem.unit).modes
    beta, decay = 1 / (1 + _MEMORY * step), 1 - step / problem.steps
    steady = min(problem.cap, stable_rate(modes, 1 / problem.model.batch) / 2)
    guesses = []
    for direct_lr in (steady * np.sqrt(decay), 0.8 * sgd.lr):
        unit = sgd._replace(lr=np.ones_like(beta), beta=beta, direct_lr=direct_lr)
        most = decay * direct_lr / direct_lr.max() / momentum_feedback(modes, unit)
        guesses += [
            unit._replace(lr=np.minimum(share * most, problem.highest("lr")))
            for share in _FEEDBACKS
        ]
    return min(guesses, key=_dynamics(problem, guesses[0], 0).loss)


def _dynamics(problem: Problem, controls: Controls, level: int) -> Dynamics:
    return replace(problem.dynamics(level, _REACH_GROWTH * controls.reach), squarings=_SQUARINGS)
