"""Everything that was understood of one run."""

from dataclasses import dataclass, field
from typing import Any

from optsched.errors import InputError
from optsched.logs import names
from optsched.logs.log import UPDATES, Curve
from optsched.logs.options import LogOptions
from optsched.logs.reading import GIVEN, Reading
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
        is_scaled: Whether the updates in one of the log's steps are known, and have been applied.
        reading: How its columns were read, and on what grounds.
        rivals: The losses that could each be meant, if the choice is open.
        settings: The settings that its file or store keeps, by name.
        optimizer: The optimizer that its file states, in lower case.
        passes: The epochs that its file counts, if it counts them.
        planned: The whole of a stated schedule, if that runs on past the log's end.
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
    reading: Reading = field(default_factory=Reading)
    rivals: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    optimizer: str | None = None
    passes: float | None = None
    planned: Schedule | None = None

    @property
    def loss_is_fixed(self) -> bool:
        """Whether the user chose the loss."""
        return self.reading.basis("loss") == GIVEN

    @property
    def counts_updates(self) -> bool:
        """Whether its steps are known to be optimizer updates."""
        return self.step_unit == UPDATES

    @property
    def last_step(self) -> int:
        """The last step with a loss or, if there is none, with a rate."""
        curves = list(self.losses.values()) or self.rates
        return max((int(curve.steps[-1]) for curve in curves), default=0)

    @property
    def peak_lr(self) -> float | None:
        """Its highest rate, if its schedule is known."""
        if self.schedule is None:
            return None
        is_as_logged = self.rates and self.options.peak_lr is None
        return float(max(self.schedule.lr.max(), self.rates[0].values.max() if is_as_logged else 0))

    @property
    def training(self) -> Curve | None:
        """Its training loss, if one stands out."""
        return self._named(self.reading.training_loss)

    @property
    def held_out(self) -> Curve | None:
        """Its held-out loss, if one stands out."""
        return self._named(self.reading.held_out_loss)

    def loss(self) -> Curve | None:
        """The loss that was asked for; or else the held-out one, if it has five values.

        Raises:
            InputError: If several could be meant.
        """
        if self.rivals:
            raise InputError(names.open_choice(self.name, self.rivals, "loss_column"))
        return self._named(self.reading.loss)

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

    def _named(self, wanted: str | None) -> Curve | None:
        found = (c for n, c in self.losses.items() if wanted in (n, names.run_and_metric(n)[1]))
        return next(found, None)
