"""What a user can say about a log that the log does not say itself."""

from dataclasses import dataclass, field
from functools import cached_property

from optsched.errors import InputError, check_count, check_number, check_type
from optsched.files.results import PathLike
from optsched.logs.reading import COLUMNS, GIVEN, Reading, as_reading, pattern_groups
from optsched.schedules.schedule import MAX_STEPS

FAMILIES = ("constant", "cosine", "linear", "wsd")
_DECISIONS = {"step_column": "step", "lr_column": "rate", "loss_column": "loss"}
_DECISIONS |= {"updates_per_step": "updates_per_step", "pattern": "pattern"}


@dataclass(frozen=True)
class LogOptions:
    """How to read one log. Nothing is needed where the file speaks for itself.

    Attributes:
        warmup: The updates of a linear warm-up that the log does not show.
        lr_file: A file that holds the rates, where they were saved apart from the losses.
        step_column: The column that counts steps.
        lr_column: The column of learning rates.
        loss_column: The column of losses.
        run_name: The one run to take from a file or folder that holds several.
        updates_per_step: The optimizer updates in one of the log's steps: 390 for epochs of 390
            updates, or 1/8 for micro-batches that are accumulated eight at a time.
        schedule: The family of a schedule that was not logged: constant, cosine, linear or wsd.
        peak_lr: The peak rate of `schedule`, or the rate that a logged multiplier multiplies.
        min_lr: The rate at which the decay of `schedule` ends. The default is 0.
        decay_fraction: The share of the run that the linear cooldown of wsd takes.
        total_steps: The updates that `schedule` was planned for. The default is the total that
            the log states, or else its last step.
        pattern: A regular expression that reads each line by its named groups: step, loss,
            held_out, lr and epoch.
        reading: A `Reading`, or the file that `optsched inspect --save-reading` wrote.
    """

    warmup: int | None = None
    lr_file: PathLike | None = None
    step_column: str | None = None
    lr_column: str | None = None
    loss_column: str | None = None
    run_name: str | None = None
    updates_per_step: float | None = None
    schedule: str | None = None
    peak_lr: float | None = None
    min_lr: float | None = None
    decay_fraction: float | None = None
    total_steps: int | None = None
    pattern: str | None = None
    reading: Reading | PathLike | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        for name, least in (("warmup", 0), ("total_steps", 1)):
            if (count := getattr(self, name)) is not None:
                count = check_count(name, count, at_least=least, at_most=MAX_STEPS)
                object.__setattr__(self, name, count)
        for name in ("step_column", "lr_column", "loss_column"):
            if (column := getattr(self, name)) is not None:
                object.__setattr__(self, name, column.strip().lower())
        for name, most in (("updates_per_step", MAX_STEPS), ("peak_lr", None)):
            if (number := getattr(self, name)) is not None:
                check_number(name, number, above=0, at_most=most)
        if self.pattern is not None:
            pattern_groups(check_type("pattern", self.pattern, str))
        if self.reading is not None:
            object.__setattr__(self, "reading", as_reading(self.reading))
        self._check_schedule()

    @cached_property
    def given(self) -> Reading:
        """The decisions that these options make."""
        reading = Reading()
        for option, name in _DECISIONS.items():
            reading = reading.decide(GIVEN, f"`{option}`", **{name: getattr(self, option)})
        return reading.completed(self.reading) if isinstance(self.reading, Reading) else reading

    @property
    def columns(self) -> frozenset[str]:
        """The columns that were asked for by name."""
        return frozenset(filter(None, (getattr(self.given, name) for name in COLUMNS)))

    def _check_schedule(self) -> None:
        if self.schedule is None:
            for name in ("min_lr", "decay_fraction", "total_steps"):
                if getattr(self, name) is not None:
                    raise InputError(f"`{name}` describes a schedule, so give `schedule` too.")
            return
        if self.schedule not in FAMILIES:
            raise InputError(
                f"`schedule` must be one of {', '.join(FAMILIES)}, not {self.schedule!r}."
            )
        if self.peak_lr is None:
            raise InputError("`schedule` needs `peak_lr`.")
        if (self.schedule == "wsd") != (self.decay_fraction is not None):
            raise InputError("Give `decay_fraction` with `schedule` wsd, and with no other.")
        if self.decay_fraction is not None:
            check_number("decay_fraction", self.decay_fraction, above=0, at_most=1)
        if self.min_lr is not None:
            check_number("min_lr", self.min_lr, at_least=0, at_most=self.peak_lr)
            if self.schedule == "constant":
                raise InputError("A constant `schedule` has no `min_lr`.")
