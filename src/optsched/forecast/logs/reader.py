"""Read a training log."""

import warnings
from itertools import pairwise

import numpy as np

from optsched.errors import InputError, check_count
from optsched.files.results import PathLike
from optsched.forecast.logs import columns
from optsched.forecast.logs.log import Log
from optsched.forecast.logs.rates import fill_rates
from optsched.forecast.logs.sources import Source, open_source
from optsched.schedules import Schedule, read_schedule
from optsched.schedules.schedule import MAX_STEPS, Counts, Floats

_MOST_RESUMES = 1000


def read_log(
    path: PathLike,
    *,
    warmup: int | None = None,
    lr_file: PathLike | None = None,
    step_column: str | None = None,
    lr_column: str | None = None,
    loss_column: str | None = None,
) -> Log:
    """Read CSV, TSV, JSON Lines, trainer_state.json, TensorBoard events or a run's folder.

    `warmup` is the length of a linear warm-up that the log does not show, and `lr_file` holds
    the rates where they were saved apart. Columns are found by their usual names unless given.
    A schedule file reads as a log with no losses.
    """
    if warmup is not None:
        warmup = check_count("warmup", warmup, at_least=0, at_most=MAX_STEPS)
    source = open_source(path, step_column)
    rate_source = source if lr_file is None else open_source(lr_file, step_column)
    rate_name = _rate_name(rate_source, lr_column, apart=lr_file is not None)
    loss_name = _loss_name(source, loss_column, apart=lr_file is not None)
    if loss_name is None and lr_file is None and (schedule := _as_schedule(source)):
        return Log(schedule, name=str(path))

    steps = _steps(source, step_column)
    rate_steps = steps if lr_file is None else _steps(rate_source, step_column)
    rate_at, rates, replaced = _series(rate_source, rate_steps, rate_name, is_rate=True)
    loss_at, losses = np.array([], dtype=np.int64), np.array([])
    if loss_name is not None:
        loss_at, losses, replaced_losses = _series(source, steps, loss_name, is_rate=False)
        replaced = max(replaced, replaced_losses)
    if replaced:
        warnings.warn(
            f"{path} repeats steps, as after a resume; later rows replace {replaced:,} earlier.",
            stacklevel=2,
        )
    rows = steps[np.isfinite(steps)].astype(np.int64)
    # With no losses, a rate at every step is a schedule, and its last row is an update too.
    is_schedule = loss_name is None and len(rate_at) > 1 and (np.diff(rate_at) == 1).all()
    end = max(int(max(rate_at[-1], loss_at.max(initial=0))) + int(is_schedule), 1)
    if lr_file is not None and len(loss_at):
        end = max(int(loss_at[-1]), 1)
    schedule = fill_rates(str(path), rate_at, rates, end, warmup)
    return Log(schedule, loss_at, losses, name=str(path), rows=rows[rows <= end])


def _as_schedule(source: Source) -> Schedule | None:
    """Only the schedule reader knows the columns length, batch and beta."""
    names = set(source.names)
    if {"step", "lr"} < names <= {"step", "lr", "length", "batch", "beta"}:
        return read_schedule(source.path)
    return None


def _rate_name(source: Source, wanted: str | None, *, apart: bool) -> str:
    if wanted is not None:
        return columns.choose_named(source.path, source.names, wanted, "lr_column")
    found = columns.rate_candidates(source.names)
    if name := columns.choose_one(source.path, found, source.values, "lr_column"):
        return name
    if apart and "value" in source.names:  # TensorBoard's export of one scalar
        return "value"
    raise InputError(
        f"{source.path} has no learning rate among {columns.listed(source.names)}; name its "
        "column with `lr_column`, or the file that holds it with `lr_file`."
    )


def _loss_name(source: Source, wanted: str | None, *, apart: bool) -> str | None:
    if wanted is not None:
        return columns.choose_named(source.path, source.names, wanted, "loss_column")
    name = columns.choose_loss(source.path, source.names, source.values)
    return "value" if name is None and apart and "value" in source.names else name


def _steps(source: Source, wanted: str | None) -> Floats:
    """Each row's step, or NaN where it has none."""
    name = (
        columns.choose_named(source.path, source.names, wanted, "step_column")
        if wanted is not None
        else columns.choose_one(
            source.path, columns.step_candidates(source.names), source.values, "step_column"
        )
    )
    if name is None:
        raise InputError(
            f"{source.path} has no step among {columns.listed(source.names)}; "
            "name it with `step_column`."
        )
    steps = source.values(name)
    valid = np.isnan(steps) | ((steps >= 0) & (steps <= MAX_STEPS) & (steps == np.floor(steps)))
    if not valid.all():
        row = int(np.argmin(valid))
        raise InputError(
            f"{source.path}, {source.place(row)}: {name} must be a whole number "
            f"from 0 to {MAX_STEPS:,}, not {steps[row]:g}."
        )
    return steps


def _series(
    source: Source, steps: Floats, name: str, *, is_rate: bool
) -> tuple[Counts, Floats, int]:
    """A column's values in order of step, and how many were replaced by later rows."""
    values = source.values(name)
    logged = ~np.isnan(values) if is_rate else source.present(name)
    faults = {f"{name} has no step": logged & np.isnan(steps)}
    if is_rate:
        faults[f"{name} must be a finite number, 0 or more"] = (values < 0) | np.isinf(values)
    for problem, rows in faults.items():
        if rows.any():
            raise InputError(f"{source.path}, {source.place(int(np.argmax(rows)))}: {problem}.")
    if is_rate and not logged.any():
        raise InputError(f"{source.path} has no values in its column {name!r}.")
    at, values = steps[logged].astype(np.int64), values[logged]
    kept = np.flatnonzero(_survivors(at))
    # Among rows with one step the last wins, but a number wins over NaN.
    kept = kept[np.lexsort((~np.isnan(values[kept]), at[kept]))]
    kept = kept[np.diff(at[kept], append=MAX_STEPS + 1) > 0]
    numbers = ~np.isnan(values)
    return at[kept], values[kept], int(numbers.sum() - numbers[kept].sum())


def _survivors(steps: Counts) -> np.ndarray:
    """When a run goes back to an earlier step, what it had logged from there on is void."""
    alive = np.ones(len(steps), dtype=bool)
    restarts = 1 + np.flatnonzero(np.diff(steps) < 0)
    if len(restarts) > min(len(steps) / 5, _MOST_RESUMES):
        return alive  # The rows are merely in another order.
    for start, stop in pairwise([*restarts, len(steps)]):
        earlier = steps[:start]
        overlaps = (earlier >= steps[start]) & (earlier <= steps[stop - 1])
        if overlaps.any() and stop - start > 1:
            alive[:start] &= earlier < steps[start]
    return alive
