"""One pass over the examples: their second moments, and a sample for the fourth."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dsyrk

from optsched.measure.progress import Progress
from optsched.schedules.schedule import Floats

# The sample holds at most this many numbers, which is 256 MB.
_SAMPLED_NUMBERS = 2**25


@dataclass(frozen=True)
class Moments:
    """Means over `count` examples of ψψᵀ (its upper triangle), ψyᵀ and |y|²; and some examples."""

    count: int
    features: Floats
    cross: Floats
    targets: float
    sample: list[tuple[Floats, Floats]]


def gather(blocks: Iterable[tuple[Floats, Floats]], progress: Progress) -> Moments:
    """The targets may widen from block to block. Their missing columns count as zeros."""
    count, squares, share = 0, 0.0, 1.0
    features = cross = np.zeros((0, 0))
    sample: list[tuple[Floats, Floats]] = []
    random = np.random.default_rng(0)

    def thinned(inputs: Floats, targets: Floats, share: float) -> tuple[Floats, Floats]:
        kept = random.random(len(inputs)) < share
        return inputs[kept], targets[kept]

    for inputs, targets in blocks:
        if not count:
            width = inputs.shape[1]
            features, cross = np.zeros((width, width), order="F"), np.zeros((width, 0))
        features = dsyrk(1.0, inputs.T, beta=1.0, c=features, overwrite_c=True)
        cross = widened(cross, targets.shape[1]) + inputs.T @ targets
        count, squares = count + len(inputs), squares + float(np.vdot(targets, targets))
        sample.append(thinned(inputs, targets, share))
        if count * share * sum(cross.shape) > _SAMPLED_NUMBERS:
            share *= 0.75
            for index, block in enumerate(sample):
                sample[index] = thinned(*block, 0.75)
        progress.advance(len(inputs))
    features /= count
    return Moments(count, features, cross / count, squares / count, sample)


def widened(matrix: Floats, columns: int) -> Floats:
    """`matrix`, with columns of zeros up to this many."""
    return np.pad(matrix, [(0, 0), (0, columns - matrix.shape[1])])
