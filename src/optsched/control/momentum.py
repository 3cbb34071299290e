"""Rates and momentum together, as smooth schedules.

The loss has many local minima, so several starts are scouted cheaply and the best is finished.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from optsched.control.candidate import Candidate, Cause, Doubt, best
from optsched.control.knots import KNOT_DESCENT, Knots, even_blocks, improve_knots
from optsched.control.problem import Problem
from optsched.control.rates import solve_rates
from optsched.control.starts import regrid
from optsched.control.tolerances import JOINT_STEPWISE_UP_TO, SPECTRUM_ERROR, TIE
from optsched.model.dynamics import Controls, Dynamics
from optsched.schedules.grid import midpoints


class _Stage(NamedTuple):
    """How finely a long run is searched. See `even_blocks`, `Dynamics` and `newton.minimize`."""

    block_width: float
    squarings: int
    tolerance: float


# The distance between knots, on the scale of `Knots`.
SPACING = 0.8
# Scouting only picks a basin. It averages the ringing away, or ripples would trap it.
_SCOUTING = _Stage(0.25, 3, 1e-3)
# Above 1/λ₁ minima differ by several percent, so polishing one further is no use.
_FINISHING_FREE = _Stage(0.13, 5, 1e-3)
# Under that cap the minimum is well defined. With less averaging than this, the search learns to
# hide the ringing between the nodes of the spectrum.
_FINISHING_CAPPED = _Stage(0.1, 5, 1e-5)
# What is returned for a long run is a staircase too fine to set the modes ringing.
_OUTPUT_BLOCK_WIDTH = 0.015
# A short run is scouted on its exact steps, with few knots to make up for their cost.
_SHORT_SPACING, _SHORT_BLOCK_RATIO, _SHORT_STEPWISE_UP_TO, _SHORT_DESCENT = 2.5, 0.1, 1250, 1e-4
# Momentum may take the rates far above SGD's. Scouting allows for a mean of this many 1/λ₁,
_SCOUT_MEAN_RATE = 100
# and finishing for their sum to grow by this factor.
_REACH_GROWTH = 2
# Finer spectra than this cost too much to search on.
_FINEST_SEARCH_LEVEL = 4
# A start remembers, as 1/β, this share of the steps that remain,
_MEMORY_OF_REMAINING = 1 / 5
# or of the whole run.
_MEMORY_OF_RUN = 1 / 8
# Above 1/λ₁ a long run does best with a few cycles: a burst of high rates and long memory, then
# a spell that damps the fast modes again. These starts swing log η and log β by this much.
_CYCLES, _RATE_SWING, _BETA_SWING, _CYCLE_RATE = (3, 4), 1.5, 2.0, 2.0


def solve_momentum(
    problem: Problem,
    spacing: float = SPACING,
    *,
    start: Controls | None = None,
    warm: Controls | None = None,
) -> Candidate:
    """The best smooth rates and momentum, which are never worse than SGD's.

    Args:
        problem: What is being solved.
        spacing: The distance between the final knots.
        start: Replaces the starts, as a check on this search.
        warm: Is finished without scouting, as a check on this search.
    """
    sgd = solve_rates(replace(problem, cap=min(problem.cap, problem.unit)))
    sgd = replace(sgd, controls=sgd.controls._replace(beta=np.ones_like(sgd.controls.lr)))
    finish = _finish_short if problem.steps <= JOINT_STEPWISE_UP_TO else _finish_long
    knots = Knots.spaced(problem.steps, spacing)
    if warm is not None:
        found = finish(problem, knots, warm)
    else:
        scouts = sorted(_scout(problem, sgd.controls, start), key=lambda each: each.log_loss)
        for scout in scouts:  # Averaging can hide a resonance, which only finishing reveals.
            found = finish(problem, knots, scout.controls).after(best(*scouts))
            if found.log_loss < np.inf:
                break
        if problem.cap > problem.unit and len(scouts) > 1:
            spread = scouts[1].log_loss - scouts[0].log_loss
            found = found.doubting(Doubt(Cause.MANY_MINIMA, spread if spread < np.inf else 0.0))
    if sgd.log_loss < found.log_loss - TIE:
        return sgd.after(found).doubting(Doubt(Cause.RESTRICTED))
    return found.after(sgd)


def improve_momentum(problem: Problem, start: Controls) -> Candidate:
    """The best smooth schedule for `problem` near a `start`, searched on every step."""
    return _finish_short(problem, Knots.spaced(problem.steps, SPACING), start)


def _scout(problem: Problem, sgd: Controls, start: Controls | None) -> list[Candidate]:
    reach = min(problem.cap, _SCOUT_MEAN_RATE * problem.unit) * problem.steps
    dynamics = problem.dynamics(0, reach)
    if problem.steps <= JOINT_STEPWISE_UP_TO:
        lengths = problem.grid(_SHORT_BLOCK_RATIO, _SHORT_STEPWISE_UP_TO)
        knots, tolerance = Knots.spaced(problem.steps, _SHORT_SPACING), _SHORT_DESCENT
        starts = _calm_starts(problem, regrid(sgd, lengths))
    else:
        lengths = even_blocks(problem.steps, _SCOUTING.block_width)
        knots, tolerance = Knots.spaced(problem.steps, SPACING), _SCOUTING.tolerance
        dynamics = replace(dynamics, squarings=_SCOUTING.squarings)
        starts = _calm_starts(problem, regrid(sgd, lengths))
        if problem.cap > problem.unit:
            starts = [starts[0], *_cyclic_starts(problem, regrid(sgd, lengths))]
    if start is not None:
        starts = [regrid(start, lengths)]
    return [improve_knots(problem, dynamics, knots, each, tolerance) for each in starts]


def _calm_starts(problem: Problem, sgd: Controls) -> list[Controls]:
    """SGD's rates with an ever shorter memory, a short one of √T steps, and a long one."""
    remaining = problem.steps - midpoints(sgd.lengths)
    memories = _MEMORY_OF_REMAINING * remaining, problem.steps**0.5, _MEMORY_OF_RUN * problem.steps
    ones = np.ones_like(remaining)
    return [sgd._replace(beta=ones / np.maximum(memory, 1)) for memory in memories]


