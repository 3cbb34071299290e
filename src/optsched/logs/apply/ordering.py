"""Put a column in order of step, telling a resume from a repeat."""

from collections import Counter
from itertools import pairwise

import numpy as np

from optsched.logs.log import Curve
from optsched.logs.source import Mask
from optsched.schedules.schedule import Counts, Floats

# With more steps back than this, the rows are merely in another order.
_MOST_RESUMES = 1000
_NOTES = {
    "replaced": "repeats steps, as after a resume; later rows replace {:,} earlier",
    "identical": "has {:,} values that are written twice; each is used once",
    "rival": "repeats steps with other values, as several ranks or micro-batches would; "
    "the last at each step is used, and {:,} are left out",
    "unsorted": "has rows out of order; they are sorted by step",
}


def ordered(name: str, steps: Counts, values: Floats) -> tuple[Curve, Counter[str]]:
    """The curve, with one value a step, and a tally of what that took."""
    tally: Counter[str] = Counter()
    change = np.diff(steps)
    if (change > 0).all():
        return Curve(name, steps, values), tally
    alive = _survivors(steps, values)
    tally["replaced"] = int((~alive & ~np.isnan(values)).sum())
    steps, values = steps[alive], values[alive]
    tally["unsorted"] = int((np.diff(steps) < 0).any() and not (change <= 0).all())
    # Among rows with one step the last wins, but a number wins over NaN.
    order = np.lexsort((~np.isnan(values), steps))
    steps, values = steps[order], values[order]
    last = np.diff(steps, append=steps[-1] + 1) > 0
    curve = Curve(name, steps[last], values[last])
    lost = ~last & ~np.isnan(values)
    same = values[lost] == curve.values[np.searchsorted(curve.steps, steps[lost])]
    tally["identical"], tally["rival"] = int(same.sum()), int((~same).sum())
    return curve, tally


def describe(run: str, tally: Counter[str]) -> list[str]:
    return [f"{run} {text.format(tally[kind])}." for kind, text in _NOTES.items() if tally[kind]]


def is_shuffled(steps: Counts, backs: Counts) -> bool:
    """Whether the steps go back too often for resumes. Short false starts can be frequent."""
    are_restarts = (steps[backs] == steps[0]).all()
    return len(backs) > (_MOST_RESUMES if are_restarts else min(len(steps) / 5, _MOST_RESUMES))


def _survivors(steps: Counts, values: Floats) -> Mask:
    """When a run goes back and logs other values, what it had logged from there on is void.

    Rows that fill a gap, or that repeat earlier ones exactly, void nothing.
    """
    alive = np.ones(len(steps), dtype=bool)
    backs = 1 + np.flatnonzero(np.diff(steps) < 0)
    if is_shuffled(steps, backs):
        return alive
    stretches: list[tuple[int, int]] = []
    for start, stop in pairwise([0, *backs.tolist(), len(steps)]):
        new, first, last = slice(start, stop), steps[start], steps[stop - 1]
        met = [slice(a, b) for a, b in stretches if steps[a] <= last and steps[b - 1] >= first]
        if stop - start > 1 and any(_contradicts(steps, values, old, new) for old in met):
            cuts = [(a, a + int(np.searchsorted(steps[a:b], first)), b) for a, b in stretches]
            for _, cut, end in cuts:
                alive[cut:end] = False
            stretches = [(begin, cut) for begin, cut, _ in cuts if cut > begin]
        stretches.append((start, stop))
    return alive


def _contradicts(steps: Counts, values: Floats, old: slice, new: slice) -> bool:
    low, high = np.searchsorted(steps[old], [steps[new][0], steps[new][-1] + 1])
    at, was = steps[old][low:high], values[old][low:high]
    index = np.searchsorted(steps[new], at, side="right") - 1
    return not np.array_equal(steps[new][index], at) or not np.array_equal(
        values[new][index], was, equal_nan=True
    )
