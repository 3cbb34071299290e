"""Turn the columns of a source into runs, each with its curves in order of step."""

from collections import Counter
from itertools import pairwise

import numpy as np

from optsched.errors import InputError
from optsched.logs import choosing, names, ordering
from optsched.logs.closing import settle_closing
from optsched.logs.counting import EPOCHS, Axis, find_axis
from optsched.logs.fillers import as_evaluated
from optsched.logs.log import Curve
from optsched.logs.options import LogOptions
from optsched.logs.run import Run
from optsched.logs.source import CONSOLE, TABLE, Column, Placed, Source, distinct
from optsched.schedules.schedule import MAX_BATCH, Counts


def assemble(source: Source, options: LogOptions, *, rates_only: bool = False) -> list[Run]:
    """The run in `source`; or several, if they were written into it one after another."""
    losses = {} if rates_only else _losses(source, options)
    rates = _rates(source, options, rates_only=rates_only)
    if options.lr_column is None and source.format != TABLE and not rates_only:
        # A rate that is given once, apart from the losses, is a setting and no record.
        rates = {
            name: rate for name, rate in rates.items() if len(rate) > 1 or _joins(rate, losses)
        }
    if not losses and not rates:
        if not rates_only:
            raise _nothing_logged(source)
        raise InputError(
            f"{source.path} has no learning rate among {names.listed(source.names)}; "
            "name its column with `lr_column`."
        )
    measures = dict(sorted(losses.items(), key=lambda item: _prominence(*item))) | rates
    axis = find_axis(source, measures, options)
    placed = {name: _placed(column, axis) for name, column in measures.items()}
    notes = [*source.notes, *axis.notes, *settle_closing(source, placed)]
    stages = _stages(placed) if source.format == CONSOLE else [placed]
    parts = [part for stage in stages for part in _parts(stage)]
    runs = []
    for number, part in enumerate(parts, 1):
        label = f"{source.run} #{number}".strip() if len(parts) > 1 else source.run
        run = Run(
            f"{source.path}:{label}" if label else source.path,
            source.format,
            axis.unit,
            {},
            [],
            _row_steps(axis, part, is_whole_table=source.format == TABLE and len(parts) == 1),
            options,
            label,
            axis.total,
            columns=source.names,
            warnings=list(notes),
            is_scaled=axis.is_scaled,
        )
        _add_curves(run, part, list(losses), list(rates))
        if len(parts) > 1:
            run.warnings.append(
                f"{source.path} starts again from its first step, so it is read as "
                f"{len(parts)} runs; take one with `run_name`, such as '#{len(parts)}'."
            )
        run.epochs = _beside(axis.epochs, axis) if axis.unit != EPOCHS else None
        run.batch = _batch(source, axis)
        runs.append(run)
    return runs


def _losses(source: Source, options: LogOptions) -> dict[str, Column]:
    found = [name for name in source.columns if names.loss_rank(name) is not None]
    found = [name for name in found if name not in source.faults]
    if options.loss_column is not None:
        found.append(source.find(options.loss_column, "loss_column"))
    elif faulty := [name for name in source.faults if (names.loss_rank(name) or 0) < 3]:
        found += [name for name in faulty if names.loss_rank(name) is not None]
    has_rates_elsewhere = options.lr_file is not None or options.schedule is not None
    if not found and has_rates_elsewhere and names.VALUE in source.names:
        found = [names.VALUE]
    columns = {name: source.column(name) for name in found}
    return {name: column for name, column in columns.items() if len(column)}


def _rates(source: Source, options: LogOptions, *, rates_only: bool) -> dict[str, Column]:
    if options.lr_file is not None and not rates_only:
        return {}
    if options.lr_column is not None:
        found = [source.find(options.lr_column, "lr_column")]
    else:
        found = list(filter(names.is_rate, source.columns))
        found = [name for name in found if name not in source.faults]
        found = found or list(filter(names.is_rate, source.faults))[:1]
    if not found and rates_only and names.VALUE in source.names:
        found = [names.VALUE]
    rates = {}
    for name in found:
        column = source.column(name)
        column = column.where(~np.isnan(column.values))
        if (wrong := (column.values < 0) | np.isinf(column.values)).any():
            problem = f"{names.printed(name)} must be a finite number, 0 or more"
            raise source.error(column.rows[np.argmax(wrong)], problem)
        if len(column):
            rates[name] = column
    return rates


def _joins(rate: Column, losses: dict[str, Column]) -> bool:
    return any(rate.rows[0] in loss.rows or len(loss) == 1 for loss in losses.values())


def _nothing_logged(source: Source) -> InputError:
    if source.format == CONSOLE:
        seen = f" (it names {names.listed(source.names)})" if source.names else ""
        return InputError(
            f"{source.path} has no losses: it has no table with a header, and no lines such as "
            f"'step 100 loss 2.31'{seen}. If the loss goes by another name, give `loss_column`."
        )
    apart = ", and the file of its rates with `lr_file`" if names.VALUE in source.names else ""
    return InputError(
        f"{source.path} has no losses among {names.listed(source.names)}; "
        f"if one of those is the loss, name it with `loss_column`{apart}."
    )


def _prominence(name: str, column: Column) -> tuple[bool, bool, int]:
    """The training loss comes first, as evaluations often count in ways of their own."""
    is_vague = (names.loss_rank(name) or 0) > 2 and len(column) < 3
    return len(column) < 2 or is_vague, names.is_held_out(name), -len(column)


def _placed(column: Column, axis: Axis) -> Placed:
    steps = axis.steps.at(column.rows)
    known = np.isfinite(steps)
    return column.rows[known], steps[known].round().astype(np.int64), column.values[known]


