"""Everything that was understood of one run."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from optsched.errors import InputError
from optsched.logs import choosing, names
from optsched.logs.log import UPDATES, Curve
from optsched.logs.options import LogOptions
from optsched.schedules import Schedule
from optsched.schedules.schedule import Counts


@dataclass(eq=False)
class Run:
    """One run as it was read, whether or not it has all that a fit needs.

    Attributes:
        name: Its file, with its own name after a colon where the file holds several runs.
        format: The kind of file, such as "table" or "console text".
        step_unit: What its steps count, such as "updates" or "epochs".
        losses: Every loss that it logged, by name.
        rates: The learning rates that it logged. There is one, unless none was logged or the
            choice among parameter groups is open.
        rows: The step of each of the file's rows.
        options: What the user said about it.
        label: Its own name within its file, or "".
        total: The length that the log states for the run, if it does.
        epochs: The epoch at each step, if that was logged.
        batch: The batch size at each step, if that was logged.
        columns: The name of every column in its file.
        schedule: The rate of every update, or None if that cannot be known.
        obstacle: Why `schedule` is None, and the option that would mend it.
        warnings: Each thing that was assumed, dropped, merged or overridden, as a sentence.
        is_scaled: Whether `options.updates_per_step` has been applied to the steps.
    """

    name: str
    format: str
    step_unit: str
    losses: dict[str, Curve]
    rates: list[Curve]
    rows: Counts
    options: LogOptions = field(default_factory=LogOptions)
    label: str = ""
    total: float | None = None
    epochs: Curve | None = None
    batch: Curve | None = None
    columns: list[str] = field(default_factory=list)
    schedule: Schedule | None = None
    obstacle: str | None = None
    warnings: list[str] = field(default_factory=list)
    is_scaled: bool = False

    @property
    def counts_updates(self) -> bool:
        """Whether its steps are known to be optimizer updates."""
        return self.step_unit == UPDATES

    @property
    def last_step(self) -> int:
        """The last step with a loss or, if there is none, with a rate."""
        curves = list(self.losses.values()) or self.rates
        return max((int(curve.steps[-1]) for curve in curves), default=0)

    @cached_property
    def training(self) -> Curve | None:
        """Its training loss, if one stands out."""
        return _only(choosing.main_losses(self.losses, held_out=False))

    @cached_property
    def held_out(self) -> Curve | None:
        """Its held-out loss, if one stands out."""
        return _only(choosing.main_losses(self.losses, held_out=True))

    def loss(self) -> Curve | None:
        """The loss that was asked for; or else the held-out one, if it has five values.

        Raises:
            InputError: If several could be meant.
        """
        if (wanted := self.options.loss_column) is not None:
            named = (c for n, c in self.losses.items() if wanted in (n, names.run_and_metric(n)[1]))
            return next(named, None)
        held_out, training = (choosing.main_losses(self.losses, held_out=x) for x in (True, False))
        counts = [int(np.isfinite(curve.values).sum()) for curve in held_out]
        is_enough = max(counts, default=0) >= choosing.ENOUGH_HELD_OUT
        found = held_out if is_enough or not training else training
        if len(found) > 1:
            raise InputError(
                f"{self.name} has several columns that could be meant: "
                f"{names.listed([curve.name for curve in found])}; choose one with `loss_column`."
            )
        return found[0] if found else self.losses.get(names.VALUE)

    def choice_of(self, loss: Curve) -> str | None:
        """A sentence that says `loss` is used, if the run has others that could have been."""
        rivals = [name for name, curve in self.losses.items() if len(curve.steps) > 1]
        is_plain = self.held_out is None and (names.loss_rank(loss.name) or 0) < 3
        if len(rivals) < 2 or is_plain:
            return None
        return (
            f"{self.name} has the losses {names.listed(rivals)}; using {loss.name!r}. "
            "Choose another with `loss_column`."
        )


def _only(curves: list[Curve]) -> Curve | None:
    return curves[0] if len(curves) == 1 else None
