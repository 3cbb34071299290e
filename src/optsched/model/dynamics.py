"""One door to the kernels: the loss and its derivatives, on steps or on blocks."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from optsched.model import block_kernels, momentum_kernels, sgd_kernels
from optsched.model.modes import Modes
from optsched.schedules.schedule import Counts, Floats, Schedule

# Without noise the loss can fall out of floating point. A trace of noise keeps it in range, and
# anything below NEGLIGIBLE counts as zero.
_LEAST_FLOOR = 1e-280
NEGLIGIBLE = 1e-250


class Controls(NamedTuple):
    """A schedule as the kernels take it: unchecked, and with batches that need not be whole."""

    lr: Floats
    inverse_batch: Floats
    lengths: Counts
    beta: Floats | None = None

    @property
    def stepwise(self) -> bool:
        return bool(self.lengths.max() == 1)


def controls_of(schedule: Schedule, batch: int) -> Controls:
    # Copies are writable, so each kernel sees one signature.
    inverse = np.full(len(schedule.lr), 1 / batch) if schedule.batch is None else 1 / schedule.batch
    beta = None if schedule.beta is None or (schedule.beta == 1).all() else schedule.beta.copy()
    return Controls(schedule.lr.copy(), inverse, schedule.lengths.copy(), beta)


@dataclass(frozen=True)
class Dynamics:
    """In `loss` and `derivatives`, the lengths of blocks must be powers of two."""

    modes: Modes
    floor: float

    def history(self, controls: Controls) -> Floats:
        """The excess loss before each single step and after the last."""
        if controls.beta is None:
            return sgd_kernels.advance(*self._arguments(controls), self.modes.start.copy())
        return momentum_kernels.advance(
            *self._arguments(controls), controls.beta, self.modes.start, np.empty((0, 0, 0))
        )

    def adaptive_history(
        self, controls: Controls, ratio: float, ceiling: float
    ) -> tuple[Floats, int]:
        """See `block_kernels.advance`."""
        return block_kernels.advance(*self._block_arguments(controls), ratio, ceiling)

    def loss(self, controls: Controls) -> float:
        """The final excess loss, or inf."""
        if controls.stepwise:
            return _valid(self.history(controls)[-1])
        return _valid(block_kernels.adjoint(*self._block_arguments(controls), False)[0])

    def derivatives(self, controls: Controls) -> tuple[float, Floats]:
        """The loss and its derivatives by each row's controls.

        For SGD the rows are ∂/∂η, ∂²/∂η² and ∂/∂(1/m); with momentum, ∂/∂η and ∂/∂β.
        """
        start = self.modes.start
        if not controls.stepwise:
            loss, rows = block_kernels.adjoint(*self._block_arguments(controls), True)
        elif controls.beta is None:
            loss, rows = sgd_kernels.adjoint(*self._arguments(controls), start)
        else:
            loss, rows = momentum_kernels.adjoint(*self._arguments(controls), controls.beta, start)
        return _valid(loss), rows

    def log_derivatives(self, controls: Controls) -> tuple[float, Floats]:
        """The log of the loss, which is what solvers minimise, and `derivatives` over the loss."""
        loss, rows = self.derivatives(controls)
        with np.errstate(over="ignore", invalid="ignore"):
            rows /= loss + NEGLIGIBLE
            usable = math.isfinite(rows.sum())
        return math.log(loss + NEGLIGIBLE) if usable else math.inf, rows

    def _arguments(self, controls: Controls) -> tuple[Floats, Floats, float, Floats, Floats]:
        floor = float(max(self.floor, _LEAST_FLOOR))
        return self.modes.eigenvalue, self.modes.gain, floor, controls.lr, controls.inverse_batch

    def _block_arguments(
        self, controls: Controls
    ) -> tuple[Floats, Floats, float, Floats, Floats, Floats, Floats, Counts, int]:
        beta, moments = (controls.lr, 1) if controls.beta is None else (controls.beta, 3)
        return *self._arguments(controls), beta, self.modes.start, controls.lengths, moments


def _valid(loss: float) -> float:
    # Rounding can take a vanished loss just below zero; only a blow-up takes it far below.
    return max(float(loss), 0.0) if loss > -1e-200 else math.inf
