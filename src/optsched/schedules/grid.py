"""Cut a long run into blocks that are short near both ends, where things change fast."""

from functools import lru_cache

import numpy as np

from optsched.schedules.schedule import Counts, Floats

# An early step moves the final loss far less than a late one, so early blocks may be longer.
_START_COARSENING = 4
# A stair of a long family spans this share of the remaining steps.
_STAIR_RATIO = 0.002


@lru_cache(maxsize=64)
def block_lengths(steps: int, ratio: float) -> Counts:
    """Powers of two that sum to `steps`, each within `ratio` of the steps that remain.

    There are O(log(steps) / ratio) of them.
    """
    lengths = []
    done = 0
    while done < steps:
        limit = int(ratio * min(_START_COARSENING * done, steps - done))
        lengths.append(1 << max(limit.bit_length() - 1, 0))
        done += lengths[-1]
    return np.array(lengths, dtype=np.int64)


def in_powers_of_two(lengths: Counts) -> Counts:
    """Each of these `lengths` as a sum of powers of two, the largest first."""
    parts = lengths[:, None] & (1 << np.arange(int(lengths.max()).bit_length()))[::-1]
    return parts[parts > 0]


def stairs(steps: int, *, fine: bool) -> Counts:
    """Rows for a smooth curve over `steps`: one a step if `fine`, or else very short blocks."""
    return np.ones(steps, dtype=np.int64) if fine else block_lengths(steps, _STAIR_RATIO)


def midpoints(lengths: Counts) -> Floats:
    """The mean step index of each block of these `lengths`."""
    return np.cumsum(lengths) - (lengths + 1) / 2


def landmarks(count: int, about: int = 300) -> Counts:
    """At most `about` indices below `count`, for a curve: evenly spread, and dense at the ends."""
    ends = np.geomspace(1, count, about // 3)
    picks = np.concatenate([ends - 1, count - ends, np.linspace(0, count - 1, about // 3)])
    return np.unique(picks.round().astype(np.int64))
