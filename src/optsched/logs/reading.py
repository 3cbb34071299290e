"""How a log is read: the one value that holds every decision, with the grounds for each."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from optsched.errors import InputError, check_choice, check_count, check_number, check_type
from optsched.files.results import FORMAT_VERSION, PathLike, read_json, write_json
from optsched.logs import names
from optsched.logs.log import UNITS
from optsched.schedules.schedule import MAX_STEPS

GIVEN, STATED, ASSUMED = "given", "stated", "assumed"
EACH_EPOCH, COUNT_ON, NEW_RUN, RESUME = "each epoch", "count on", "new run", "resume"
ABOVE, BELOW, REDRAWN = "above", "below", "redrawn"
COLUMNS = ("step", "loss", "training_loss", "held_out_loss", "rate")
_CHOICES = {
    "step_unit": UNITS,
    "step_line": (ABOVE, BELOW, REDRAWN),
    "restarts": (EACH_EPOCH, COUNT_ON, NEW_RUN, RESUME),
}
_GROUPS = ("step", "loss", "held_out", "lr", "epoch")
# These differ from run to run of one script, so a saved reading holds only those that were given.
_OF_ONE_RUN = ("epoch_length", "step_offset", "updates_per_step", "other_steps")


@dataclass(frozen=True)
class Reading:
    """What a log's columns mean. Whatever is None is decided for each log, or does not arise.

    Attributes:
        pattern: A regular expression whose named groups are the columns of each line.
        dialects: The known trainers and dashboards whose conventions apply.
        step: The column that counts steps.
        step_unit: What it counts, such as "updates" or "epochs".
        step_line: Where a loss's step is, if not on its own line: "above", "below", or in a
            progress bar that is "redrawn" below it.
        other_steps: Counters that stand in where `step` is absent, with the steps in one of each.
        own_counts: Series that count in a way of their own, and go to the last step before them.
        restarts: What it means when the count starts again: "each epoch", "count on",
            "new run" or "resume".
        epoch_length: The steps in an epoch, where the count starts again with each.
        step_offset: What is added to a step before it is scaled, such as 1 for epochs from 0.
        updates_per_step: The optimizer updates in one step.
        loss: The loss to fit.
        training_loss: The loss on the data that is trained on.
        held_out_loss: The loss on other data.
        rate: The column of learning rates.
        repairs: False keeps held-out losses as logged, with any fillers and closing evaluations.
        grounds: For each decision, whether it was given by the user, stated by the log or
            assumed; and the reason.
    """

    pattern: str | None = None
    dialects: list[str] | None = None
    step: str | None = None
    step_unit: str | None = None
    step_line: str | None = None
    other_steps: dict[str, float] | None = None
    own_counts: list[str] | None = None
    restarts: str | None = None
    epoch_length: float | None = None
    step_offset: int | None = None
    updates_per_step: float | None = None
    loss: str | None = None
    training_loss: str | None = None
    held_out_loss: str | None = None
    rate: str | None = None
    repairs: bool | None = None
    grounds: dict[str, tuple[str, str]] = field(default_factory=dict, compare=False, repr=False)

    @property
    def decisions(self) -> dict[str, Any]:
        """What has been decided, by name."""
        return {name: x for name, x in vars(self).items() if x is not None and name != "grounds"}

    def decide(self, basis: str, reason: str, **values: Any) -> "Reading":
        """The reading with those of `values` that are still open. The first to decide wins."""
        new = {name: x for name, x in values.items() if x is not None and vars(self)[name] is None}
        grounds = self.grounds | dict.fromkeys(new, (basis, reason))
        return replace(self, **new, grounds=grounds) if new else self

    def basis(self, name: str) -> str | None:
        """Whether the decision `name` was "given", "stated" or "assumed"."""
        return self.grounds.get(name, (None,))[0]

    def completed(self, other: "Reading") -> "Reading":
        """The reading with what `other` decides too."""
        for name, ground in other.grounds.items():
            self = self.decide(*ground, **{name: getattr(other, name)})
        return self


def write_reading(readings: Sequence[Reading], path: PathLike) -> None:
    """Save what `readings` agree on, with the grounds for it, as JSON that a user can edit."""
    content: dict[str, Any] = {"format": "optsched.reading", "format_version": FORMAT_VERSION}
    grounds = {}
    for name in (name for name in vars(Reading()) if name != "grounds"):
        values = [getattr(reading, name) for reading in readings]
        if name in COLUMNS:  # A chart's heading has its run's name before the column's.
            values = [value and names.run_and_metric(value)[1] for value in values]
        is_shared = all(value == values[0] for value in values)
        is_general = name not in _OF_ONE_RUN or readings[0].basis(name) == GIVEN
        content[name] = values[0] if is_shared and is_general else None
        if not is_shared:
            grounds[name] = "left open: the logs differ"
        elif values[0] is not None:
            left_open = "" if is_general else f"left open: here {values[0]}, "
            grounds[name] = left_open + ": ".join(readings[0].grounds[name])
    write_json(path, content | {"grounds": grounds})


def as_reading(given: Reading | PathLike) -> Reading:
    """A user's reading, or the one in their file, checked, with all of it marked as given."""
    if isinstance(given, Reading):
        return _checked(given.decisions)
    content = read_json(given, "reading")
    try:
        skipped = ("format", "format_version", "grounds")
        return _checked({k: x for k, x in content.items() if k not in skipped and x is not None})
    except InputError as error:
        raise InputError(f"In {given}, {str(error).replace('`', chr(34))}") from error


def pattern_groups(pattern: str) -> list[str]:
    """The column for each named group. A number may follow a name that is needed twice."""
    try:
        groups = [name.rstrip("0123456789_") for name in re.compile(pattern).groupindex]
    except (re.error, RecursionError, OverflowError) as error:
        raise InputError(f"`pattern` is not a regular expression: {error}.") from error
    if unknown := [name for name in groups if name not in _GROUPS]:
        raise InputError(f"`pattern` has a group {unknown[0]!r}; use {', '.join(_GROUPS)}.")
    if not {"loss", "held_out", "lr"}.intersection(groups):
        raise InputError(
            r"`pattern` needs a group named loss, held_out or lr, as in (?P<loss>\S+)."
        )
    return groups


def _checked(values: dict[str, Any]) -> Reading:
    for name, value in values.items():
        check_choice("a key", name, [key for key in vars(Reading()) if key != "grounds"])
        if name in _CHOICES:
            check_choice(name, value, _CHOICES[name])
        elif name in COLUMNS:
            values[name] = check_type(name, value, str).strip().lower()
        elif name == "pattern":
            pattern_groups(check_type(name, value, str))
        elif name in ("dialects", "own_counts"):
            values[name] = [check_type(name, x, str) for x in check_type(name, value, list, tuple)]
        elif name == "step_offset":
            values[name] = check_count(name, value, at_least=-MAX_STEPS, at_most=MAX_STEPS)
        elif name == "repairs":
            check_type(name, value, bool)
        else:
            numbers = check_type(name, value, dict).values() if name == "other_steps" else [value]
            for number in numbers:
                check_number(name, number, above=0, at_most=MAX_STEPS)
    return Reading().decide(GIVEN, "`reading`", **values)
