"""`moment_kernels` in the paper's terms for momentum: `betas` holds β for each step."""

from collections.abc import Callable
from typing import Any

import numpy as np

from optsched.model import moment_kernels, updates
from optsched.model.sgd_kernels import final_only
from optsched.schedules.schedule import Floats

_INPUTS = np.array([updates.ERROR, updates.VELOCITY, updates.GRADIENT])


def in_papers_terms(general: Callable[..., Any], *, is_adjoint: bool) -> Callable[..., Any]:
    """A `general` kernel that takes η and β, and gives the error's loss or the slopes by those."""

    def call(
        lam: Floats, gain: Floats, floor: float, lr: Floats, inverse_batch: Floats, *others: Any
    ) -> Any:
        betas, start, *rest = others
        columns = np.array([lr, betas, 0 * lr, 0 * lr])
        given = lam, gain, floor, updates.matrices(columns, _INPUTS), inverse_batch, start
        if is_adjoint:
            loss, by_matrices, _ = general(*given, final_only(len(lr)), 0.0, *rest)
            return loss, *updates.pull_back(columns, _INPUTS, by_matrices)[:2]
        found = general(*given, *rest)
        return (found[0][0], found[1]) if isinstance(found, tuple) else found[0]

    return call


advance = in_papers_terms(moment_kernels.advance, is_adjoint=False)
adjoint = in_papers_terms(moment_kernels.adjoint, is_adjoint=True)
