"""A plan as one trainer can run it: its batch in that trainer's terms, and the rates to aim at."""

from dataclasses import dataclass, field, replace

import numpy as np

from optsched.errors import InputError
from optsched.export.stages import Stages
from optsched.export.trainer import Run, Settings, Trainer, rounded
from optsched.schedules import Schedule
from optsched.schedules.grid import midpoints, stairs
from optsched.schedules.plan import Plan
from optsched.schedules.rates_alone import ramps_batch
from optsched.schedules.schedule import MAX_ROWS, Counts, Floats


@dataclass(frozen=True)
class Target:
    """What a trainer's built-in schedule should come near.

    Attributes:
        schedule: The rates that are wanted, with the batches that the trainer will run, in the
            plan's unit. A row begins at the plan's `start`.
        run: The settings besides the rates.
        clock: How far each update moves the trainer's scheduler on, if not by 1.
        notes: What became of the batch.
        not_carried: What could not be given as settings, by name.
    """

    schedule: Schedule
    run: Run
    clock: Stages | None = None
    notes: tuple[str, ...] = ()
    not_carried: dict[str, str] = field(default_factory=dict)

    def reading(self, step: Floats) -> Floats:
        """Where the trainer's scheduler stands at these updates."""
        return step if self.clock is None else self.clock.seen(step)


def with_batch_column(plan: Plan) -> Schedule:
    """The schedule of `plan`, with its batch as a column if it has one anywhere."""
    schedule, batch = plan.schedule, plan.batch
    if batch is None or (schedule.batch is not None and plan.start == 0):
        return schedule
    # The column of a run under way is from its log, which may count sequences.
    shares = 1 if schedule.batch is None else schedule.batch / schedule.batch[-1]
    return Schedule(schedule.lr, np.maximum(np.round(batch * shares), 1), lengths=schedule.lengths)


def find_target(plan: Plan, host: Trainer, sequence_length: int | None) -> Target:
    """`plan` for `host`. Where the batch has to change, the run still sees the same tokens."""
    schedule = _split_at(with_batch_column(plan), plan.start)
    decay = None if plan.weight_decay is None else rounded(plan.weight_decay)
    run = Run(schedule.steps, plan.start > 0, decay)
    if schedule.batch is None:
        return Target(schedule, run)
    batches = _Batches(replace(plan, schedule=schedule), host, sequence_length)
    stages = batches.stages
    return Target(
        _rates_under(stages, batches.plan),
        replace(run, updates=stages.steps, batch=batches.setting, ramp=batches.ramp),
        stages.scaled(1 / batches.clock_unit) if host.counts_samples else None,
        tuple(batches.notes),
        batches.not_carried,
    )


def end_of_rise(schedule: Schedule) -> int:
    """The row at which the rates first stop rising."""
    lr = schedule.lr
    return int(np.argmax(np.append(np.diff(lr) <= 1e-9 * lr[:-1], True) & (lr > 0)))


