"""Read training logs."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from optsched import cautions
from optsched.errors import InputError
from optsched.files.results import PathLike
from optsched.files.table import Table
from optsched.logs import limits, names
from optsched.logs.assembly import assemble, completed
from optsched.logs.folders import Search
from optsched.logs.formats import files, frames
from optsched.logs.inference import joining
from optsched.logs.inference.layouts import single_runs
from optsched.logs.inference.patterns import proposal
from optsched.logs.log import UPDATES, Log
from optsched.logs.options import LogOptions
from optsched.logs.reading import Reading
from optsched.logs.run import Run
from optsched.logs.source import TABLE, NotALogError, Source
from optsched.logs.suitability import Losses, judge
from optsched.schedules import Schedule, as_schedule
from optsched.schedules.columns import COLUMNS

# A path, a DataFrame, or a mapping of names to arrays.
LogLike = PathLike | Any
# What was done in these cases is good to know, and needs no second look.
_REMARKS = ("; using ", "used once", "out of order", "they agree", "as the log states")
_SCHEDULE_COLUMNS = {"step", "length", *COLUMNS}


def read_log(
    path: LogLike,
    *,
    warmup: int | None = None,
    lr_file: PathLike | None = None,
    step_column: str | None = None,
    lr_column: str | None = None,
    loss_column: str | None = None,
    run_name: str | None = None,
    updates_per_step: float | None = None,
    schedule: str | None = None,
    peak_lr: float | None = None,
    min_lr: float | None = None,
    decay_fraction: float | None = None,
    total_steps: int | None = None,
    pattern: str | None = None,
    reading: Reading | PathLike | None = None,
) -> Log:
    """Read one run from a table, JSON, console text, TensorBoard events or a run's folder.

    Whatever had to be assumed is given as a warning. A schedule file reads as a log with no losses.

    Args:
        path: The file or folder; or a DataFrame, or a mapping of names to arrays.
        warmup: The updates of a linear warm-up that the log does not show.
        lr_file: A file that holds the rates, where they were saved apart from the losses.
        step_column: The column that counts steps.
        lr_column: The column of learning rates.
        loss_column: The column of losses.
        run_name: The run to take, where `path` holds several.
        updates_per_step: The optimizer updates in one of the log's steps, such as an epoch.
        schedule: The family of a schedule that was not logged: constant, cosine, linear or wsd.
        peak_lr: The peak rate of `schedule`, or the rate that a logged multiplier multiplies.
        min_lr: The rate at which the decay of `schedule` ends.
        decay_fraction: The share of the run that the cooldown of wsd takes.
        total_steps: The updates that `schedule` was planned for.
        pattern: A regular expression that reads each line by its named groups: step, loss,
            held_out, lr and epoch.
        reading: A `Reading`, or the file that `optsched inspect --save-reading` wrote.

    Raises:
        InputError: If the log cannot be used. The message names the argument that would help.

    Examples:
        ```python
        log = read_log("train.log", schedule="cosine", peak_lr=6e-4, warmup=200)
        ```
    """
    options = {name: value for name, value in locals().items() if name != "path"}
    return one_log(path, LogOptions(**options))


def read_frame(frame: Any, options: LogOptions | None = None, *, name: str = "the frame") -> Log:
    """Read one run from columns in memory, as `read_log` reads them from a CSV.

    NaN is a blank cell, except at the end of a loss that has no gaps, where the run has diverged.

    Args:
        frame: A pandas or Polars DataFrame, an Arrow table, or a mapping of names to arrays.
            A named index counts as a column.
        options: How to read it.
        name: What messages call it.

    Examples:
        >>> read_frame({"step": [0, 10], "lr": [0.1, 0.1], "loss": [3.0, 2.5]}).steps.tolist()
        [0, 10]
    """
    return one_log(frames.as_table(frame, name), options or LogOptions())


def one_log(path: LogLike, options: LogOptions) -> Log:
    """`read_log`, with its options in one object."""
    runs = inspect_logs([path], options)
    path = path if isinstance(path, str | os.PathLike) else "The frame"
    if len({(run.name.rpartition("#")[0] or run.name) for run in runs}) > 1:
        headed = [name for run in runs for name in run.losses if names.run_and_metric(name)[0]]
        columns = f", or one of {names.listed(headed)} with `loss_column`" if headed else ""
        raise InputError(
            f"{path} holds several runs: {names.listed([run.label or run.name for run in runs])}; "
            f"choose one with `run_name`{columns}."
        )
    if len(runs) > 1:  # One file that starts again: the last attempt is the run.
        runs[-1].warnings.append(f"{path} repeats steps; the last of its runs is used.")
    return _announced(runs[-1:])[0]


def read_logs(
    paths: Sequence[LogLike], options: LogOptions | Sequence[LogOptions] | None = None
) -> list[Log]:
    """Read every run in `paths`. A file may hold several runs, and a run span several files.

    Args:
        paths: Files, folders, DataFrames, and mappings of names to arrays.
        options: How to read all of them, or each of them in turn.

    Raises:
        InputError: If a run cannot be used. The message names the argument that would help.
    """
    return _announced(inspect_logs(paths, options), to_fit=True)


def inspect_logs(
    paths: Sequence[LogLike], options: LogOptions | Sequence[LogOptions] | None = None
) -> list[Run]:
    """What `read_logs` understands of each run, even one with no rate or no clear loss.

    Args:
        paths: Files, folders, DataFrames, and mappings of names to arrays.
        options: How to read all of them, or each of them in turn.

    Raises:
        InputError: If a file holds no log, or is damaged.
    """
    if options is None or isinstance(options, LogOptions):
        options = [options or LogOptions()] * len(paths)
    if len(options) != len(paths):
        raise InputError(f"Give `options` once, or once for each of the {len(paths)} logs.")
    paths = [
        log
        if isinstance(log, str | os.PathLike | Table)
        else frames.as_table(log, f"frame {number}" if len(paths) > 1 else "the frame")
        for number, log in enumerate(paths, 1)
    ]
    with np.errstate(all="ignore"):  # Logs hold NaN and infinity, and every use allows for them.
        runs = [run for pair in zip(paths, options, strict=True) for run in _runs_in(*pair)]
        return [with_cautions(completed(run)) for run in joining.join(runs)]


def with_cautions(run: Run) -> Run:
    """Warnings that differ only in their run and their numbers are of one kind, and said once."""

    def caution(text: str) -> cautions.Caution:
        kind = cautions.as_caution(text.replace(run.name, "").replace(run.name.split(":")[0], ""))
        is_remark = any(words in text for words in _REMARKS)
        severity = cautions.Severity.REMARK if is_remark else cautions.Severity.WARNING
        return cautions.Caution(kind.kind, text, "", severity, run.name)

    run.warnings = [caution(text) for text in dict.fromkeys(run.warnings)]
    return run


def runs_of_file(log: Path, options: LogOptions, *, rates_only: bool = False) -> Iterator[Run]:
    """The runs in one file or store, before files are joined and units converted."""
    try:
        yield from _assembled(files.parse(log, options), options, rates_only=rates_only)
    except NotALogError as error:
        if hint := proposal(files.opening(log)):
            raise NotALogError(f"{error}{hint}") from error
        raise


def _runs_in(log: PathLike | Table, options: LogOptions) -> list[Run]:
    if isinstance(log, Table):
        if options.given.pattern:
            raise InputError(f"{log.path} is not text, so `pattern` does not apply to it.")
        runs = list(_assembled([frames.parse(log, options.columns)], options, rates_only=False))
    else:
        runs = _runs_at(Path(log), options, rates_only=False)
    if len(runs) == 1 and (schedule := _as_schedule(runs[0], log)):
        return [replace(runs[0], schedule=schedule, rows=schedule.starts, step_unit=UPDATES)]
    runs = list(named_runs(log.path if isinstance(log, Table) else log, runs, options.run_name))
    if options.lr_file is not None:
        # A pattern is for the log, unless it finds the rates.
        has_rates = "<lr" in (options.given.pattern or "")
        reading = replace(options.given, pattern=None)
        plain = options if has_rates else replace(options, pattern=None, reading=reading)
        offers = _runs_at(Path(options.lr_file), plain, rates_only=True)
        for run in runs:
            joining.take_rates(run, offers)
    return runs


def _runs_at(path: Path, options: LogOptions, *, rates_only: bool) -> list[Run]:
    def read(log: Path) -> list[Run]:
        runs = list(islice(runs_of_file(log, options, rates_only=rates_only), limits.MAX_RUNS + 1))
        if len(runs) > limits.MAX_RUNS:
            raise InputError(f"{log} holds over {limits.MAX_RUNS:,} runs; give `run_name`.")
        return runs

    if not path.is_dir():
        return read(path)
    search = Search(read, limits.MAX_RUNS)
    if runs := search.runs(path):
        runs[0].warnings += [f"A log is left out: {error}" for error in search.failures]
        return runs
    raise (
        search.failures[0]
        if search.failures
        else InputError(
            f"{path} is a folder with no log that is known by its name, such as metrics.csv, "
            "train.log or TensorBoard events; name the log files themselves."
        )
    )


def _assembled(opened: Iterable[Source], options: LogOptions, *, rates_only: bool) -> Iterator[Run]:
    """Among several runs, one that cannot be read is left out with a warning on the last."""
    wanted = options.given.rate if rates_only else options.given.loss
    last, errors = None, []
    for whole in opened:
        sources = single_runs(whole)
        for source in [source for source in sources if wanted in source.columns] or sources:
            try:
                runs = assemble(source, options, rates_only=rates_only)
            except InputError as error:
                errors.append((source.run or source.path, error))
                continue
            yield from filter(None, [last, *runs[:-1]])
            last = runs[-1]
    if last is None:
        raise errors[0][1]
    last.warnings += [f"{name} is left out: {error}" for name, error in errors]
    yield last


def named_runs(log: PathLike, runs: Iterable[Run], wanted: str | None) -> Iterator[Run]:
    """Those of `runs` that answer to `wanted`. A table may have an apostrophe before it."""
    spellings = {wanted.lower(), wanted.lower().removeprefix("'")} if wanted else set()
    known, count = [], 0
    for run in runs:
        known.append(run.label or run.name)
        if not wanted or spellings & {
            n.lower() for n in (run.label, run.name, Path(run.name).name)
        }:
            count += 1
            yield run
    if not count:
        raise InputError(
            f"{log} has no run {wanted!r} for `run_name`; it has {names.listed(known)}."
        )


def _as_schedule(run: Run, log: PathLike | Table) -> Schedule | None:
    """Only the schedule reader knows the columns length and beta."""
    options, columns = run.options, set(run.columns)
    if run.format != TABLE or not {"step", "lr"} < columns <= _SCHEDULE_COLUMNS:
        return None
    if options.lr_file or options.loss_column or options.schedule or options.updates_per_step:
        return None
    try:
        return as_schedule(frames.as_schedule(log) if isinstance(log, Table) else run.name)
    except InputError:
        if columns == {"step", "lr", "batch"}:
            return None  # It skips steps, so it is a log.
        raise


def _announced(runs: list[Run], *, to_fit: bool = False) -> list[Log]:
    logs = list(map(_as_log, runs))
    for run, log, verdict in zip(runs, logs, judge(list(map(Losses.of, logs))), strict=True):
        # Where a fit will turn to the training loss, it is left to the fit to say which is used.
        stands = verdict.curve.name == log.loss_name or not to_fit
        if log.loss_name is not None and not log.loss_is_fixed and stands:
            run.warnings += filter(None, [run.choice_of(run.losses[log.loss_name])])
    cautions.warn(message for run in runs for message in with_cautions(run).warnings)
    return logs


def _as_log(run: Run) -> Log:
    if run.schedule is None:
        raise InputError(run.obstacle)
    loss, is_fixed = run.loss(), run.loss_is_fixed
    return Log(
        run.schedule,
        *((loss.steps, loss.values) if loss else ((), ())),
        name=run.name,
        rows=run.rows[run.rows <= run.schedule.steps],
        step_unit=run.step_unit,
        training=run.training,
        held_out=run.held_out,
        loss_name=loss.name if loss else None,
        loss_is_fixed=is_fixed,
        optimizer=run.optimizer,
        epochs=run.passes,
        planned=run.planned,
        total=round(run.total) if run.total and run.counts_updates and run.total > 0 else None,
    )
