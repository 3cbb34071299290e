"""What the training loop needs from a trainer."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from optsched.schedules import Schedule

# One member's weights and optimizer, by name.
State = dict[str, NDArray[Any]]
# No run recovers from here, and OLMo's perplexity would soon overflow.
DIVERGED_LOSS = 500.0


class Stack(Protocol):
    """Copies of one model, its members, that train on the same batches at their own rates.

    Members never exchange a number, so one that diverges can stay in its place.
    """

    device_name: str

    def advance(self, start: int, stop: int) -> list[list[float]]:
        """Apply the updates start .. stop − 1, and return each member's losses.

        It may stop early once every member has diverged.
        """

    def evaluate(self) -> list[float]:
        """Each member's held-out loss."""

    def state(self, member: int) -> State:
        """What a checkpoint keeps of a member. It loads into a stack of any size."""

    def load(self, member: int, state: State) -> None:
        """Put a checkpoint's state in a member's place."""


def rates_by_step(schedules: Sequence[Schedule]) -> NDArray[np.float64]:
    """The learning rates, with a row a step and a column a member."""
    return np.column_stack([np.repeat(schedule.lr, schedule.lengths) for schedule in schedules])