class _Batches:
    """The batches that a trainer will run for a plan, with their settings and what to say.

    `stages` is in the plan's unit, and `setting` and `ramp` are in the trainer's.
    """

    def __init__(self, plan: Plan, host: Trainer, sequence_length: int | None) -> None:
        assert plan.schedule.batch is not None
        self.plan, self.host, self.sequence_length = plan, host, sequence_length
        self.planned = Stages.of(plan.schedule.batch, plan.schedule.lengths)
        self.setting: int | None = None
        self.ramp: Settings = {}
        self.notes: list[str] = []
        self.not_carried: dict[str, str] = {}
        counts_tokens = host.batching.unit == "tokens"
        # The plan's tokens in one of the trainer's units, if that is known.
        self.unit = (None if sequence_length == 1 else 1) if counts_tokens else sequence_length
        if plan.start and plan.batch is None:
            self.unit = self.sequence_length = None  # A log's batch may count anything.
        self._refuse_less_than_a_sequence()
        self.stages = self._ramped() or self._steady()

    @property
    def clock_unit(self) -> float:
        return self.unit if self.ramp and self.unit else float(self.stages.sizes[-1])

    def _refuse_less_than_a_sequence(self) -> None:
        least = self.planned.sizes.min()
        if least < (self.sequence_length or 1):
            raise InputError(
                f"The plan has a batch of {least:,.0f}, which is less than one sequence of "
                f"{self.sequence_length:,} tokens; if its batch already counts sequences, give 1 "
                "as `sequence_length`."
            )

    def _ramped(self) -> Stages | None:
        fit_ramp, unit = self.host.batching.ramp, self.unit
        if len(self.planned.sizes) == 1 or self.plan.start or not (fit_ramp and unit):
            return None
        found = fit_ramp(self.planned.scaled(1 / unit), (self.sequence_length or 1) // unit)
        if found is None:
            return None
        own, self.ramp = found
        stages = own.scaled(unit)
        note = (
            f"The batch rises from {own.sizes[0]:,.0f} to {own.sizes[-1]:,.0f} "
            f"{self.host.batching.unit} in {len(own.sizes)} stages, each of which must divide "
            "among your processes and micro-batches."
        )
        if not np.array_equal(stages.edges, self.planned.edges) or self.planned.distance(stages):
            note += (
                f" That is {self.host.name}'s nearest ramp: it is typically "
                f"{np.expm1(self.planned.distance(stages)):.0%} from the plan's, and takes "
                f"{stages.steps:,} updates for the plan's {self.planned.steps:,}. The rates are "
                "moved by the square root of the difference."
            )
        self.notes.append(note)
        return stages

    def _steady(self) -> Stages:
        planned, start, sequence = self.planned, self.plan.start, self.sequence_length or 1
        wanted = float(planned.at(start)) if start else planned.total / planned.steps
        # The batch must divide among the processes, so keep any factor that a ramp's all have.
        factor = 1 if start else int(np.gcd.reduce((planned.sizes / sequence).round().astype(int)))
        sequences = round(wanted / sequence / factor) * factor
        # A run under way has its batch, however that was rounded when it was stated.
        size = wanted if start else sequences * sequence
        steps = max(round((planned.total - float(planned.seen(start))) / size), 1)
        past = np.diff(np.minimum(planned.edges, start))
        if ramps_batch(self.plan.rest):
            self.not_carried["batch_ramp"] = (
                f"The batch ramp: {self._why_no_ramp()}. These settings hold the batch at "
                f"{size:,.0f} for the same tokens, and move the rates by the square root of the "
                "difference. optsched.integrations.torch follows a ramp exactly."
            )
        self._state(sequences)
        self.notes.append(self._describe(round(wanted), sequences, start + steps))
        return Stages.of([*planned.sizes, size], [*past, steps])

    def _why_no_ramp(self) -> str:
        if self.host.batching.ramp is None:
            return f"{self.host.name} has none"
        if self.plan.start:
            return "one is exported only for a new run"
        return (
            "give --sequence-length" if self.unit is None else f"{self.host.name} has none like it"
        )

    def _state(self, sequences: int) -> None:
        batching = self.host.batching
        if self.unit is not None:
            size = sequences * (self.sequence_length or 1) // self.unit
            if batching.is_one_setting:
                self.setting = size
                return
            remedy = f"make {batching.name} come to {size:,}"
        elif self.plan.start and self.plan.batch is None:
            return
        elif batching.unit == "tokens":
            remedy = f"{batching.name} counts tokens, so multiply by those of an example"
        else:
            remedy = (
                f"{batching.name} counts sequences, so give --sequence-length (1 if the plan's "
                "batch counts examples)"
            )
        self.not_carried["batch"] = f"The batch: {remedy}."

    def _describe(self, wanted: int, sequences: int, steps: int) -> str:
        if self.plan.start and self.plan.batch is None:
            return "Keep the batch that the run has."
        length = self.sequence_length or 1
        kind = "a mean batch" if ramps_batch(self.plan.rest) else "a batch"
        unit = {None: "tokens (or examples)", 1: "examples"}.get(self.sequence_length, "tokens")
        note = f"The plan is for {kind} of {wanted:,} {unit} an update"
        own = f"{sequences:,} sequences of {length:,}" if length > 1 else f"{sequences:,}"
        if sequences * length == wanted:
            return f"{note}: {own}." if length > 1 else f"{note}."
        note += f", which is rounded to {own}."
        if steps != self.planned.steps:
            note += f" The same tokens then take {steps:,} updates, not {self.planned.steps:,}."
        return note


def _split_at(schedule: Schedule, step: int) -> Schedule:
    """The same schedule, in which a row begins at `step`."""
    row = schedule.row_at(step)
    if schedule.starts[row] == step:
        return schedule
    edges = np.append(np.insert(schedule.starts, row + 1, step), schedule.steps)
    columns = {k: np.insert(v, row, v[row]) for k, v in schedule.columns.items()}
    return Schedule(**columns, lengths=np.diff(edges))


def _rates_under(stages: Stages, plan: Plan) -> Schedule:
    """The plan's rates at the same tokens, in a run with the batches of `stages`."""
    schedule = plan.schedule
    assert schedule.batch is not None
    planned = Stages.of(schedule.batch, schedule.lengths)
    if np.array_equal(stages.edges, planned.edges) and np.array_equal(stages.sizes, planned.sizes):
        return schedule
    rows = np.cumsum(stairs(stages.steps, fine=stages.steps <= MAX_ROWS))
    past = schedule.starts[schedule.starts <= plan.start]
    edges: Counts = np.unique(np.concatenate([past, rows[rows > plan.start], stages.edges]))
    lengths = np.diff(edges)
    own, planned_steps = midpoints(lengths), midpoints(schedule.lengths)
    matched = planned.step_at(stages.seen(own + 0.5))
    lr = np.interp(matched - 0.5, planned_steps, schedule.lr)
    if ramps_batch(plan.rest):
        # Adam's usual rule for another batch. A warm-up needs its updates, whatever the batch.
        moved = lr * np.sqrt(stages.at(own) / planned.at(matched))
        lr = np.where(own < plan.start, lr, np.minimum(moved, plan.rest.lr.max()))
        is_warming = own < schedule.starts[end_of_rise(schedule)]
        lr = np.where(is_warming, np.interp(own, planned_steps, schedule.lr), lr)
    return Schedule(lr, stages.at(own).round(), lengths=lengths)
