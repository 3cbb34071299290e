"""One door to the kernels: the loss and its derivatives, on steps or on blocks."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from optsched.errors import InputError
from optsched.model import (
    moment_block_kernels,
    moment_kernels,
    sgd_block_kernels,
    sgd_kernels,
    updates,
)
from optsched.model.modes import Modes
from optsched.model.precision import (
    DIVERGENCE_FACTOR,
    LEAST_FLOOR,
    LEAST_WEIGHT,
    MOST_NEGATIVE,
    NEGLIGIBLE,
)
from optsched.schedules.schedule import MAX_ROWS, Counts, Floats, Schedule

# The matrices of a million steps at once would take 100 MB.
_STEPS_AT_ONCE = 2**15


class Controls(NamedTuple):
    """A schedule as the kernels take it: unchecked, and with batches that need not be whole.

    Attributes:
        lr: η, for each row.
        inverse_batch: 1/m, for each row.
        lengths: The steps in each row. A row of several steps is called a block.
        beta: β for each row, or None for SGD.
        direct_lr: The rate on the fresh gradient for each row, or None.
        average_weight: The weight of each of a row's steps, or None. Only their ratios matter.
    """

    lr: Floats
    inverse_batch: Floats
    lengths: Counts
    beta: Floats | None = None
    direct_lr: Floats | None = None
    average_weight: Floats | None = None

    @property
    def stepwise(self) -> bool:
        """Whether every row is a single step."""
        return bool(self.lengths.max() == 1)

    @property
    def columns(self) -> dict[str, Floats]:
        """The controls of the update that are in use, by name."""
        return {name: v for name in updates.NEUTRAL if (v := getattr(self, name)) is not None}

    @property
    def plain(self) -> bool:
        """Whether this is plain SGD, which has faster kernels of its own."""
        return self.beta is None and self.direct_lr is None and self.average_weight is None

    @property
    def states(self) -> list[int]:
        """What a mode has to keep track of, as `updates` numbers it."""
        if self.average_weight is None:
            return [updates.ERROR] if self.plain else [updates.ERROR, updates.VELOCITY]
        return [updates.ERROR, *[updates.VELOCITY] * (self.beta is not None), updates.AVERAGE]

    @property
    def reach(self) -> float:
        """χ(0), the sum of the rates."""
        return float((self.lr + (0 if self.direct_lr is None else self.direct_lr)) @ self.lengths)

    def replacing(self, columns: dict[str, Any]) -> "Controls":
        """The same rows, with these `columns`."""
        return self._replace(**columns)

    def take(self, rows: Counts, lengths: Counts) -> "Controls":
        """The values of these `rows`, held for these `lengths`."""
        taken = {name: values[rows] for name, values in self.columns.items()}
        return self.replacing(
            taken | {"inverse_batch": self.inverse_batch[rows], "lengths": lengths}
        )

    def cut_at(self, steps: Counts) -> tuple["Controls", Counts]:
        """The same run with rows that also end at these `steps`, and the row that each is from."""
        old = self.lengths.cumsum()
        ends = np.union1d(old, steps[(steps > 0) & (steps < old[-1])])
        rows = np.searchsorted(old, ends)
        return self.take(rows, np.diff(ends, prepend=0)), rows


class Objective(NamedTuple):
    """A weighted sum of the losses at several steps, in place of the final loss.

    Attributes:
        steps: The numbers of updates after which the loss counts. Rows must end at each.
        weights: The weight of each.
    """

    steps: Counts
    weights: Floats


class Derivatives(NamedTuple):
    """The log of the loss under any update, and its derivatives by each row's controls.

    Attributes:
        log_loss: What solvers minimise. It is inf, and the rest is void, if the run blows up.
        by: The derivatives by each of `Controls.columns`, and by "inverse_batch".
    """

    log_loss: float
    by: dict[str, Floats]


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


def controls_of(schedule: Schedule, batch: int, *, simplify: bool = True) -> Controls:
    """The controls of `schedule`, at the size `batch` unless it sets its own.

    With `simplify`, a column that does nothing is left out.
    """
    inverse = np.full(len(schedule.lr), 1 / batch) if schedule.batch is None else 1 / schedule.batch
    # A schedule's arrays are read-only, and numba would compile every kernel again for those.
    columns = {
        name: values.copy()
        for name, values in schedule.columns.items()
        if name not in ("lr", "batch")
        if not (simplify and (values == updates.NEUTRAL[name]).all())
    }
    return Controls(schedule.lr.copy(), inverse, schedule.lengths.copy(), **columns)


@dataclass(frozen=True)
class Dynamics:
    """The recursions on a set of modes.

    Unless the controls are plain SGD, `loss` and the derivatives need blocks whose lengths are
    powers of two. With averaging, every loss is that of the average so far.

    Attributes:
        modes: The spectrum, exact or compressed.
        floor: σ².
        squarings: Beyond SGD, the most exact squarings in a block, for `loss` and its
            derivatives. Fewer than the default average the ringing of fast modes away.
        objective: What `loss` and its derivatives are of, if that is not the final loss. It does
            not go with averaging.
    """

    modes: Modes
    floor: float
    squarings: int = moment_block_kernels.LEVELS
    objective: Objective | None = None

    @property
    def initial_loss(self) -> float:
        """The total loss L before the first step."""
        return float(self.modes.start.sum() + self.floor)

    def step_history(self, controls: Controls) -> Floats:
        """The excess loss before each step and after the last, for stepwise `controls`."""
        if controls.plain:
            return sgd_kernels.advance(*self._for_sgd(controls), self.modes.start.copy())
        update, losses = _Update.of(controls), np.empty((2, len(controls.lr) + 1))
        moments = moment_kernels.at_rest(self.modes.start, len(controls.states))
        for first in range(0, len(controls.lr), _STEPS_AT_ONCE):
            given = self._for(update, slice(first, first + _STEPS_AT_ONCE))[:5]
            losses[:, first : first + _STEPS_AT_ONCE + 1] = moment_kernels.advance(*given, moments)
        return self._scored(losses, update)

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
        rest = controls.lengths, np.maximum(controls.lengths // parts, 1), ratio, ceiling
        if controls.plain:
            return sgd_block_kernels.advance(*self._for_sgd(controls), self.modes.start, *rest)
        update = _Update.of(controls)
        losses, diverged_at = moment_block_kernels.advance(*self._for(update), *rest)
        return self._scored(losses, update), diverged_at

    def loss(self, controls: Controls) -> float:
        """The final excess loss, or inf, with each row of `controls` taken as one block."""
        if controls.stepwise:
            history = self.step_history(controls)
            if self.objective is None:
                return _valid(history[-1])
            with np.errstate(over="ignore", invalid="ignore"):
                return _valid(float(history[self.objective.steps] @ self.objective.weights))
        if controls.plain:
            return _valid(self._sgd_blocks(controls, backward=False)[0])
        return _valid(self._adjoint(_Update.of(controls), backward=False)[0])

    def log_loss(self, controls: Controls) -> float:
        """The log of the `loss` of `controls`."""
        return math.log(self.loss(controls) + NEGLIGIBLE)

    def derivatives(self, controls: Controls) -> Derivatives:
        """One pass forward and one back, for any `controls`."""
        if controls.plain:
            sgd = self.sgd_derivatives(controls)
            return Derivatives(
                sgd.log_loss, {"lr": sgd.by_lr, "inverse_batch": sgd.by_inverse_batch}
            )
        update = _Update.of(controls)
        loss, by_matrices, by_inverse_batch = self._adjoint(update, backward=True)
        slopes = updates.pull_back(update.columns, update.inputs, by_matrices)
        log_loss = _take_log(loss, [slopes, by_inverse_batch])
        named = dict(zip(updates.NEUTRAL, slopes, strict=True))
        by = {name: named[name] for name in controls.columns}
        if controls.average_weight is not None:  # The weights were divided by their sum.
            by["average_weight"] = (by["average_weight"] - 2 * controls.lengths) / update.total
        return Derivatives(log_loss, by | {"inverse_batch": by_inverse_batch})

    def sgd_derivatives(self, controls: Controls) -> SgdDerivatives:
        """The same for plain SGD, with the curvature."""
        if controls.stepwise:
            arguments = *self._for_sgd(controls), self.modes.start, self._emphasis(controls)
            loss, *slopes = sgd_kernels.adjoint(*arguments)
        else:
            loss, *slopes = self._sgd_blocks(controls, backward=True)
        return SgdDerivatives(_take_log(loss, slopes), *slopes)

    def momentum_derivatives(self, controls: Controls) -> MomentumDerivatives:
        """The `derivatives` of `controls` with momentum, by η and β."""
        log_loss, by = self.derivatives(controls)
        return MomentumDerivatives(log_loss, by["lr"], by["beta"])

    def _sgd_blocks(
        self, controls: Controls, *, backward: bool
    ) -> tuple[float, Floats, Floats, Floats]:
        rest = self.modes.start, controls.lengths, backward, self._emphasis(controls)
        return sgd_block_kernels.adjoint(*self._for_sgd(controls), *rest)

    def _adjoint(self, update: "_Update", *, backward: bool) -> tuple[float, Floats, Floats]:
        controls = update.controls
        averaged = float(controls.average_weight is not None)
        arguments = *self._for(update), self._emphasis(controls) * (1 - averaged), averaged
        if controls.stepwise:
            return moment_kernels.adjoint(*arguments)
        return moment_block_kernels.adjoint(*arguments, controls.lengths, self.squarings, backward)

    def _emphasis(self, controls: Controls) -> Floats:
        """The weight on the loss at the end of each row."""
        if self.objective is None:
            return sgd_kernels.final_only(len(controls.lr))
        rows = np.searchsorted(controls.lengths.cumsum(), self.objective.steps)
        return np.bincount(rows, self.objective.weights, len(controls.lr)).astype(float)

    def _scored(self, losses: Floats, update: "_Update") -> Floats:
        """The loss of the average so far. Before any weight, or in a blow-up, the iterate's."""
        controls, (iterate, weighted) = update.controls, losses
        if controls.average_weight is None:
            return iterate
        so_far = np.append(0.0, (update.columns[-1] * controls.lengths).cumsum())
        usable = (so_far > 0) & (np.abs(iterate) <= DIVERGENCE_FACTOR * self.initial_loss)
        return np.divide(weighted, so_far**2, out=iterate, where=usable)

    def _for_sgd(self, controls: Controls) -> tuple[Floats, Floats, float, Floats, Floats]:
        """The arguments that SGD's kernels start with."""
        floor = float(max(self.floor, LEAST_FLOOR))
        return self.modes.eigenvalue, self.modes.gain, floor, controls.lr, controls.inverse_batch

    def _for(
        self, update: "_Update", rows: slice = slice(None)
    ) -> tuple[Floats, Floats, float, Floats, Floats, Floats]:
        """The arguments that the other kernels start with, for these `rows`."""
        lam, gain, floor, _, inverse_batch = self._for_sgd(update.controls)
        matrices = updates.matrices(np.ascontiguousarray(update.columns[:, rows]), update.inputs)
        return lam, gain, floor, matrices, inverse_batch[rows], self.modes.start


class _Update(NamedTuple):
    """Controls in the terms of `updates`. `total` is what averaging weights were divided by."""

    controls: Controls
    columns: Floats
    inputs: Counts
    total: float

    @classmethod
    def of(cls, controls: Controls) -> "_Update":
        inputs, given, total = np.array([*controls.states, updates.GRADIENT]), controls.columns, 1.0
        if len(controls.states) > 2 and not controls.stepwise:
            raise InputError(
                f"A schedule with both beta and average_weight may have at most {MAX_ROWS:,} steps."
            )
        if controls.average_weight is not None:
            total = float(controls.average_weight @ controls.lengths)
            shares = controls.average_weight / (total or math.nan)  # No weight is no model.
            given["average_weight"] = shares * (shares > LEAST_WEIGHT)
        columns = np.empty((len(updates.NEUTRAL), len(controls.lr)))
        for column, (name, neutral) in zip(columns, updates.NEUTRAL.items(), strict=True):
            column[:] = given.get(name, neutral)
        return cls(controls, columns, inputs, total)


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
