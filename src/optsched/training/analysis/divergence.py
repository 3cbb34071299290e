"""Tell a run that broke from one that was merely slow."""

import numpy as np

from optsched.schedules.schedule import Floats

# A slow run's loss wanders about where it began. It must rise by this share to have broken.
_RISE = 0.05
# A net whose units have all died gives the loss of a uniform guess, to this share.
_DEAD_WITHIN = 1e-3
_LAST_BATCHES = 10


def has_diverged(first: float, last: float, batch_losses: Floats, chance: float) -> bool:
    """Whether a run blew up, ended clearly worse than it began, or died.

    Args:
        first: The held-out loss before training. Random weights start above `chance`.
        last: The held-out loss at the end, or NaN if the run stopped early.
        batch_losses: The loss of each training batch.
        chance: The loss of a uniform guess.
    """
    if not np.isfinite(last):
        return True
    ending = batch_losses[-_LAST_BATCHES:]
    # A net that overfits is worse on held-out data alone.
    if min(last, ending.mean()) > (1 + _RISE) * max(first, chance):
        return True
    # A slow net passes through `chance` too, but only on average: its batches' losses differ.
    # One whose readout starts at zero has them all at `chance`, but has never been away.
    dead = _DEAD_WITHIN * chance
    at_chance = abs(last - chance) < dead and np.median(np.abs(ending - chance)) < dead
    return bool(at_chance and np.abs(batch_losses - chance).max() > _RISE * chance)
