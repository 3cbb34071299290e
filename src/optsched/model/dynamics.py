"""One door to the kernels: the loss and its derivatives, on steps or on blocks."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from optsched.model import (
    momentum_block_kernels,
    momentum_kernels,
    sgd_block_kernels,
    sgd_kernels,
)
from optsched.model.modes import Modes
from optsched.model.precision import LEAST_FLOOR, MOST_NEGATIVE, NEGLIGIBLE
from optsched.schedules.schedule import Counts, Floats, Schedule


class Controls(NamedTuple):
    """A schedule as the kernels take it: unchecked, and with batches that need not be whole.

    Attributes:
        lr: η, for each row.
        inverse_batch: 1/m, for each row.
        lengths: The steps in each row. A row of several steps is called a block.
        beta: β for each row, or None for SGD.
    """

    lr: Floats
    inverse_batch: Floats
    lengths: Counts
    beta: Floats | None = None

    @property
    def stepwise(self) -> bool:
        """Whether every row is a single step."""
        return bool(self.lengths.max() == 1)

    @property
    def reach(self) -> float:
        """χ(0), the sum of the rates."""
        return float(self.lr @ self.lengths)

    def take(self, rows: Counts, lengths: Counts) -> "Controls":
        """The values of these `rows`, held for these `lengths`."""
        beta = None if self.beta is None else self.beta[rows]
        return Controls(self.lr[rows], self.inverse_batch[rows], lengths, beta)


class SgdDerivatives(NamedTuple):
    """The log of the final loss under SGD, and its derivatives by each row's controls.

    Attributes:
        log_loss: What solvers minimise. It is inf, and the rest is void, if the run blows up.
        by_lr: ∂/∂η.
        lr_curvature: ∂²L/∂η² over L. For a block it is the sum over single steps, and leaves out
            how they act on each other.
        by_inverse_batch: ∂/∂(1/m).
    """

    log_loss: float
    by_lr: Floats
    lr_curvature: Floats
    by_inverse_batch: Floats


class MomentumDerivatives(NamedTuple):
    """The log of the final loss with momentum, and its derivatives by each row's controls.

    Attributes:
        log_loss: What solvers minimise. It is inf, and the rest is void, if the run blows up.
        by_lr: ∂/∂η.
        by_beta: ∂/∂β.
    """

    log_loss: float
    by_lr: Floats
    by_beta: Floats


def controls_of(schedule: Schedule, batch: int) -> Controls:
    """The controls of `schedule`, at the size `batch` unless it sets its own."""
    inverse = np.full(len(schedule.lr), 1 / batch) if schedule.batch is None else 1 / schedule.batch
    # A schedule's arrays are read-only, and numba would compile every kernel again for those.
    beta = None if schedule.beta is None or (schedule.beta == 1).all() else schedule.beta.copy()
    return Controls(schedule.lr.copy(), inverse, schedule.lengths.copy(), beta)


@dataclass(frozen=True)
class Dynamics:
    """The recursions on a set of modes.

    With momentum, `loss` and `momentum_derivatives` need blocks whose lengths are powers of two.

    Attributes:
        modes: The spectrum, exact or compressed.
        floor: σ².
        squarings: With momentum, the most exact squarings in a block, for `loss` and its
            derivatives. Fewer than the default average the ringing of fast modes away.
    """

    modes: Modes
    floor: float
    squarings: int = momentum_block_kernels.LEVELS

    @property
    def initial_loss(self) -> float:
        """The total loss L before the first step."""
        return float(self.modes.start.sum() + self.floor)

    def step_history(self, controls: Controls) -> Floats:
        """The excess loss before each step and after the last, for stepwise `controls`."""
        if controls.beta is None:
            return sgd_kernels.advance(*self._common(controls), self.modes.start.copy())
        no_states = np.empty((0, 0, 0))
        return momentum_kernels.advance(
            *self._common(controls), controls.beta, self.modes.start, no_states
        )

    def block_history(
        self, controls: Controls, ratio: float, parts: int, ceiling: float
    ) -> tuple[Floats, int]:
        """The excess loss at the edges of rows, and the step at which it passes `ceiling`, or −1.

        Args:
            controls: Rows of any length.
            ratio: The most that a block may span of the remaining steps, or change the loss.
            parts: The fewest blocks that a row is cut into.
            ceiling: The excess loss at which to stop.
        """
        longest = np.maximum(controls.lengths // parts, 1)
        rest = self.modes.start, controls.lengths, longest, ratio, ceiling
        if controls.beta is None:
            return sgd_block_kernels.advance(*self._common(controls), *rest)
        return momentum_block_kernels.advance(*self._common(controls), controls.beta, *rest)

    def loss(self, controls: Controls) -> float:
        """The final excess loss, or inf, with each row of `controls` taken as one block."""
        if controls.stepwise:
            return _valid(self.step_history(controls)[-1])
        common, blocks = self._common(controls), (self.modes.start, controls.lengths)
        if controls.beta is None:
            return _valid(sgd_block_kernels.adjoint(*common, *blocks, False)[0])
        return _valid(
            momentum_block_kernels.adjoint(*common, controls.beta, *blocks, self.squarings, False)[
                0
            ]
        )

    def log_loss(self, controls: Controls) -> float:
        """The log of the `loss` of `controls`."""
        return math.log(self.loss(controls) + NEGLIGIBLE)

    def sgd_derivatives(self, controls: Controls) -> SgdDerivatives:
        """One pass forward and one back, for `controls` without momentum."""
        arguments = *self._common(controls), self.modes.start
        if controls.stepwise:
            loss, *slopes = sgd_kernels.adjoint(*arguments)
        else:
            loss, *slopes = sgd_block_kernels.adjoint(*arguments, controls.lengths, True)
        return SgdDerivatives(_take_log(loss, slopes), *slopes)

    def momentum_derivatives(self, controls: Controls) -> MomentumDerivatives:
        """One pass forward and one back, for `controls` with momentum."""
        assert controls.beta is not None
        arguments = *self._common(controls), controls.beta, self.modes.start
        if controls.stepwise:
            loss, *slopes = momentum_kernels.adjoint(*arguments)
        else:
            loss, *slopes = momentum_block_kernels.adjoint(
                *arguments, controls.lengths, self.squarings, True
            )
        return MomentumDerivatives(_take_log(loss, slopes), *slopes)

    def _common(self, controls: Controls) -> tuple[Floats, Floats, float, Floats, Floats]:
        """The arguments that every kernel starts with."""
        floor = float(max(self.floor, LEAST_FLOOR))
        return self.modes.eigenvalue, self.modes.gain, floor, controls.lr, controls.inverse_batch


def _valid(loss: float) -> float:
    return max(float(loss), 0.0) if loss > MOST_NEGATIVE else math.inf


def _take_log(loss: float, slopes: list[Floats]) -> float:
    """The log of the loss, or inf. `slopes` become the derivatives of that log, in place."""
    loss, total = _valid(loss) + NEGLIGIBLE, 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        for slope in slopes:
            slope *= 1 / loss
            total += slope.sum()
    return math.log(loss) if math.isfinite(total) else math.inf
