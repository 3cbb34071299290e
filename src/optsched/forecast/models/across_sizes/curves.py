"""What the recursion leaves along a curve, over and above what it leaves at the end."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from optsched.forecast.models.across_sizes.estimation import Estimate
from optsched.forecast.models.across_sizes.residuals import Points
from optsched.forecast.numerics.posterior import Z
from optsched.forecast.runs.blocks import Blocks
from optsched.forecast.runs.design import INPUTS
from optsched.forecast.runs.run import Run
from optsched.schedules.schedule import Floats

_RUN_INPUTS = [INPUTS.index(name) for name in ("parameters", "batch", "rate", "weight_decay")]
# Along those, then the log of the step, then the root of the rate over its peak.
_REACH = np.array([4.0, 1.5, 1.2, 1.5, 1.1, 0.6])
CURVE_INPUTS = len(_REACH)
_CENTRES, _MOST_RUNS = 300, 1000
_DEVIATION = 0.02
# The prior scatter about a curve at its peak rate, and how many losses that is worth.
_USUAL_SCATTER, _USUAL_WORTH = 0.006, 30
_STRAINED = 4.0
# Before the first fitted loss, a forecast is wrong by this much for each factor of e in the step.
_EARLY_MISFIT = 0.1


@dataclass(frozen=True, eq=False)
class CurveResiduals:
    """A smooth function of a run's settings, its step and its current rate.

    Attributes:
        centres: Where the Gaussian bumps that make it up are. There are none without curves.
        weights: The height of each.
        scatter: How far the log of a stable run's loss lies from it, at the peak rate.
        first_step: The earliest step with a fitted loss.
    """

    centres: Floats
    weights: Floats
    scatter: float
    first_step: int

    def along(self, blocks: Blocks, point: Points) -> tuple[Floats, Floats]:
        """The correction to each wanted log loss of `blocks`, and its deviation.

        Both are 0 at the end. `point` is the run as `Points.pinned` gives it.
        """
        inputs = _inputs(blocks, point.inputs[0])
        heights = _closeness(inputs, self.centres) @ self.weights
        early = _EARLY_MISFIT * np.maximum(np.log(self.first_step) - inputs[:, -2], 0)
        deviation = np.hypot(self.scatter * _roughness(inputs, point.strain[0]), early)
        return heights - heights[-1], deviation


def fit_curve_residuals(runs: Sequence[Run], found: Estimate) -> CurveResiduals:
    """Fit the curves of those `runs` that have one, given what was `found` for them."""
    generator = np.random.default_rng(0)
    chosen = generator.permutation([i for i, run in enumerate(runs) if len(run.losses) > 1])
    if not len(chosen := chosen[:_MOST_RUNS]):
        first = min(run.settings.steps for run in runs) // 10 + 1
        return CurveResiduals(np.empty((0, CURVE_INPUTS)), np.empty(0), 3 * _USUAL_SCATTER, first)
    points = found.residuals.points.pinned(found.residuals.points)
    cuts = [runs[i].cut(runs[i].loss_steps) for i in chosen]
    counts = np.array([len(cut.at) for cut in cuts])
    ends = np.repeat(counts.cumsum() - 1, counts)
    misses = np.log(np.concatenate([runs[i].losses for i in chosen]))
    misses -= found.log_losses(cuts)
    each = [_inputs(blocks, points.inputs[i]) for blocks, i in zip(cuts, chosen, strict=True)]
    rough = np.concatenate(list(map(_roughness, each, points.strain[chosen])))
    inputs, before_end = np.vstack(each), ends != np.arange(len(ends))
    centres = inputs[generator.permutation(len(inputs))[:_CENTRES]]
    bumps = _closeness(inputs, centres)
    bumps = bumps[before_end] - bumps[ends[before_end]]
    misses, rough = (misses - misses[ends])[before_end], rough[before_end] + 0.1
    prior = (_closeness(centres, centres) + 1e-5 * np.eye(len(centres))) / _DEVIATION**2
    # Neighbouring losses share their errors, so each counts for a fraction of one.
    trust = usual = (3 * _USUAL_SCATTER * rough) ** -2.0
    for _ in range(4):
        weights = np.linalg.solve((bumps.T * trust) @ bumps + prior, bumps.T @ (trust * misses))
        left = np.abs(misses - bumps @ weights) / rough
        trust = usual / np.maximum(left / (0.5 * _USUAL_SCATTER), 1)
    seen = float(np.quantile(left, 0.9)) / Z
    scatter = np.average([seen**2, _USUAL_SCATTER**2], weights=[len(left), _USUAL_WORTH]) ** 0.5
    first = min(int(runs[i].loss_steps[0]) for i in chosen)
    return CurveResiduals(centres, weights, float(scatter), first)


def _closeness(a: Floats, b: Floats) -> Floats:
    distances = cdist(a / _REACH, b / _REACH, "sqeuclidean")
    distances *= -0.5
    return np.exp(distances, out=distances)


def _inputs(blocks: Blocks, run_inputs: Floats) -> Floats:
    steps = blocks.edges[blocks.at]
    height = np.sqrt(blocks.last_lr[blocks.at - 1] / blocks.settings.peak_lr)
    fixed = np.tile(run_inputs[_RUN_INPUTS], (len(steps), 1))
    return np.column_stack([fixed, np.log(steps), height])


def _roughness(inputs: Floats, strain: float) -> Floats:
    """Losses are less regular far from the run's end, at a high rate, and under strain."""
    distance = 1 - np.exp(inputs[:, -2] - inputs[-1, -2])
    return np.sqrt(distance) * (0.3 + 0.7 * inputs[:, -1]) * (1 + _STRAINED * strain)
