"""Give every logged value its step, from whichever counters the file has."""

from dataclasses import dataclass, field

import numpy as np

from optsched.errors import InputError
from optsched.logs import names
from optsched.logs.log import UPDATES
from optsched.logs.names import Counter
from optsched.logs.options import LogOptions
from optsched.logs.source import (
    CONSOLE,
    EVENTS,
    JSON,
    MLFLOW,
    TABLE,
    Column,
    Source,
    changed,
    distinct,
)
from optsched.schedules.schedule import MAX_STEPS, Counts, Floats

EPOCHS, CALLS, ROWS, TOKENS = "epochs", "calls of log", "logged rows", "tokens"
MICRO_BATCHES, EXAMPLES, STEPS = "micro-batches", "examples", "steps"
_UNITS = {
    Counter.CALL: CALLS,
    Counter.EPOCH: EPOCHS,
    Counter.TOKEN: TOKENS,
    Counter.EXAMPLE: EXAMPLES,
}
_LARGEST_COUNT = 2**53


@dataclass
class Axis:
    """The step of every row that has one, and what those steps count.

    `total` is the length that the log states for the run, and `epochs` the epoch of each row.
    """

    steps: Column
    unit: str
    epochs: Column
    total: float | None = None
    is_scaled: bool = False
    notes: list[str] = field(default_factory=list)


def find_axis(source: Source, measures: dict[str, Column], options: LogOptions) -> Axis:
    """`measures` are the losses and rates, with the one that shows the run's progress first."""
    return _Search(source, measures, options).axis()


def _filled(values: Floats, otherwise: Floats | float) -> Floats:
    return np.where(np.isnan(values), otherwise, values)


def _is_plain(counter: str) -> bool:
    is_training = "/" not in counter or bool(names.TRAINING.intersection(names.words(counter)))
    return is_training and not names.is_held_out(counter)


def _usual(values: Floats) -> float | None:
    seen, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    return float(seen[np.argmax(counts)]) if len(seen) else None


def _evenness(steps: Floats) -> float:
    """The share of the gaps that have the usual length."""
    gaps = np.diff(steps)
    return float(np.mean(gaps == _usual(gaps))) if len(gaps) > 2 else 0.0


def _start(steps: Floats) -> float:
    """What comes before any step is at step 0, unless the run was resumed."""
    seen = distinct(steps[:1000])
    is_resumed = len(seen) > 1 and steps[0] > 2 * (seen[1] - seen[0])
    return float(steps[0]) if is_resumed else 0.0


