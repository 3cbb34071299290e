"""Solve again on more modes, or on more blocks, until little is left to gain."""

from collections.abc import Callable

import numpy as np

from optsched.control.candidate import Candidate, Cause, Doubt
from optsched.control.problem import Problem
from optsched.control.stability import rate_curvature, stiffness
from optsched.control.tolerances import SPECTRUM_ERROR
from optsched.model.dynamics import Controls, Dynamics
from optsched.model.modes import FINEST_LEVEL
from optsched.model.precision import TRICKLE
from optsched.schedules.schedule import Counts, Floats

# A search from a start: the best schedule nearby, on the same blocks.
Improve = Callable[[Problem, Dynamics, Controls], Candidate]

# A staircase's excess falls fourfold with each halving, so all halvings together gain 4/3 of the
# first. The rest of this factor is a margin, as the first is itself an estimate.
_GAP_PER_HALVING = 2.0
# A round aims this far below the tolerance, so that one round is usually enough.
_AIM_SHARE = 0.5
# The estimate holds for small changes only, so a round cuts no block into more parts than this.
_MOST_PARTS = 6
# Past any of these, a gap is reported instead of being chased. Work is iterations × blocks.
_MOST_ROUNDS, _MOST_BLOCKS, _MOST_WORK = 12, 20_000, 600_000
_MOST_HALVED_BLOCKS = 1500


def refine_spectrum(
    problem: Problem, dynamics: Dynamics, found: Candidate, improve: Improve
) -> tuple[Candidate, Dynamics]:
    """Solve again on more modes for as long as they change the answer's loss.

    Args:
        problem: What is being solved.
        dynamics: The coarsest level, on which `found` was solved.
        found: The answer so far.
        improve: The search to repeat.

    Returns:
        The answer, and the dynamics that it was last solved on.
    """
    for level in range(1, FINEST_LEVEL + 1):
        finer = problem.dynamics(level)
        if abs(finer.log_loss(found.controls) - found.log_loss) < SPECTRUM_ERROR:
            break
        found, dynamics = improve(problem, finer, found.controls).after(found), finer
    return found, dynamics


def refine_blocks(
    problem: Problem,
    dynamics: Dynamics,
    found: Candidate,
    improve: Improve,
    *,
    free_batch: bool = False,
) -> Candidate:
    """Cut the blocks that have most to gain, until the gap is within the problem's tolerance.

    Args:
        problem: What is being solved.
        dynamics: What `found` was solved on.
        found: The answer so far.
        improve: The search to repeat.
        free_batch: Whether that search moves the batches too.
    """
    rounds = work = 0
    while not found.controls.stepwise:
        gaps = block_gaps(problem, dynamics, found.controls, free_batch=free_batch)
        spent = rounds == _MOST_ROUNDS or work > _MOST_WORK or len(gaps) > _MOST_BLOCKS
        if gaps.sum() <= problem.tolerance or spent:
            return found.doubting(Doubt(Cause.BLOCKS, float(gaps.sum())))
        # Cut into p parts, a block keeps gap/p². The fewest parts in all have p ∝ gap^(1/3).
        roots = np.cbrt(gaps)
        parts = np.ceil(roots * np.sqrt(roots.sum() / (_AIM_SHARE * problem.tolerance)))
        finer = improve(problem, dynamics, _cut(found.controls, parts.clip(1, _MOST_PARTS))[0])
        rounds, work = rounds + 1, work + finer.iterations * len(finer.controls.lr)
        found = finer.after(found)
    return found


def refine_by_halving(
    problem: Problem, dynamics: Dynamics, found: Candidate, improve: Improve
) -> Candidate:
    """Halve every block until that gains little. The last gain bounds what is left.

    This takes the arguments of `refine_blocks`, and needs no curvature.
    """
    while not found.controls.stepwise:
        halves, _ = _cut(found.controls, np.full(len(found.controls.lr), 2))
        before, found = dynamics.log_loss(halves), improve(problem, dynamics, halves).after(found)
        gap = (_GAP_PER_HALVING - 1) * max(before - found.log_loss, 0)
        spent = 2 * len(halves.lr) > _MOST_HALVED_BLOCKS
        if not found.controls.stepwise and (gap <= problem.tolerance or spent):
            return found.doubting(Doubt(Cause.BLOCKS, min(gap, 1.0)))
    return found


def block_gaps(
    problem: Problem, dynamics: Dynamics, controls: Controls, *, free_batch: bool = False
) -> Floats:
    """For each block, what a control for each of its steps would gain in the log loss.

    It is estimated from one Newton step on each half of the block.

    Args:
        problem: What is being solved.
        dynamics: The recursions.
        controls: A schedule that is optimal on its own blocks.
        free_batch: Whether to count what moving samples between the halves would gain.
    """
    halves, parent = _cut(controls, np.full(len(controls.lr), 2))
    slopes = dynamics.sgd_derivatives(halves)
    if slopes.log_loss == np.inf:  # The blocks hid a blow-up, so any of them may be far off.
        return np.full(len(controls.lr), 1 / len(controls.lr))
    stiff = stiffness(dynamics.modes, halves)
    curvature = np.maximum(rate_curvature(halves, slopes, stiff), TRICKLE)
    move = np.clip(-slopes.by_lr / curvature, -halves.lr, problem.cap - halves.lr)
    gains = -move * (slopes.by_lr + curvature * move / 2)
    if free_batch:
        batch = 1 / halves.inverse_batch
        saving = np.maximum(slopes.by_inverse_batch / batch**2, TRICKLE)
        # At the optimum, a sample saves as much in one half of a block as in the other.
        price = np.bincount(parent, saving) / controls.lengths
        slope, curvature = price[parent] * halves.lengths - saving, 2 * saving / batch
        inside = (batch > 1) & (batch < problem.batch_max)
        gains += inside * slope**2 / (2 * curvature * (1 + stiff))
    return _GAP_PER_HALVING * np.bincount(parent, np.maximum(gains, 0)) * (controls.lengths > 1)


def _cut(controls: Controls, parts: Floats | Counts) -> tuple[Controls, Counts]:
    """The same schedule with each block in equal parts, and the block that each part is from."""
    count = np.minimum(parts, controls.lengths).astype(np.int64)
    parent = np.repeat(np.arange(len(count)), count)
    place = np.arange(len(parent)) - (count.cumsum() - count)[parent]
    return controls.take(parent, (controls.lengths[parent] + place) // count[parent]), parent
