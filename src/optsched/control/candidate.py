"""What the stages of a solver hand to each other.

A stage never judges a result. It records what it knows to be imperfect, as a `Doubt`, and
`solution.conclude` turns those into a status.
"""

from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple

from optsched.control.tolerances import TIE
from optsched.model.dynamics import Controls


class Cause(Enum):
    """Why a schedule may not be the optimum. The values are for the user to read."""

    UNFINISHED = "the search ran out of iterations"
    RESTRICTED = "only smooth schedules, or those of one family, were searched"
    BLOCKS = "the rate is held constant over blocks of steps"
    WHOLE_BATCHES = "batches are whole numbers, and fractional ones would reach that much lower"
    MANY_MINIMA = "the best two searches ended that far apart, so a third may do better"
    APPROXIMATE_LOSS = "the search ran on an approximation of the loss that is off by that much"


class Doubt(NamedTuple):
    """One way in which a schedule may fall short.

    Attributes:
        cause: Why.
        size: By how much, in the log of the loss. It is 0 where that cannot be estimated.
    """

    cause: Cause
    size: float = 0.0


@dataclass(frozen=True)
class Candidate:
    """A solver's answer.

    Attributes:
        controls: The schedule.
        log_loss: The log of its loss, as that solver computed it.
        method: How it was found, in words.
        iterations: Those of all the searches that led here.
        doubts: How it may fall short of the optimum.
    """

    controls: Controls
    log_loss: float
    method: str
    iterations: int
    doubts: tuple[Doubt, ...] = ()

    def has(self, cause: Cause) -> bool:
        """Whether there is a doubt with this `cause`."""
        return any(doubt.cause is cause for doubt in self.doubts)

    def doubting(self, *doubts: Doubt) -> "Candidate":
        """The same answer, with these `doubts` as well."""
        return replace(self, doubts=(*self.doubts, *doubts))

    def after(self, earlier: "Candidate") -> "Candidate":
        """The same answer, counting the iterations of the `earlier` one that it started from."""
        return replace(self, iterations=self.iterations + earlier.iterations)


def unfinished_unless(converged: bool) -> tuple[Doubt, ...]:
    """The doubts that a search leaves, given whether it `converged`."""
    return () if converged else (Doubt(Cause.UNFINISHED),)


def best(*candidates: Candidate) -> Candidate:
    """The one of `candidates` with the lowest loss. A finished search wins a tie."""
    winner = min(candidates, key=lambda each: each.log_loss + TIE * each.has(Cause.UNFINISHED))
    return replace(winner, iterations=sum(each.iterations for each in candidates))