class _Search:
    def __init__(self, source: Source, measures: dict[str, Column], options: LogOptions) -> None:
        self.source, self.measures, self.options = source, measures, options
        self.lead = next(iter(measures.values()))
        kinds = {name: names.counter(name) for name in (*source.columns, *source.faults)}
        found = {name: kind for name, kind in kinds.items() if kind is not None}
        # "run - _step" beside "step" is a plotted series, and "train/step" outranks "eval/step".
        order = sorted(found, key=lambda n: (found[n], " - " in n, not _is_plain(n)))
        self.counters = {name: found[name] for name in order}
        counted = [source.columns[name] for name in order if name in source.columns]
        parts = [*measures.values(), *(counted if source.format == TABLE else [])]
        self.rows = distinct(np.concatenate([part.rows for part in parts]))
        epoch = next((n for n in order if found[n] == Counter.EPOCH and n in source.columns), None)
        self.epoch = (
            source.columns[epoch].where(slice(None)) if epoch else self.lead.where(slice(0))
        )
        self.notes: list[str] = []

    def axis(self) -> Axis:
        name = self._counter()
        kind = self.counters.get(name or "", Counter.STEP)
        if name is None:
            return self._by_rows()
        if kind == Counter.EPOCH:
            return self._by_epochs(name)
        own = self._checked(name, kind)
        steps = self._from_all_counters(name, own)
        if Counter.UPDATE < kind <= Counter.BAR and (axis := self._within_epochs(name, steps)):
            return axis
        self._note_lone_epoch(name, steps)
        steps = self._inherited(self._continued(steps, name), name)
        total = _usual(self.source.totals[name].values) if name in self.source.totals else None
        stated = [self.source.columns.get(column) for column in names.TOTALS]
        total = total or next((_usual(column.values) for column in stated if column), None)
        return self._result(steps, self._unit(name, kind, steps), total)

    def _result(self, steps: Floats, unit: str, total: float | None = None) -> Axis:
        known = np.isfinite(steps)
        column = Column(self.rows[known], steps[known])
        return Axis(column, unit, self.epoch, total, notes=self.notes)

    def _counter(self) -> str | None:
        """The best counter that moves with the losses: on their own rows, or else just above."""
        if self.options.step_column is not None:
            return self.source.find(self.options.step_column, "step_column")
        usable = [name for name in self.counters if self._moves(name, carried=False)]
        if self.source.format != TABLE:
            carried = [name for name in self.counters if self._moves(name, carried=True)]
            if carried and (not usable or self.counters[usable[0]] >= Counter.EPOCH):
                usable = sorted({*usable[:1], carried[0]}, key=self.counters.__getitem__)
        if not usable:
            return None
        best = usable[0]
        if self.counters[best] == Counter.CALL and self._has_a_row_an_epoch():
            return next(name for name in self.counters if self.counters[name] == Counter.EPOCH)
        if self.counters[best] <= Counter.ITERATION:
            self._check_rivals(
                best, [name for name in self.counters if name in self.source.columns]
            )
        return best

    def _moves(self, name: str, *, carried: bool) -> bool:
        kind = self.counters[name]
        if name in self.source.faults and kind > Counter.ITERATION:
            return False
        column = self.source.column(name)
        values = column.latest(self.lead.rows) if carried else column.at(self.lead.rows)
        known = np.isfinite(values)
        if 2 * known.sum() < len(known):
            return False
        if known.sum() == 1:
            return kind <= Counter.ITERATION or kind == Counter.EPOCH
        change = np.diff(values[known])
        if kind >= Counter.TOKEN or kind == Counter.TALLY:
            return bool(np.mean(change > 0) > 0.8)
        if carried:
            is_in_epochs = kind <= Counter.BATCH and len(self.epoch) > 1 and change.any()
            share = 0.4 if is_in_epochs else 0.7
            return bool(np.mean(change > 0) > share) or (
                kind == Counter.EPOCH and bool(change.any())
            )
        if kind == Counter.BATCH and name not in self.source.totals:
            return bool(np.mean(change > 0) > 0.5)  # Or else it is the size of the batch.
        new_epoch = np.diff(self.epoch.latest(self.lead.rows[known])) > 0
        is_unset = self.source.format in (EVENTS, MLFLOW) and not change.any()
        return bool(change.any() or new_epoch.any()) and not is_unset

    def _check_rivals(self, best: str, others: list[str]) -> None:
        def standing(name: str) -> tuple[Counter, bool, bool]:
            return self.counters[name], " - " in name, _is_plain(name)

        values = self.source.column(best).at(self.lead.rows)
        rivals = [
            name
            for name in others
            if standing(name) == standing(best)
            and (np.abs(self.source.column(name).at(self.lead.rows) - values) > 1).any()
        ]
        if rivals:
            raise InputError(
                f"{self.source.path} has several columns that could be meant: "
                f"{names.listed([best, *rivals])}; choose one with `step_column`."
            )

    def _checked(self, name: str, kind: Counter) -> Column:
        column = self.source.column(name)
        column = column.where(~np.isnan(column.values))
        values = column.values
        whole = (values == np.floor(values)) | (kind in (Counter.TOKEN, Counter.EXAMPLE))
        valid = (values >= 0) & (values <= _LARGEST_COUNT) & whole
        if self.source.format == CONSOLE or ((values[~valid] == -1).all() and valid.any()):
            return column.where(valid)  # Some trainers log their first evaluation as step −1.
        if not valid.all():
            row = int(np.argmin(valid))
            raise self.source.error(
                column.rows[row],
                f"{names.printed(name)} must be a whole number, 0 or more, not {values[row]:g}; "
                "name another column with `step_column`",
            )
        return column

    def _from_all_counters(self, name: str, own: Column) -> Floats:
        """Rows may count by another name, as nanoGPT's do by "iter" and "step"."""
        steps = own.at(self.rows)
        for other, kind in self.counters.items():
            if kind > Counter.ITERATION or other not in self.source.columns or other == name:
                continue
            values = self.source.columns[other].at(self.rows)
            both = np.isfinite(steps) & (values > 0)
            ratio = float(np.median(steps[both] / values[both])) if both.any() else 1.0
            if 0 < ratio < 0.6:  # Updates are micro-batches over a whole number, rounded down.
                ratio = min(
                    ratio,
                    1 / round(1 / ratio),
                    key=lambda r: np.ptp(steps[both] - r * values[both]),
                )
            if not both.any() or np.ptp(steps[both] - ratio * values[both]) <= 2:
                steps = _filled(steps, np.round(ratio * values.clip(0, _LARGEST_COUNT)))
        if 2 * np.isfinite(steps[self._places(self.lead)]).sum() < len(self.lead):
            is_bar = self.counters.get(name) == Counter.BAR
            steps = _filled(steps, self._from_bar(own) if is_bar else self._from_other_lines(own))
        return steps

    def _from_bar(self, bar: Column) -> Floats:
        """A bar is drawn by the clock, but `tqdm.write` draws it afresh below what it prints."""
        above = self._from_other_lines(bar)
        below, lead = _filled(bar.following(self.rows), above), self._places(self.lead)
        return below if _evenness(below[lead]) > max(_evenness(above[lead]), 0.9) else above

    def _from_other_lines(self, own: Column) -> Floats:
        """The step is on a line above, unless each loss has its own close below it."""
        above, lead = own.latest(self.rows), self.lead.rows
        if len(own) != len(lead) or len(own) < 2 or (own.rows < lead).any():
            return above
        nearest = np.searchsorted((own.rows[:-1] + own.rows[1:]) / 2, self.rows)
        steps = own.values[nearest]
        steps[self._places(self.lead)] = own.values
        return steps

    def _places(self, column: Column) -> Counts:
        return np.searchsorted(self.rows, column.rows)

    def _progress(self, steps: Floats) -> Column:
        """The steps of the leading loss."""
        values = steps[self._places(self.lead)]
        return Column(self.lead.rows, values).where(np.isfinite(values))

    def _inherited(self, steps: Floats, name: str) -> Floats:
        """A value with no step, or with a count of its own, belongs to the progress before it."""
        if (np.diff(steps, prepend=0) >= 0).all():  # Every row has a step, and they are in order.
            return steps
        progress = self._progress(steps)
        known = Column(self.rows, steps).where(np.isfinite(steps))
        start = _start(progress.values)
        for measure, column in reversed(self.measures.items()):
            places = self._places(column)
            own, before = steps[places], progress.latest(column.rows)
            lacking = np.isnan(own)
            is_lost = lacking & np.isnan(self.epoch.at(column.rows)) & ~np.isnan(column.values)
            if self.source.format == TABLE and is_lost.any():
                row = column.rows[np.argmax(is_lost)]
                raise self.source.error(row, f"{names.printed(measure)} has no step")
            stops = len(distinct(before[before > 0]))
            is_interleaved = stops >= max(3, min(len(own), len(progress)) / 2)
            is_stuck = stops > 1 and np.ptp(own) == 0
            is_behind = (
                is_interleaved and not lacking.all() and np.nanmax(own) < np.nanmax(before) / 3
            )
            # Early litgpt prints micro-batches as the "step" of an evaluation.
            is_ahead = stops > 1 and (own > 1.5 * before)[before > 0].all()
            is_ahead = is_ahead and np.nanmax(own) > 1.5 * progress.values.max()
            if is_stuck or is_behind or is_ahead:
                steps[places] = np.nan_to_num(before)
                self.notes.append(
                    f"In {self.source.path}, {measure!r} does not count {name!r} as the rest "
                    "does, so each value is put at the last step logged before it."
                )
                continue
            steps[places[lacking]] = np.nan_to_num(known.latest(column.rows[lacking]), nan=start)
            if len(column) and len(progress) and lacking[0] and np.isnan(before[0]):
                # A trainer that evaluates before its first step does so on a resume too.
                after = progress.following(column.rows)
                opens = lacking & (after < before) & (np.diff(after, append=np.inf) != 0)
                steps[places[opens]] = np.where(after > progress.values[0], after, start)[opens]
        return steps

    def _continued(self, steps: Floats, name: str) -> Floats:
        """A counter that starts again while the loss carries on has only been reset."""
        progress = self._progress(steps)
        at, losses = progress.values, self.lead.at(progress.rows)
        resets = 1 + np.flatnonzero((np.diff(at) < 0) & (at[1:] <= at[:1]))
        edges = np.array([0, *resets, len(at)])
        if not len(resets) or np.diff(edges).min() < 3 or not np.isfinite(losses).all():
            return steps
        few = max(min(np.diff(edges).min() // 5, 20), 1)
        start, end = losses[:few].mean(), losses[resets[0] - few : resets[0]].mean()
        noise = np.median(np.abs(np.diff(losses))) / few**0.5
        again = np.array([losses[reset : reset + few].mean() for reset in resets])
        is_loss = names.loss_rank(next(iter(self.measures))) is not None
        if not is_loss or start - end < 3 * noise or (again > end + (start - end) / 4).any():
            return steps
        lengths = at[resets - 1] + (at[resets] == 0)
        if name in self.source.totals and self.counters.get(name) != Counter.EPOCH:
            totals = self.source.totals[name].at(progress.rows[edges[1:] - 1])
            if len(np.unique(totals)) > 1:
                return steps  # Each stretch has a length of its own, so it is a run of its own.
            lengths = np.fmax(lengths, totals[:-1])
        self.notes.append(
            f"In {self.source.path}, {name!r} starts again {len(resets):,} time(s) while the loss "
            "carries on, so it is read as one run whose count continues."
        )
        offsets = Column(progress.rows[resets], np.cumsum(lengths))
        return steps + np.nan_to_num(offsets.latest(self.rows))

    def _within_epochs(self, name: str, steps: Floats) -> Axis | None:
        """The axis for a counter that starts again with each epoch, or None for any other."""
        progress = self._progress(steps)
        epochs = np.floor(self.epoch.latest(progress.rows))
        turns = np.diff(epochs) > 0
        if not turns.any() or 2 * (np.diff(progress.values)[turns] <= 0).sum() <= turns.sum():
            return None
        if (np.diff(progress.values) >= 0).all() and len(distinct(progress.values)) > 2:
            return None  # It only stands still between two reports.
        totals = self.source.totals.get(name)
        printed = _usual(totals.latest(progress.rows)) if totals else self._tally(name, progress)
        if printed and printed + 1 < progress.values.max():
            printed = None  # That total is of another loop.
        length = printed or progress.values.max() + (progress.values.min() == 0)
        given = self.options.updates_per_step
        is_given = printed is None and given is not None and given >= length
        length = given if given is not None and is_given else length
        gap = float(np.median(np.abs(np.diff(distinct(progress.values), prepend=0))))
        if printed is None and not is_given and gap > 1:
            self.notes.append(
                f"In {self.source.path}, {name!r} starts again with each epoch, whose length is "
                f"not stated; it is taken to be {length:,.0f} updates, the most that were logged. "
                "Give the true length with `updates_per_step`."
            )
        if (size := self.source.accumulation) > 1 and given is None:
            self.notes.append(
                f"{self.source.path} counts batches, and its settings accumulate {size} for an "
                f"update; if the count is of those, give `updates_per_step` 1/{size}."
            )
        first = min(float(np.nanmin(epochs)), 1.0)
        counted = Column(progress.rows, (_filled(epochs, first) - first) * length + progress.values)
        # Other rows follow the progress before them, or close its epoch if they come at the end.
        epoch_of = Column(progress.rows, epochs)
        before = epoch_of.latest(self.rows)
        is_last = np.isfinite(before) & (epoch_of.following(self.rows) != before)
        whole = np.where(is_last, (before - first + 1) * length, counted.latest(self.rows))
        whole[self._places(progress)] = counted.values
        # PyTorch's examples print [640/60000], and old releases of Keras 60000/60000.
        is_batches = printed is None or gap < 320 or gap % 32 or gap == printed
        is_examples = self.source.counts_examples or not is_batches
        into_epoch = progress.values[0] if progress.values[0] <= gap else 0
        whole = _filled(whole, max(_start(counted.values) - into_epoch, 0))
        axis = self._result(whole.round(), EXAMPLES if is_examples else UPDATES)
        axis.is_scaled = is_given
        return axis

    def _note_lone_epoch(self, name: str, steps: Floats) -> None:
        """Within one epoch, nothing shows whether the count starts again with each."""
        first, last = np.floor(self.epoch.latest(self.lead.rows[[0, -1]]))
        if not first == last > 1:
            return
        at = self._progress(steps).values
        if len(at) > 1 and _start(at) == 0:
            self.notes.append(
                f"{self.source.path} holds only epoch {first:,.0f}, and {name!r} seems to "
                "count from that epoch's start; give the log from the start of the run."
            )

    def _tally(self, name: str, progress: Column) -> float | None:
        """The length of an epoch by a bar beside the count, or by "Epoch: 1, Steps: 266"."""
        most, gap = progress.values.max(), np.diff(distinct(progress.values), prepend=0).max()
        for other, kind in self.counters.items():
            column = self.source.columns.get(other)
            if other == name or kind > Counter.BAR or column is None or len(column) < 2:
                continue
            is_alongside = (np.abs(column.at(progress.rows) - progress.values) <= 1).mean() > 0.9
            if is_alongside and other in self.source.totals:
                return _usual(self.source.totals[other].values)
            is_apart = np.isnan(self.lead.at(column.rows)).all()
            if is_apart and np.ptp(column.values) == 0 and most <= column.values[0] < most + gap:
                return float(column.values[0])
        return None

    def _has_a_row_an_epoch(self) -> bool:
        epochs = self.epoch.latest(self.lead.rows)
        return len(epochs) > 2 and bool((np.diff(epochs) == 1).all())

    def _by_epochs(self, name: str) -> Axis:
        column = self.source.column(name)
        column = column.where((column.values >= 0) & (column.values <= MAX_STEPS))
        # What comes before the first epoch's number is at the end of the epoch before it.
        epochs = _filled(column.latest(self.rows), max(_start(column.values) - 1, 0))
        own = epochs[self._places(self.lead)]
        is_new = changed(self.lead.values)
        if (own % 1 == 0).all() and np.mean(np.diff(own[is_new], prepend=-1) == 0) < 0.4:
            epochs = self._continued(np.ceil(epochs), name)
            return self._result(epochs, EPOCHS, self.source.epoch_length)
        gaps = np.diff(own)
        if len(gaps) > 1 and np.abs(gaps - 1).max() < 0.15:
            return self._result(epochs.round(), EPOCHS)
        return self._by_rows(own)

    def _by_rows(self, epochs: Floats | None = None) -> Axis:
        """Count the leading loss's rows. Where its epoch goes back, so does the count."""
        counts = np.arange(1, len(self.lead) + 1, dtype=np.float64)
        if epochs is not None and len(backs := 1 + np.flatnonzero(np.diff(epochs) < 0)) < 1000:
            for back in backs:
                done = counts[:back][epochs[:back] < epochs[back]]
                counts[back:] += (done[-1] if len(done) else 0) + 1 - counts[back]
        steps = np.nan_to_num(Column(self.lead.rows, counts).latest(self.rows))
        if self.source.format == JSON:
            self._spread_lists(steps)
        return self._result(steps, ROWS)

    def _spread_lists(self, steps: Floats) -> None:
        """A list under another key runs alongside the leading loss, though it comes after it."""
        first, last = self.lead.rows[[0, -1]]
        for name, column in self.measures.items():
            if len(column) < 2 or (column.rows[0] <= last and first <= column.rows[-1]):
                continue
            every = len(self.lead) / len(column)
            steps[self._places(column)] = np.ceil(every * np.arange(1, len(column) + 1) - 1e-6)
            if every != 1:
                self.notes.append(
                    f"{self.source.path} has lists of different lengths: {name!r} is taken to be "
                    f"logged every {every:.4g} entries."
                )

    def _unit(self, name: str, kind: Counter, steps: Floats) -> str:
        at = distinct(self._progress(steps).values)
        if kind == Counter.STEP and (stated := names.counted_by(next(iter(self.measures)))):
            return _UNITS[stated]
        if len(at) and at[-1] > MAX_STEPS and kind not in _UNITS:
            return TOKENS
        if self.options.step_column is not None:
            return _UNITS.get(kind, UPDATES)
        is_chart = name == "step" and any(names.run_and_metric(n)[0] for n in self.measures)
        gaps = np.diff(at).astype(np.int64)
        if kind == Counter.CALL or is_chart:
            # Calls come one after another. Round numbers were passed to log(step=...).
            is_round = len(gaps) > 1 and np.mean(at % 10 == 0) > 0.9
            return UPDATES if is_round else CALLS
        if kind in _UNITS or len(gaps) < 2:
            return _UNITS.get(kind, UPDATES)
        if (gaps == 1).all() and kind > Counter.GLOBAL_STEP:
            if self._has_a_row_an_epoch() and self.epoch.values[0] == at[0] == 0:
                return EPOCHS
            held_out = [len(c) for n, c in self.measures.items() if names.is_held_out(n)]
            is_unnamed = self.source.format == CONSOLE and kind >= Counter.BATCH
            is_vague = self.source.format in (EVENTS, MLFLOW) or is_unnamed
            if is_vague and len(at) <= 1000 and max(held_out, default=0) >= len(at):
                return STEPS
        # litgpt overwrites its count of updates with that of micro-batches.
        if gaps.min() > 1 and {"iter", "step", "iter_time"} <= set(self.source.names):
            iterations = self.source.column("iter").at(self.rows)
            if self.source.format != CONSOLE and not (np.abs(iterations - steps) > 1).any():
                return MICRO_BATCHES
        return UPDATES
