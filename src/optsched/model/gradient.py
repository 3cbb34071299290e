"""The exact derivatives of a schedule's loss, for searches of a researcher's own."""

import math
from dataclasses import dataclass

import numpy as np

from optsched.errors import DivergenceError, check_type
from optsched.model.dynamics import Controls, controls_of
from optsched.model.evaluation import accurate_dynamics
from optsched.model.model import Model
from optsched.model.precision import NEGLIGIBLE
from optsched.schedules.columns import COLUMNS
from optsched.schedules.file import ScheduleLike, as_schedule
from optsched.schedules.grid import block_lengths, in_powers_of_two
from optsched.schedules.schedule import Floats

# A long run's rows are cut into blocks of at most this share of the remaining steps.
_BLOCK_RATIO = 0.004


@dataclass(frozen=True, eq=False)
class LossGradient:
    """The derivatives of the final excess loss by each row of a schedule's columns.

    Attributes:
        excess_loss: The loss itself.
        lr: By the rate.
        batch: By the batch size, taken as a real number. It is there even if the model sets that.
        beta: By β. This and the next two are None if the schedule has no such column.
        direct_lr: By the rate on the fresh gradient.
        average_weight: By a weight, when all are then divided by their sum.
    """

    excess_loss: float
    lr: Floats
    batch: Floats
    beta: Floats | None = None
    direct_lr: Floats | None = None
    average_weight: Floats | None = None

    def __repr__(self) -> str:
        names = ", ".join(name for name in COLUMNS if getattr(self, name) is not None)
        return f"LossGradient(of {self.excess_loss:.6g}, by {names}, over {len(self.lr):,} rows)"


def loss_gradient(schedule: ScheduleLike, model: Model) -> LossGradient:
    """The final excess loss and its gradient, by one pass forward and one back.

    Past 10⁶ steps a row holds for many steps, and its derivative is the sum of theirs.

    Args:
        schedule: A `Schedule`, a list or array with a rate for each step, or a schedule file.
        model: The learning problem.

    Raises:
        DivergenceError: The run blows up. The error holds the step.

    Examples:
        >>> from optsched import PowerLaw
        >>> model = Model(PowerLaw(2, 2, features=1), noise=0, batch=1)
        >>> loss_gradient([0.5], model).lr.round(9).tolist()
        [1.0]
    """
    schedule = as_schedule(schedule, follows=COLUMNS)
    controls = controls_of(schedule, check_type("model", model, Model).batch, simplify=False)
    fine = in_short_blocks(controls)
    log_loss, by = accurate_dynamics(controls, model).derivatives(fine)
    if log_loss == math.inf:
        raise DivergenceError(schedule.steps - 1)
    loss = math.exp(log_loss)
    rows = np.searchsorted(controls.lengths.cumsum(), fine.lengths.cumsum())
    slopes = {name: loss * np.bincount(rows, values).astype(float) for name, values in by.items()}
    slopes["batch"] = -slopes.pop("inverse_batch") * controls.inverse_batch**2
    return LossGradient(loss if loss > 2 * NEGLIGIBLE else 0.0, **slopes)


def in_short_blocks(controls: Controls) -> Controls:
    """`controls`, on rows that `Dynamics` can each take as one block."""
    if controls.stepwise:
        return controls
    fine, _ = controls.cut_at(block_lengths(int(controls.lengths.sum()), _BLOCK_RATIO).cumsum())
    return fine if fine.plain else fine.cut_at(in_powers_of_two(fine.lengths).cumsum())[0]
