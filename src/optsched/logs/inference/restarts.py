"""Tell apart the runs that were written into one file, one after another."""

from itertools import pairwise

import numpy as np

from optsched.logs import names
from optsched.logs.apply.ordering import is_shuffled
from optsched.logs.reading import NEW_RUN, RESUME
from optsched.logs.source import Track
from optsched.schedules.schedule import Counts

_FEWEST_IN_A_RUN = 5
Tracks = dict[str, Track]


def stages(tracks: Tracks) -> list[Tracks]:
    """A later script may print to the same file, with losses by other names and steps afresh."""
    lead = next(iter(tracks.values()))
    later = [
        name
        for name, track in tracks.items()
        if len(lead) and len(track) > 1 and track.rows[0] > lead.rows[-1]
        if names.is_loss(name) and track.steps[0] < min(track.steps[-1], lead.steps[-1])
    ]
    trained = [name for name in later if not names.is_held_out(name)]
    if not trained:
        return [tracks]
    cut = min(tracks[name].rows[0] for name in later)
    before = {name: track.where(track.rows < cut) for name, track in tracks.items()}
    after = {name: tracks[name].where(tracks[name].rows >= cut) for name in (trained[0], *tracks)}
    return [before, after]


def attempts(tracks: Tracks, restarts: str | None) -> list[Tracks]:
    """A run for each time that the count starts afresh, unless that is a resume."""
    lead = next(iter(tracks.values()))
    starts = [] if restarts == RESUME else _fresh_starts(lead, is_always=restarts == NEW_RUN)
    parts: list[Tracks] = [{} for _ in range(len(starts) + 1)]
    for name, track in tracks.items():
        # An evaluation at step 0 comes before its run's first training loss.
        backs = _returns(track.steps)
        cuts = (
            backs if len(backs) == len(starts) else np.searchsorted(track.rows, lead.rows[starts])
        )
        for part, (start, stop) in zip(parts, pairwise([0, *cuts, len(track)]), strict=True):
            if stop > start:
                part[name] = track.where(slice(start, stop))
    return parts


def _returns(steps: Counts) -> Counts:
    """Where the count goes back to its start. One script counts from 0, and the next from 1."""
    return 1 + np.flatnonzero((np.diff(steps) < 0) & (steps[1:] <= np.maximum(steps[:1], 1)))


def _fresh_starts(lead: Track, *, is_always: bool) -> list[int]:
    """A short attempt before a longer one is a false start, which the longer one replaces."""
    steps, values = lead.steps, lead.values
    backs = 1 + np.flatnonzero(np.diff(steps) < 0)
    if not len(backs) or is_shuffled(steps, backs):
        return []
    edges, starts = [0, *_returns(steps).tolist(), len(steps)], []
    for start, middle, stop in zip(edges, edges[1:], edges[2:], strict=False):
        old, new = slice(start, middle), slice(middle, stop)
        _, here, there = np.intersect1d(steps[old], steps[new], return_indices=True)
        differs = not np.array_equal(values[old][here], values[new][there], equal_nan=True)
        if is_always or (differs and middle - start >= max(_FEWEST_IN_A_RUN, (stop - middle) / 2)):
            starts.append(middle)
    return starts
