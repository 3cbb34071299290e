"""A schedule with the settings that it was planned for, which its file keeps in PATH.json."""

import os
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol

from optsched.errors import InputError, check_count, check_number
from optsched.files.results import PathLike, read_json
from optsched.schedules.columns import BASIC_COLUMNS, COLUMNS
from optsched.schedules.file import ScheduleLike, as_schedule
from optsched.schedules.schedule import Schedule

# The numbers that a plan's record may hold, each with its bounds.
_NUMBERS: dict[str, dict[str, float]] = {
    "weight_decay": {"at_least": 0},
    "batch": {"at_least": 1},
    "parameters": {"above": 0},
    "final_loss": {"above": 0},
    "offset": {"above": -1},
}
_DECIDED = (*_NUMBERS, "start", "action", "factors", "relative")


class HasSchedule(Protocol):
    """A result that holds a schedule, such as a recommendation."""

    @property
    def schedule(self) -> Schedule: ...


PlanLike = ScheduleLike | HasSchedule


@dataclass(frozen=True)
class Plan:
    """All of a plan that a trainer needs. None is a setting that the plan leaves open.

    Attributes:
        schedule: The whole run.
        weight_decay: AdamW's decay.
        batch: The tokens, or examples, in an update.
        parameters: The model's size.
        start: The step at which a run under way takes up the plan, or 0 for a new run.
        factors: Other settings by name, such as the optimizer.
        final_loss: The loss that was forecast for it.
        offset: The share by which a run under way lay above its forecast.
        relative: Whether its rates are only shares of a peak, as its table of runs had no rates.
        action: What a run under way is to do. With "carry on", the schedule is its own.
    """

    schedule: Schedule
    weight_decay: float | None = None
    batch: float | None = None
    parameters: float | None = None
    start: int = 0
    factors: Mapping[str, Any] = field(default_factory=dict)
    final_loss: float | None = None
    offset: float | None = None
    relative: bool = False
    action: str | None = None

    def deciding(self, record: Mapping[str, Any]) -> "Plan":
        """This plan, with the settings that `record` holds."""
        found = {name: record[name] for name in _DECIDED if record.get(name) is not None}
        for name in found.keys() & _NUMBERS:
            found[name] = check_number(name, found[name], **_NUMBERS[name])
        if "start" in found:
            last = self.schedule.steps - 1
            found["start"] = check_count("start", found["start"], at_least=0, at_most=last)
        if not isinstance(found.get("factors", {}), Mapping):
            raise InputError("`factors` must map each factor's name to its value.")
        return replace(self, **found)

    def require_real_rates(self) -> None:
        """Refuse shares of a peak, which would train at a rate of 1."""
        if self.relative:
            raise InputError(
                "The plan's table had no learning rates, so it holds shares of a peak; give "
                "export your `peak_lr`, or give an adapter peak * read_schedule(path).lr."
            )

    @property
    def rest(self) -> Schedule:
        """The updates that are still to be made."""
        whole = self.schedule
        if self.start == 0:
            return whole
        row = whole.row_at(self.start)
        lengths = whole.lengths[row:].copy()
        lengths[0] -= self.start - whole.starts[row]
        return Schedule(**{k: v[row:] for k, v in whole.columns.items()}, lengths=lengths)


def open_plan(source: PlanLike) -> Plan:
    """What `read_plan` finds, if a trainer can use its rates."""
    plan = read_plan(source)
    plan.require_real_rates()
    return plan


def read_plan(source: PlanLike, *, follows: Collection[str] = BASIC_COLUMNS) -> Plan:
    """The schedule that `as_schedule` finds in `source`, with what was decided with it."""
    held = getattr(source, "schedule", None)
    if isinstance(held, Schedule):
        return Plan(as_schedule(held, follows=follows)).deciding(_own_record(source))
    plan = Plan(as_schedule(source, follows=follows))  # type: ignore[arg-type]
    if isinstance(source, str | os.PathLike):
        try:
            return plan.deciding(_saved_record(source, plan.schedule))
        except InputError as error:
            warnings.warn(
                f"{source}.json is left out, with any weight decay that it holds. {error}",
                stacklevel=2,
            )
    return plan


def _own_record(result: Any) -> Mapping[str, Any]:
    if isinstance(getattr(result, "parameters", None), Mapping):
        return {}  # A solution of the theory, whose parameters are its inputs.
    if hasattr(result, "record"):
        return result.record()
    return {name: getattr(result, name, None) for name in _DECIDED}


def _saved_record(path: PathLike, schedule: Schedule) -> Mapping[str, Any]:
    """What was saved beside the file at `path`, which holds `schedule`."""
    sidecar = Path(f"{os.fspath(path)}.json")
    if not sidecar.is_file():
        return {}
    newest = max(column.since for column in COLUMNS.values())
    record = read_json(sidecar, "schedule", newest).get("parameters")
    if not isinstance(record, Mapping):
        raise InputError("It has no parameters.")
    if "noise" in record:  # It describes a model of the theory, whose batch is not a trainer's.
        return {}
    if record.get("steps") not in (None, schedule.steps):
        raise InputError(
            f"It is for a plan of {record['steps']} steps, and the schedule has {schedule.steps}."
        )
    return record
