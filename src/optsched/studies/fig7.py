"""Loss against compute for several model sizes, and the frontier over all sizes."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from optsched.config.theory import Fig7, Pair
from optsched.control import allocate_compute
from optsched.control.problem import pose
from optsched.control.solver import solve_problem
from optsched.model import Model, PowerLaw
from optsched.studies.shared import logged

# A curve in the figure needs no smaller gap than the first. Placing a minimum needs the second.
_CURVE_GAP, _FRONTIER_GAP = 1e-2, 1e-5
# A point of the frontier is the minimum of a parabola through sizes this factor apart. It is
# placed again, this many times at most, until it is within this share of the middle one.
_SIZE_STEP, _MOST_PARABOLAS, _CENTRED = 1.25, 12, 0.03


def run(section: Fig7) -> pd.DataFrame:
    """The study for `section`. `loss` is L − σ₀², for a teacher with infinitely many features.

    Rows of the kind "limit" are the frontier for the claims. Their N is not rounded, as the
    steps of a whole N would drown the slow changes that an extrapolation reads.
    """
    rows = []
    for phase, pair in section.pairs().items():
        labels = phase, pair.a, pair.b
        for features in logged(phase, section.features):
            for steps in section.horizons.whole():
                loss = _loss(section, pair, features, steps, _CURVE_GAP)
                compute = section.batch * features * steps
                rows.append(("size", *labels, compute, features, steps, loss))
        teacher = Model(PowerLaw(pair.a, pair.b, math.inf), section.noise, section.batch)
        for compute in logged(f"{phase} frontier", section.compute.whole()):
            best = allocate_compute(teacher, compute)
            rows.append(("frontier", *labels, compute, best.features, best.steps, best.loss))
    limits = [
        ("limit", pair.phase, pair.a, pair.b, *point)
        for pair in logged("limit", section.own_and(section.claim_pairs))
        for point in _frontier(section, pair)
    ]
    columns = ["kind", "phase", "a", "b", "compute", "features", "steps", "loss"]
    return pd.DataFrame([*rows, *limits], columns=columns)


def _loss(section: Fig7, pair: Pair, features: int, steps: int, gap: float) -> float:
    spectrum = PowerLaw(pair.a, pair.b, features, math.inf)
    found = solve_problem(pose(Model(spectrum, section.noise, section.batch), steps, tolerance=gap))
    return found.excess_loss + spectrum.unlearnable_power


def _frontier(section: Fig7, pair: Pair) -> Iterator[tuple[float, float, float, float]]:
    """The compute, N, T and loss of the frontier, near each of the claim's horizons."""
    size = before = 1.0
    for horizon in section.claim_horizons.whole():
        size *= (horizon / before) ** (1 / max(pair.a, pair.b))  # Only where the search starts.
        before = horizon
        for _ in range(_MOST_PARABOLAS):
            middle = max(round(size), 3)
            work, sizes = middle * horizon, np.rint(middle * _SIZE_STEP ** np.arange(-1, 2))
            losses = [_loss(section, pair, int(n), round(work / n), _FRONTIER_GAP) for n in sizes]
            parabola = np.polynomial.Polynomial.fit(np.log(sizes / middle), np.log(losses), 2)
            _, slope, bend = parabola.convert().coef.astype(float)
            shift = float(np.clip(-slope / (2 * abs(bend)), -1, 1))
            size = middle * math.exp(shift)
            if abs(shift) < _CENTRED or max(round(size), 3) == middle:
                break
        yield section.batch * work, size, work / size, math.exp(parabola(shift))
