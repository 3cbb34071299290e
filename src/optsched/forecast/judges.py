"""Either kind of fit, as one thing that judges the schedules of a run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from optsched.forecast.dynamics import Blocks, cut_into_blocks, losses
from optsched.forecast.planning.course import Course, Outline, outline
from optsched.forecast.planning.prediction import curve, finals
from optsched.forecast.planning.result import Belief, TableFit
from optsched.forecast.result import Fit
from optsched.forecast.search import LogLoss
from optsched.forecast.uncertainty import error_sources
from optsched.schedules import Schedule
from optsched.schedules.schedule import Counts, Floats


class Judge(Protocol):
    """What a plan needs of a fit, once the size, the batch and the weight decay are settled."""

    def log_loss(self, past: Schedule | None, warmup: int) -> LogLoss:
        """The log of the final loss, as a function of the blocks that follow `past`.

        `warmup` is the length of the warm-up, for a run that has no past.
        """

    def belief(self, schedules: Sequence[Schedule]) -> Belief:
        """The final losses under `schedules`."""

    def log_curve(self, schedule: Schedule, steps: Counts) -> Floats:
        """The log of the loss after `steps` of `schedule`."""


@dataclass(frozen=True)
class LogsJudge:
    """A `Judge` by a fit to logs.

    Attributes:
        fit: The fit.
    """

    fit: Fit

    def log_loss(self, past: Schedule | None, warmup: int) -> LogLoss:
        """See `Judge`."""
        vector, none = self.fit.parameters.vector(), np.empty(0)
        before = Blocks(none, none, none, np.array([0]))
        if past is not None:
            before = cut_into_blocks(past, np.array([past.steps]))

        def value(edges: Floats, mean_lr: Floats, last_lr: Floats) -> float:
            blocks = Blocks(
                np.append(before.lengths, np.diff(edges)),
                np.append(before.mean_lr, mean_lr),
                np.append(before.last_lr, last_lr),
                np.array([-1]),
            )
            return float(np.log(losses(vector, blocks)[0, 0]))

        return value

    def belief(self, schedules: Sequence[Schedule]) -> Belief:
        """See `Judge`."""
        ends = [(schedule, np.array([schedule.steps])) for schedule in schedules]
        sources = np.hstack([error_sources(self.fit, *end) for end in ends])
        mean = np.concatenate([self.log_curve(*end) for end in ends])
        return Belief(mean, sources[:-1].T @ sources[:-1], sources[-1] ** 2)

    def log_curve(self, schedule: Schedule, steps: Counts) -> Floats:
        """See `Judge`."""
        return np.log(losses(self.fit.parameters.vector(), cut_into_blocks(schedule, steps))[0])


@dataclass(frozen=True)
class TableJudge:
    """A `Judge` by a fit to a table.

    Attributes:
        fit: The fit.
        parameters: The run's size.
        batch: Its batch, wherever a schedule does not give one.
        weight_decay: Its weight decay.
    """

    fit: TableFit
    parameters: float
    batch: float
    weight_decay: float

    def outline(self, schedule: Schedule) -> Outline:
        """The run under `schedule`."""
        return outline(schedule, self.parameters, self.batch, self.weight_decay)

    def log_loss(self, past: Schedule | None, warmup: int) -> LogLoss:
        """See `Judge`."""
        none = np.empty(0)
        before = Course(
            self.parameters, self.weight_decay, warmup, np.zeros(1), none, none, none, none
        )
        if past is not None:
            before = self.outline(past).cut()

        def value(edges: Floats, mean_lr: Floats, last_lr: Floats) -> float:
            ends = np.append(before.edges, before.edges[-1] + edges[1:])
            course = replace(
                before,
                edges=ends,
                mean_lr=np.append(before.mean_lr, mean_lr),
                last_lr=np.append(before.last_lr, last_lr),
                batch=np.append(before.batch, np.full(len(mean_lr), self.batch)),
                wanted=ends[1:] == ends[-1],
            )
            return float(self.fit.log_finals([course])[0])

        return value

    def belief(self, schedules: Sequence[Schedule]) -> Belief:
        """See `Judge`."""
        return self.fit.belief([self.outline(schedule).cut() for schedule in schedules])

    def log_curve(self, schedule: Schedule, steps: Counts) -> Floats:
        """See `Judge`."""
        run = self.outline(schedule)
        return np.log(curve(self.fit, run, finals(self.fit, [run.cut()])[0], steps)[0])
