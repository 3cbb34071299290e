"""A batch that doubles as the run goes on, and ends at the same loss in fewer steps."""

import itertools

import numpy as np

from optsched.forecast.plans.search import Predictor
from optsched.forecast.plans.space import Space
from optsched.forecast.results.whole_run import BatchRamp
from optsched.schedules import Schedule
from optsched.schedules.grid import midpoints, stairs
from optsched.schedules.schedule import MAX_ROWS

# The shares of the tokens after which the batch may first double.
_FIRST_DOUBLINGS = (0.03, 0.1, 0.25, 0.5, 0.7)
# A ramp must save this share of the steps, and may cost no more than this share of the loss.
_LEAST_SAVING, _SAME_LOSS = 0.05, 0.0003


def batch_ramp(space: Space, predictor: Predictor, steady: Schedule) -> BatchRamp | None:
    """The ramp that saves most of the steps of the plan `steady`, if any ends as low."""
    batch = int(predictor.batch)
    shapes: list[tuple[np.ndarray, float, float]] = []
    for first, last in itertools.product((-1, 0), (1, 2)):
        batches = batch * 2.0 ** np.arange(first, last + 1)
        if (
            batches[0] % 1 == 0
            and space.batches[0] <= batches[0] < batches[-1] <= space.batches[-1]
        ):
            shapes += itertools.product([batches], _FIRST_DOUBLINGS, (0, 0.5))
    ramps = [_ramp(space, steady, batch, *shape, fine=False) for shape in shapes]
    runs = [predictor.run(schedule).blocks for schedule in (steady, *ramps)]
    own, *values = space.fit.log_finals(runs)
    savings = [
        1 - ramp.steps / steady.steps if value <= own + _SAME_LOSS else 0
        for ramp, value in zip(ramps, values, strict=True)
    ]
    if max(savings, default=0) < _LEAST_SAVING:
        return None
    best = _ramp(space, steady, batch, *shapes[np.argmax(savings)], fine=steady.steps <= MAX_ROWS)
    batches = np.asarray(best.batch)
    rows = np.flatnonzero(np.diff(batches, prepend=0))
    stages = tuple(zip(best.starts[rows].tolist(), batches[rows].tolist(), strict=True))
    posterior = predictor.posterior([steady, best])
    return BatchRamp(best, stages, max(savings), posterior.losses[1], posterior.gap(1, 0))


def _ramp(
    space: Space,
    steady: Schedule,
    batch: int,
    batches: np.ndarray,
    first_doubling: float,
    power: float,
    *,
    fine: bool,
) -> Schedule:
    """The rates of `steady` at the same tokens, scaled by a `power` of each stage's batch."""
    ends = steady.steps * batch * np.geomspace(first_doubling, 1, len(batches))
    spent, stages = 0.0, []
    for size, end in zip(batches, ends, strict=True):
        if (steps := int((end - spent) // size)) > 0:
            lengths = stairs(steps, fine=fine)
            at = (spent + size * (midpoints(lengths) + 0.5)) / batch - 0.5
            rates = np.interp(at, midpoints(steady.lengths), steady.lr) * (size / batch) ** power
            stages.append((np.minimum(rates, space.cap(size)), np.full(len(at), size), lengths))
            spent += steps * size
    rates, sizes, lengths = map(np.concatenate, zip(*stages, strict=True))
    return Schedule(rates, sizes, lengths=lengths)
