"""Find a lasting rise in the gap between a run's log loss and its forecast.

The gap's level says little, as any forecast of a new model is off. Its change says much.
"""

from dataclasses import dataclass

import numpy as np

from optsched.forecast.runs.losses import jitter
from optsched.schedules.schedule import Floats

FEWEST_POINTS = 4
# The constants were chosen on the curves of benchmarks/status.py.
# A rise below this is not worth an alarm, however sure it is.
_LEAST_RISE = 0.008
_DEVIATIONS = 2.5
# A forecast is wrong by about this share of the fall that it expects between two steps.
_MISFIT = 0.12
# A few losses say little of their own noise, so it is taken to be at most this share of the loss.
_MOST_NOISE_OF_FEW, _FEW = 0.003, 12
# The level before a rise is taken over the steps from this share of its start.
_BASELINE = 0.7
# A rise that has fallen back to this share of its height is a spike that is healing.
_HEALED = 0.5


@dataclass(frozen=True)
class Drift:
    """A lasting rise.

    Attributes:
        since: The last step before it began.
        rise: Its height now, in the log of the loss.
    """

    since: int
    rise: float


def find_drift(steps: Floats, gaps: Floats, expected: Floats) -> Drift | None:
    """The drift, if any, in the `gaps` above the `expected` log losses at a few dozen `steps`."""
    noise = jitter(gaps) if len(gaps) >= _FEW else min(jitter(gaps), _MOST_NOISE_OF_FEW)
    recent = gaps[-2:]
    for last in range(1, len(gaps) - 2):
        before = gaps[min(np.searchsorted(steps, _BASELINE * steps[last]), last - 1) : last + 1]
        level, fall = np.median(before), abs(expected[last] - expected[-1])
        spread = np.sqrt(noise**2 * (0.5 + 1.5 / len(before)) + (_MISFIT * fall) ** 2)
        limit = max(_DEVIATIONS * spread, _LEAST_RISE)
        is_lasting = recent.min() - level > max(limit, _HEALED * (recent.max() - level)) / 2
        is_healing = gaps[-1] - level < _HEALED * (gaps[last:].max() - level)
        has_settled = gaps[-1] >= gaps[-3] > level + limit
        if recent.mean() - level > limit and is_lasting and (has_settled or not is_healing):
            first = last - len(before) + 1
            return _dated(steps[first:], np.minimum(gaps[first:], recent.max()))
    return None


def _dated(steps: Floats, gaps: Floats) -> Drift:
    """Fit a level, a ramp and another level, by least squares."""
    starts, ends = np.triu_indices(len(steps), 1)
    shapes = ((steps - steps[starts, None]) / (steps[ends] - steps[starts])[:, None]).clip(0, 1)
    shapes -= shapes.mean(axis=1, keepdims=True)
    explained = shapes @ gaps / np.linalg.norm(shapes, axis=1)
    best = int(np.argmax(explained))
    return Drift(int(steps[starts[best]]), float(explained[best] / np.linalg.norm(shapes[best])))
