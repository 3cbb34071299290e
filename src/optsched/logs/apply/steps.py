"""Give every logged value its step, as a reading says."""

import numpy as np

from optsched.errors import InputError
from optsched.logs import names
from optsched.logs.log import ROWS
from optsched.logs.names import Counter
from optsched.logs.reading import BELOW, COUNT_ON, EACH_EPOCH, NEW_RUN, REDRAWN, Reading
from optsched.logs.source import JSON, Column, Source, distinct, filled
from optsched.schedules.schedule import MAX_STEPS, Counts, Floats

_LARGEST_COUNT = 2**53


class Rows:
    """The rows of a source that hold `measures`: its losses and rates, of which the first leads.

    An array of steps has one for each row, or NaN.
    """

    def __init__(self, source: Source, measures: dict[str, Column]) -> None:
        self.source, self.measures = source, measures
        self.lead = next(iter(measures.values()))
        self.counters = names.counters([*source.columns, *source.faults])
        counted = {name: source.columns[name] for name in self.counters if name in source.columns}
        parts = [*measures.values(), *(counted.values() if source.is_table else [])]
        self.rows = distinct(np.concatenate([part.rows for part in parts]))
        epochs = (column for n, column in counted.items() if self.counters[n] == Counter.EPOCH)
        self.epoch = next(epochs, self.lead.where(slice(0)))
        self.notes: list[str] = []
        self._counters: dict[str, Column] = {}

    def steps(self, reading: Reading) -> Column:
        """The step of every row that has one."""
        name = reading.step
        if name is None or reading.step_unit == ROWS:
            steps = self._by_rows(
                name, self.source.starts[: None if reading.restarts == NEW_RUN else 0]
            )
        else:
            steps = self.counted(name, reading)
            if reading.restarts == EACH_EPOCH:
                steps = self._across_epochs(steps, reading.epoch_length or 0)
            elif names.counter(name) != Counter.EPOCH:
                steps = self._inherited(steps, reading.own_counts or [])
        return Column(self.rows, steps).where(np.isfinite(steps))

    def counted(self, name: str, reading: Reading) -> Floats:
        """The steps that the counter `name` and its stand-ins show."""
        if names.counter(name) == Counter.EPOCH:
            epochs = self.epochs(name)
            steps = epochs.round() if (self.progress(epochs).values % 1).any() else np.ceil(epochs)
        else:
            own = self.counter(name)
            steps = own.at(self.rows)
            for other, ratio in (reading.other_steps or {}).items():
                if other in self.source.columns:
                    values = self.source.columns[other].at(self.rows).clip(0, _LARGEST_COUNT)
                    steps = filled(steps, np.round(ratio * values))
            if reading.step_line:
                steps = filled(steps, self.from_other_lines(own, reading.step_line))
        return self._counted_on(steps, name) if reading.restarts == COUNT_ON else steps

    def counter(self, name: str) -> Column:
        if name not in self._counters:
            self._counters[name] = self._checked(name)
        return self._counters[name]

    def _checked(self, name: str) -> Column:
        column = self.source.column(name)
        column = column.where(~np.isnan(column.values))
        values, may_be_fraction = column.values, names.counter(name) in names.AMOUNTS
        valid = (values >= 0) & (values <= _LARGEST_COUNT) & ((values % 1 == 0) | may_be_fraction)
        # Some trainers log their first evaluation as step −1.
        if self.source.is_free_text or ((values[~valid] == -1).all() and valid.any()):
            return column.where(valid)
        if not valid.all():
            row = int(np.argmin(valid))
            raise self.source.error(
                column.rows[row],
                f"{names.printed(name)} must be a whole number, 0 or more, not {values[row]:g}; "
                "name another column with `step_column`",
            )
        return column

    def epochs(self, name: str) -> Floats:
        """What comes before the first epoch's number is at the end of the epoch before it."""
        column = self.source.column(name)
        column = column.where((column.values >= 0) & (column.values <= MAX_STEPS))
        return filled(column.latest(self.rows), max(first_step(column.values) - 1, 0))

    def from_other_lines(self, own: Column, step_line: str) -> Floats:
        above = own.latest(self.rows)
        if step_line == REDRAWN:
            return filled(own.following(self.rows), above)
        if step_line != BELOW or not len(own):
            return above
        steps = own.values[np.searchsorted((own.rows[:-1] + own.rows[1:]) / 2, self.rows)]
        steps[self.places(self.lead)] = own.following(self.lead.rows - 1)
        return steps

    def places(self, column: Column) -> Counts:
        is_whole = len(column) == len(self.rows)
        return np.arange(len(column)) if is_whole else np.searchsorted(self.rows, column.rows)

    def progress(self, steps: Floats) -> Column:
        """The steps of the leading loss."""
        values = steps[self.places(self.lead)]
        return Column(self.lead.rows, values).where(np.isfinite(values))

    def _counted_on(self, steps: Floats, name: str) -> Floats:
        progress = self.progress(steps)
        at, again = progress.values, resets(progress.values)
        lengths = at[again - 1] + (at[again] == 0)
        if name in self.source.totals and names.counter(name) != Counter.EPOCH:
            lengths = np.fmax(lengths, self.source.totals[name].at(progress.rows[again - 1]))
        if len(again):
            self.notes.append(
                f"In {self.source.path}, {name!r} starts again {len(again):,} time(s) while the "
                "loss carries on, so it is read as one run whose count continues."
            )
        offsets = Column(progress.rows[again], np.cumsum(lengths))
        return steps + np.nan_to_num(offsets.latest(self.rows))

    def _across_epochs(self, steps: Floats, length: float) -> Floats:
        progress = self.progress(steps)
        if not len(progress) or length + 1 < progress.values.max():
            raise InputError(f"{self.source.path} counts past the epoch_length of its `reading`.")
        epochs = Column(progress.rows, np.floor(self.epoch.latest(progress.rows)))
        first = np.nanmin(epochs.values, initial=1.0)
        counted = (filled(epochs.values, first) - first) * length + progress.values
        # Other rows follow the progress before them, or close its epoch if they come at the end.
        before = epochs.latest(self.rows)
        is_last = np.isfinite(before) & (epochs.following(self.rows) != before)
        inside = Column(progress.rows, counted).latest(self.rows)
        steps = np.where(is_last, (before - first + 1) * length, inside)
        steps[self.places(progress)] = counted
        into_epoch = progress.values[0] if progress.values[0] <= interval(progress.values) else 0
        return filled(steps, max(first_step(counted) - into_epoch, 0)).round()

    def _inherited(self, steps: Floats, own_counts: list[str]) -> Floats:
        """A value with no step, or with a count of its own, belongs to the progress before it."""
        if not own_counts and not np.isnan(steps).any():
            return steps
        progress, known = self.progress(steps), Column(self.rows, steps).where(np.isfinite(steps))
        start = first_step(progress.values)
        for name, column in reversed(self.measures.items()):
            places, before = self.places(column), progress.latest(column.rows)
            lacking = np.isnan(steps[places])
            is_lost = lacking & np.isnan(self.epoch.at(column.rows)) & ~np.isnan(column.values)
            if self.source.is_table and is_lost.any():
                row = column.rows[np.argmax(is_lost)]
                raise self.source.error(row, f"{names.printed(name)} has no step")
            if name in own_counts:
                steps[places] = np.nan_to_num(before)
                self.notes.append(
                    f"In {self.source.path}, {name!r} does not count steps as the rest does, so "
                    "each value is put at the last step logged before it."
                )
                continue
            steps[places[lacking]] = filled(known.latest(column.rows[lacking]), start)
            if len(progress) and lacking[0] and np.isnan(before[0]):
                # A trainer that evaluates before its first step does so on a resume too.
                after = progress.following(column.rows)
                opens = lacking & (after < before) & (np.diff(after, append=np.inf) != 0)
                steps[places[opens]] = np.where(after > progress.values[0], after, start)[opens]
        return steps

    def _by_rows(self, epoch: str | None, starts: Counts) -> Floats:
        """Count the lead's rows from each of `starts`. Where its epoch goes back, so does that."""
        counts = np.arange(1.0, len(self.lead) + 1)
        is_epoch = epoch and names.counter(epoch) == Counter.EPOCH
        epochs = self.epochs(epoch)[self.places(self.lead)] if epoch and is_epoch else counts.copy()
        done_before = Column(starts, np.searchsorted(self.lead.rows, starts).astype(float))
        counts -= np.nan_to_num(done_before.latest(self.lead.rows))
        backs = 1 + np.flatnonzero(np.diff(epochs) < 0)
        for back in backs if len(backs) < 1000 else []:
            done = counts[:back][epochs[:back] < epochs[back]]
            counts[back:] += (done[-1] if len(done) else 0) + 1 - counts[back]
        steps = np.nan_to_num(Column(self.lead.rows, counts).latest(self.rows))
        # In a document, a list under another key runs alongside the lead, though it follows it.
        for name, column in self.measures.items() if self.source.format == JSON else []:
            is_apart = column.rows[0] > self.lead.rows[-1] or column.rows[-1] < self.lead.rows[0]
            if is_apart and len(column) > 1:
                every = len(self.lead) / len(column)
                steps[self.places(column)] = np.ceil(every * np.arange(1, len(column) + 1) - 1e-6)
                self.notes += [
                    f"{self.source.path} has lists of different lengths: {name!r} is taken to be "
                    f"logged every {every:.4g} entries."
                ] * (every != 1)
        return steps


def resets(steps: Floats | Counts) -> Counts:
    """The places at which a count goes back to where it began."""
    return 1 + np.flatnonzero((np.diff(steps) < 0) & (steps[1:] <= steps[:1]))


def interval(steps: Floats) -> float:
    return float(np.median(np.diff(distinct(steps), prepend=0)))


def first_step(steps: Floats) -> float:
    """What comes before any step is at step 0, unless the run was resumed."""
    seen = distinct(steps[:1000])
    return float(steps[0]) if len(seen) > 1 and steps[0] > 2 * (seen[1] - seen[0]) else 0.0
