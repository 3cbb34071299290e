"""Forecast one run's curve, or every run of a table."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from optsched.cautions import Caution, Severity, condensed, warn
from optsched.errors import InputError
from optsched.files.results import PathLike, write_text
from optsched.files.table import Table
from optsched.forecast.form import Form
from optsched.forecast.numerics.posterior import Loss, band
from optsched.forecast.results.base import vagueness
from optsched.forecast.results.forecasts import Forecast, Score, TableForecast
from optsched.forecast.runs.checks import SHARED_COLUMNS, check_rows
from optsched.forecast.runs.factors import parse_number, show_value
from optsched.forecast.runs.from_logs import RunLike, as_log, comparable
from optsched.forecast.runs.from_table import Progress, blanks, completed, planned_run, read_each
from optsched.forecast.runs.run import Run
from optsched.forecast.runs.table import Frame, Row, read_rows
from optsched.forecast.runs.under_way import read_under_way
from optsched.logs import LogOptions

_RUNS_AT_ONCE, _MOST_LATER_ROWS = 400, 100_000


@condensed()
def predict(
    fit: Form,
    run: RunLike,
    *,
    plan: RunLike | None = None,
    options: LogOptions | None = None,
    warmup: int | None = None,
    parameters: float | None = None,
    batch: float | None = None,
    weight_decay: float | None = None,
) -> Forecast:
    """Forecast a run's curve from its learning rates. Its losses, if any, are only scored against.

    Args:
        fit: A fit to logs or to a table.
        run: A log, a frame, a schedule, a plan, an array of rates, or the path of a log or a
            schedule. Under a fit to a table, its batches count.
        plan: The whole schedule of a run that is under way. The forecast goes on to its end.
        options: How to read a `run` that is a file or a frame.
        warmup: The updates of a linear warm-up that the file or frame does not show.
        parameters: The model's size, for a fit to a table. It is needed if the table varied it.
        batch: Likewise, the batch.
        weight_decay: Likewise, the weight decay.

    Examples:
        ```python
        forecast = predict(read_fit("fit.json"), "plan.csv", parameters=1e9, batch=2**20)
        print(forecast.final)
        ```
    """
    if plan is not None or options is not None:
        options = options or LogOptions()
        run = read_under_way(
            run, plan, options if warmup is None else replace(options, warmup=warmup)
        )
        warmup = None
    log = comparable(as_log(run, warmup), fit.step_unit, fit.loss_kind)
    schedule, rows = log.planned or log.schedule, log.rows
    if schedule.steps > log.schedule.steps:  # The rows go on to the plan's end, as they are spaced.
        gap = max(int(np.median(np.diff(rows, prepend=0))), schedule.steps // _MOST_LATER_ROWS, 1)
        rows = np.concatenate(
            [rows, np.arange(rows[-1] + gap, schedule.steps, gap), [schedule.steps]]
        )
    planned = fit.run_of(schedule, parameters, batch, weight_decay)
    steps = np.unique(np.concatenate([rows, log.steps, [schedule.steps]]))
    bands = band(fit.log_curve(planned, steps), fit.curve_deviation(planned, steps))
    loss, low, high = bands[:, np.searchsorted(steps, rows)]
    rates = schedule.lr[np.searchsorted(schedule.starts, rows, side="right") - 1]
    score, scored = None, np.isfinite(log.losses) & (log.steps >= fit.first_step)
    if len(truth := log.losses[scored]):
        expected, least, most = bands[:, np.searchsorted(steps, log.steps[scored])]
        misses, covered = expected - truth, np.mean((least <= truth) & (truth <= most))
        score = Score(len(truth), float(np.abs(misses).mean()), float(misses[-1]), float(covered))
    final = Loss(*bands[:, -1].tolist())
    notes = warn([*fit.cautions(planned), *vagueness(final)])
    curve = rows, rates, loss, low, high
    return Forecast(*curve, schedule.steps, final, score, notes, log=log, source=fit.SOURCE)


def final_loss(
    fit: Form,
    schedule: RunLike,
    parameters: float | None = None,
    batch: float | None = None,
    weight_decay: float | None = None,
) -> Loss:
    """The last loss that `predict` would give for `schedule`, quickly and without warnings.

    Args:
        fit: A fit to logs or to a table.
        schedule: The run's rates, and its batches if it has any.
        parameters: The model's size, for a fit to a table. It is needed if the table varied it.
        batch: Likewise, the batch.
        weight_decay: Likewise, the weight decay.
    """
    return finals(fit, [fit.run_of(as_log(schedule).schedule, parameters, batch, weight_decay)])[0]


def finals(fit: Form, runs: Sequence[Run]) -> list[Loss]:
    """The final loss of each of `runs`."""
    parts = (runs[start : start + _RUNS_AT_ONCE] for start in range(0, len(runs), _RUNS_AT_ONCE))
    return [loss for part in parts for loss in fit.posterior(part).losses]


def read_planned(
    fit: Form,
    path: PathLike | Frame,
    given: dict[str, float | None],
    options: LogOptions | None,
    progress: Progress | None,
) -> tuple[Table, list[Run], list[Caution]]:
    """The table at `path`, its runs, and how it was read.

    An absent column is taken from `given`, or from `fit`.
    """
    table, rows, unused, notes = read_rows(path, [x.name for x in fit.factors], is_planned=True)
    check_rows(rows)
    stated = {name for row in rows for name, value in vars(row).items() if value is not None}
    stated |= {name for name, _ in rows[0].factors}
    for name in {*fit.chosen} & stated:
        raise InputError(f"{table.path} has a column {name}, so leave it out of `set`.")
    fill: dict[str, Any] = {}
    for name in SHARED_COLUMNS:
        if name in stated and given.get(name) is not None:
            raise InputError(f"{table.path} has a column {name}, so leave out `{name}`.")
        if name not in stated:
            is_implied = name == "batch" and "tokens" in stated and fit.knows_tokens
            if given.get(name) is not None or not is_implied:
                fill[name] = _default(fit, name, given.get(name), rows[0])
        elif name == "weight_decay" and name not in fit.columns:
            fill[name], unused[name] = None, []
        elif name not in fit.columns and not (name == "batch" and fit.knows_tokens):
            raise InputError(
                f"{table.path} has a column {name}, and the fitted runs state none; "
                "remove it here, or fit a table that has it."
            )
    if "tokens" in stated and not fit.knows_tokens:
        raise InputError(f"{table.path} counts tokens, and the fitted runs only steps; use steps.")
    rows = [_with_factors(fit, replace(row, **fill)) for row in rows]
    runs = [completed(run, fit.recipe) for run in read_each(rows, planned_run, options, progress)]
    _check_same_units(fit, runs)
    notes += blanks(runs, [name for name in fit.columns if name not in fill])
    notes += blanks(runs, ["rate"] * fit.knows_rates)
    if unused:
        problem = (
            f"These columns of {table.path} play no part in the forecast: {', '.join(unused)}."
        )
        remedy = "Only the settings that the fit used can."
        notes.append(Caution("unused columns", problem, remedy, Severity.REMARK))
    return table, runs, notes


def predict_runs(
    fit: Form,
    path: PathLike | Frame,
    *,
    parameters: float | None = None,
    batch: float | None = None,
    weight_decay: float | None = None,
    options: LogOptions | None = None,
    progress: Progress | None = None,
) -> TableForecast:
    """Forecast the final loss of every row of a table. Any losses in it are ignored.

    Args:
        fit: A fit to logs or to a table.
        path: A table of runs, in a file or a frame, as for `fit_runs`. Its logs may hold
            only steps and rates.
        parameters: The size of every run, if the table has no such column.
        batch: Likewise, the batch.
        weight_decay: Likewise, the weight decay.
        options: How to read the logs that it names.
        progress: Called with a few words at each stage of the work.

    Raises:
        InputError: If the table cannot be used. The message names the row.
    """
    given = {"parameters": parameters, "batch": batch, "weight_decay": weight_decay}
    table, runs, notes = read_planned(fit, path, given, options, progress)
    losses = finals(fit, runs)
    kinds: dict[str, list[tuple[int, Caution]]] = defaultdict(list)
    for run, loss in zip(runs, losses, strict=True):
        for caution in (*fit.cautions(run), *vagueness(loss)):
            kinds[caution.kind].append((run.row.line, caution))
    notes += [caution for run in runs for caution in run.cautions]
    for found in kinds.values():
        line, gravest = max(found, key=lambda pair: pair[1].severity)
        lines = _lines(list(dict.fromkeys(line for line, _ in found)), len(runs))
        example = f" (line {line} is quoted)" * (len({caution for _, caution in found}) > 1)
        notes.append(gravest.about(lines, f"{table.path}, {lines}{example}: "))
    return TableForecast(table, tuple(runs), tuple(losses), warn(notes), source=fit.SOURCE)


def write_curves(fit: Form, forecast: TableForecast, folder: PathLike) -> int:
    """Write the forecast curve of each log of a table, and return how many there are.

    Args:
        fit: A fit to logs or to a table.
        forecast: What `predict_runs` returned for it.
        folder: Where each curve goes, under its log's name, as step and loss at the log's steps.
    """
    logs = {run.row.log_path.resolve() for run in forecast.runs if run.row.log_path}
    inputs = {*logs, Path(forecast.table.path).resolve()}
    targets: dict[Path, tuple[Run, Loss]] = {}
    for run, loss in zip(forecast.runs, forecast.losses, strict=True):
        if run.row.log is None:
            continue
        name = PurePath(run.row.log.replace("\\", "/"))
        target = Path(folder) / (name.name if name.is_absolute() or ".." in name.parts else name)
        if inputs & {target.resolve(), *target.resolve().parents}:
            raise InputError(f"`curves` would overwrite {target}; choose another folder.")
        earlier, same = targets.setdefault(target, (run, loss))
        if not np.isclose(same.value, loss.value, rtol=1e-9):
            problem = f"its curve would go to {target}, like that of line {earlier.row.line}"
            raise InputError(run.row.say(problem))
    for target, (run, _) in targets.items():
        pairs = zip(run.logged_steps, np.exp(fit.log_curve(run, run.logged_steps)), strict=True)
        rows = (f"{step},{value:.7g}\n" for step, value in pairs)
        write_text(target, "step,loss\n" + "".join(rows))
    return len(targets)


def _default(fit: Form, name: str, given: float | None, row: Row) -> float:
    try:
        return fit.setting(name, given)
    except InputError:
        if given is not None:
            raise
        problem = f"has no column {name}, and the fitted runs differ in it"
        raise InputError(f"{row.path} {problem}; add it, or give `{name}`.") from None


def _with_factors(fit: Form, row: Row) -> Row:
    """`row`, with each factor as a number or as a text, as the fit has it."""
    values, numbers = dict(row.factors), {x.name for x in fit.factors if x.is_number}
    try:
        for name, value in values.items():
            if value is not None:
                values[name] = parse_number(name, value) if name in numbers else show_value(value)
    except InputError as error:
        raise InputError(row.say(str(error))) from None
    return replace(row, factors=tuple(values.items()))


def _check_same_units(fit: Form, runs: Sequence[Run]) -> None:
    reaches = {"parameters": 1e4, "batch": 200} if "batch" in fit.columns else {"parameters": 1e4}
    for name, reach in (reaches | {"tokens": 1e7}).items():
        low, high = fit.design.ranges[name]
        for run in runs:
            if not low / reach < (value := getattr(run.settings, name)) < high * reach:
                problem = f"{name} is {value:,.12g}, and the fitted runs have"
                raise InputError(
                    run.row.say(f"{problem} {low:,.0f} to {high:,.0f}; use their unit")
                )


def _lines(lines: list[int], total: int) -> str:
    if len(lines) == total:
        return "every row"
    shown = ", ".join(map(str, lines[:3]))
    more = f" and {len(lines) - 3:,} more" if len(lines) > 3 else ""
    return f"line{'s' if len(lines) > 1 else ''} {shown}{more}"