def _cyclic_starts(problem: Problem, sgd: Controls) -> list[Controls]:
    share = (midpoints(sgd.lengths) + 0.5) / problem.steps
    memory = _MEMORY_OF_REMAINING * problem.steps * share * (1 - share)
    starts = []
    for cycles in _CYCLES:
        burst = -np.cos(2 * np.pi * cycles * share)
        lr = np.minimum(_CYCLE_RATE * sgd.lr * np.exp(_RATE_SWING * burst), problem.cap)
        beta = 1 / np.maximum(memory * np.exp(_BETA_SWING * burst), 1)
        starts.append(sgd._replace(lr=lr, beta=beta))
    return starts


def _finish_short(problem: Problem, knots: Knots, start: Controls) -> Candidate:
    """Search on every step, and on ever more modes.

    Ringing makes the loss oscillate in λ. A finer spectrum exposes a schedule that has only
    learnt to hide its noise between the nodes.
    """
    controls, iterations = regrid(start, problem.single_steps()), 0
    for level in range(1, _FINEST_SEARCH_LEVEL + 1):
        found = improve_knots(
            problem, _dynamics_for(problem, controls, level), knots, controls, KNOT_DESCENT
        )
        controls, iterations = found.controls, iterations + found.iterations
        finer = _dynamics_for(problem, controls, level + 1)
        if abs(finer.log_loss(controls) - found.log_loss) < SPECTRUM_ERROR:
            break
    return replace(found, iterations=iterations)


def _finish_long(problem: Problem, knots: Knots, start: Controls) -> Candidate:
    stage = _FINISHING_FREE if problem.cap > problem.unit else _FINISHING_CAPPED
    start = regrid(start, even_blocks(problem.steps, stage.block_width))
    dynamics = replace(_dynamics_for(problem, start, 1), squarings=stage.squarings)
    return finely_scored(problem, improve_knots(problem, dynamics, knots, start, stage.tolerance))


def finely_scored(problem: Problem, found: Candidate) -> Candidate:
    """What was `found` on blocks, as a fine staircase, scored without averaging on more modes."""
    fine = regrid(found.controls, even_blocks(problem.steps, _OUTPUT_BLOCK_WIDTH))
    exact = _dynamics_for(problem, fine, _FINEST_SEARCH_LEVEL - 1)
    scored = replace(found, controls=fine, log_loss=exact.log_loss(fine))
    return scored.doubting(Doubt(Cause.APPROXIMATE_LOSS, max(scored.log_loss - found.log_loss, 0)))


def _dynamics_for(problem: Problem, controls: Controls, level: int) -> Dynamics:
    return problem.dynamics(level, _REACH_GROWTH * controls.reach)