def _stages(placed: dict[str, Placed]) -> list[dict[str, Placed]]:
    """A later script may print to the same file, with losses by other names and steps afresh."""
    lead_rows, lead_steps, _ = next(iter(placed.values()))
    later = [
        name
        for name, (rows, steps, _) in placed.items()
        if len(lead_rows) and len(rows) > 1 and rows[0] > lead_rows[-1]
        if names.loss_rank(name) is not None and steps[0] < min(steps[-1], lead_steps[-1])
    ]
    trained = [name for name in later if not names.is_held_out(name)]
    if not trained:
        return [placed]
    cut = min(placed[name][0][0] for name in later)

    def side(order: list[str], *, is_later: bool) -> dict[str, Placed]:
        kept = {name: (placed[name][0] >= cut) == is_later for name in order}
        return {
            name: (placed[name][0][keep], placed[name][1][keep], placed[name][2][keep])
            for name, keep in kept.items()
            if keep.any()
        }

    return [side(list(placed), is_later=False), side([trained[0], *placed], is_later=True)]


def _parts(placed: dict[str, Placed]) -> list[dict[str, Placed]]:
    lead_rows, lead_steps, lead_values = next(iter(placed.values()))
    starts = ordering.fresh_starts(lead_steps, lead_values)
    parts: list[dict[str, Placed]] = [{} for _ in range(len(starts) + 1)]
    for name, (rows, steps, values) in placed.items():
        # An evaluation at step 0 comes before its run's first training loss.
        backs = 1 + np.flatnonzero((np.diff(steps) < 0) & (steps[1:] <= steps[:1]))
        cuts = backs if len(backs) == len(starts) else np.searchsorted(rows, lead_rows[starts])
        for part, (start, stop) in zip(parts, pairwise([0, *cuts, len(rows)]), strict=True):
            if stop > start:
                part[name] = rows[start:stop], steps[start:stop], values[start:stop]
    return parts


def _row_steps(axis: Axis, part: dict[str, Placed], *, is_whole_table: bool) -> Counts:
    if is_whole_table:
        return axis.steps.values.round().astype(np.int64)
    return distinct(np.concatenate([np.array([], np.int64), *(p[1] for p in part.values())]))


def _add_curves(run: Run, part: dict[str, Placed], losses: list[str], rates: list[str]) -> None:
    curves, tallies = {}, {}
    for name, (_, steps, values) in part.items():
        curves[name], tallies[name] = ordering.ordered(name, steps, values)
    run.losses = {name: as_evaluated(curves[name], run) for name in losses if name in curves}
    run.rates = choosing.main_rates([curves[name] for name in rates if name in curves])
    if len(rates) > len(run.rates) == 1:
        others = [name for name in rates if name in curves and name != run.rates[0].name]
        if not all(choosing.same(run.rates[0], curves[name]) for name in others):
            run.warnings.append(
                f"{run.name} has the rates {names.listed(rates)}; using {run.rates[0].name!r}. "
                "Choose another with `lr_column`."
            )
    # Lightning writes the rate again on each kind of row, so rates are not tallied beside losses.
    counted = [name for name in run.losses if len(part[name][0]) > 1] or list(tallies)
    worst: Counter[str] = Counter()
    for name in counted:
        worst |= tallies[name]
    run.warnings += ordering.describe(run.name, worst) + _late_evaluations(run)
    run.warnings += _possibly_held_out(run)


def _possibly_held_out(run: Run) -> list[str]:
    """A name such as "val" or "val_bpb" does not show a loss like the training loss."""
    if run.options.loss_column is not None or run.training is None or run.held_out is not None:
        return []
    vague = [
        name
        for name, curve in run.losses.items()
        if names.is_held_out(name)
        and names.loss_rank(name) == choosing.BY_ANOTHER_NAME
        and len(curve.steps) >= choosing.ENOUGH_HELD_OUT
    ]
    return [
        f"{run.name} logs {name!r}, which may be a held-out loss; to fit it in place of "
        f"{run.training.name!r}, give `loss_column`."
        for name in vague[:1]
    ]


def _late_evaluations(run: Run) -> list[str]:
    """Lightning logs a test after the run one step on, and many modules call its loss val_loss."""
    held_out, training = run.held_out, run.training
    if run.format != TABLE or held_out is None or training is None or len(held_out.steps) < 3:
        return []
    earlier, last = np.diff(held_out.steps[-3:])
    is_late = last == 1 < earlier and held_out.steps[-1] > training.steps[-1]
    if not is_late or held_out.values[-1] == held_out.values[-2]:
        return []
    return [
        f"In {run.name}, the last {held_out.name!r} is logged after the run's end, and may be of "
        "the test set or of another checkpoint; if so, remove its row."
    ]


def _beside(column: Column, axis: Axis) -> Curve | None:
    steps = axis.steps.latest(column.rows)
    known = np.isfinite(steps) & np.isfinite(column.values)
    if not known.any():
        return None
    return ordering.ordered("", steps[known].round().astype(np.int64), column.values[known])[0]


def _batch(source: Source, axis: Axis) -> Curve | None:
    """The column batch is the size of the batch, unless it counts along with steps or epochs."""
    if source.format != TABLE or "batch" not in source.columns or len(axis.epochs):
        return None
    batch = _beside(source.columns["batch"], axis)
    if batch is None or (np.abs(batch.values - batch.steps) <= 1).all():
        return None
    is_size = (batch.values >= 1) & (batch.values <= MAX_BATCH) & (batch.values % 1 == 0)
    return batch if is_size.all() else None
