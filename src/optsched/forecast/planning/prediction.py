"""Forecast one run's curve, or every run of a table, from a fit to a table."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePath

import numpy as np

from optsched.errors import InputError
from optsched.files.results import PathLike, provenance, write_sidecar, write_text
from optsched.files.table import Table
from optsched.forecast import advice
from optsched.forecast.planning.assumptions import Design, doubts
from optsched.forecast.planning.checks import SHARED_COLUMNS, check_rows
from optsched.forecast.planning.course import Course, Outline
from optsched.forecast.planning.fitting import Progress, first_few, read_each
from optsched.forecast.planning.recursion import Stack
from optsched.forecast.planning.result import TableFit
from optsched.forecast.planning.runs import Run, planned_run
from optsched.forecast.planning.table import Row, read_rows, write_rows
from optsched.forecast.prediction import Forecast, Loss, Score
from optsched.forecast.result import Z
from optsched.logs import Log, LogOptions
from optsched.schedules.grid import landmarks
from optsched.schedules.schedule import Counts, Floats

_MOST_MARKS = 3000
_RUNS_AT_ONCE = 400
_ADDED = ("loss", "low", "high")


@dataclass(frozen=True, eq=False)
class TableForecast:
    """The final loss of every row of a table.

    Attributes:
        table: The table as it was read.
        runs: The run of each row.
        losses: Each run's final loss, with its 90% interval.
        warnings: What the forecasts lean on, and in which rows.
    """

    table: Table
    runs: tuple[Run, ...]
    losses: tuple[Loss, ...]
    warnings: tuple[str, ...]


def interval(mean: float, deviation: float) -> Loss:
    """The loss whose log has this `mean` and `deviation`."""
    reach = min(Z * deviation, 20)
    return Loss(*np.exp([mean, mean - reach, mean + reach]).tolist())


def finals(fit: TableFit, courses: Sequence[Course]) -> list[Loss]:
    """The final loss of each of `courses`."""
    found: list[Loss] = []
    for start in range(0, len(courses), _RUNS_AT_ONCE):
        belief = fit.belief(courses[start : start + _RUNS_AT_ONCE])
        found += map(interval, belief.mean, belief.deviation)
    return found


def curve(fit: TableFit, run: Outline, final: Loss, steps: Counts) -> Floats:
    """Rows of the loss and its interval's two ends after `steps`, for a `run` with this `final`."""
    marks = np.unique(np.maximum(steps, 1))
    if len(marks) > _MOST_MARKS:
        marks = marks[landmarks(len(marks), _MOST_MARKS)]
    course = run.cut(marks)
    found = fit.estimate
    shape = Stack([course], found.typical).log_losses(found.vector)[0]
    point = found.residuals.points.pinned(fit.points([course.settings]))
    correction, deviation = fit.curves.along(course, point)
    at = np.log(course.edges[1:][course.wanted])
    mean = np.interp(np.log(np.maximum(steps, 1)), at, shape - shape[-1] + correction)
    reach = np.hypot(Z * deviation, np.log(final.high / final.value))
    reach = np.interp(np.log(np.maximum(steps, 1)), at, reach)
    return final.value * np.exp([mean, mean - reach, mean + reach])


def predict_curve(fit: TableFit, log: Log, run: Outline) -> Forecast:
    """The forecast of `run` at the rows of `log`, scored against its losses if it has any."""
    if log.step_unit != "updates":
        raise InputError(
            f"The fit counts updates, and {log.name} counts {log.step_unit}; "
            "read it with `updates_per_step`."
        )
    course, schedule = run.cut(), log.schedule
    (final,) = finals(fit, [course])
    scored = np.isfinite(log.losses) & (log.steps >= fit.curves.first_step)
    bands = curve(fit, run, final, np.concatenate([log.rows, log.steps[scored]]))
    (loss, low, high), (expected, least, most) = np.split(bands, [len(log.rows)], axis=1)
    score = None
    if len(truth := log.losses[scored]):
        covered = float(np.mean((least <= truth) & (truth <= most)))
        misses = expected - truth
        score = Score(len(truth), float(np.abs(misses).mean()), float(misses[-1]), covered)
    rates = schedule.lr[np.searchsorted(schedule.starts, log.rows, side="right") - 1]
    notes = advice.warn([*doubts(fit, Design(fit.stable), course), *vagueness(final)])
    return Forecast(log.rows, rates, loss, low, high, schedule.steps, final, score, tuple(notes))


def vagueness(loss: Loss) -> list[str]:
    """The warning for a `loss` whose interval is too wide to be of use, if it is."""
    if loss.high <= 1.1 * loss.value:
        return []
    verdict = "too uncertain to use" if advice.is_useless(loss.value, loss.high) else "very rough"
    return [f"The forecast is {verdict}; fit runs that are more like this one."]


def read_planned(
    fit: TableFit,
    path: PathLike,
    given: dict[str, float | None],
    options: LogOptions | None,
    progress: Progress | None,
) -> tuple[Table, list[Run]]:
    """The table at `path` and its runs. An absent column is taken from `given`, or from `fit`."""
    table, rows = read_rows(path)
    check_rows(rows)
    fill: dict[str, float] = {}
    for name in SHARED_COLUMNS:
        if getattr(rows[0], name) is None:
            fill[name] = _default(fit, name, given.get(name), rows[0])
        elif given.get(name) is not None:
            raise InputError(f"{path} has a column {name}, so leave out `{name}`.")
        elif name not in fit.columns:
            raise InputError(
                f"{path} has a column {name}, and the fitted table had none; "
                "remove it here, or add it there and fit again."
            )
    rows = [replace(row, **fill) for row in rows]  # type: ignore[arg-type]
    _check_same_units(fit, rows)
    read = options or LogOptions()
    return table, read_each(rows, lambda row: planned_run(row, read), progress or (lambda _: None))


def predict_runs(
    fit: TableFit,
    path: PathLike,
    *,
    parameters: float | None = None,
    batch: float | None = None,
    weight_decay: float | None = None,
    options: LogOptions | None = None,
    progress: Progress | None = None,
) -> TableForecast:
    """Forecast the final loss of every row of a table. Any losses in it are ignored.

    Args:
        fit: What `fit_runs` returned.
        path: A table of runs, as for `fit_runs`. Its logs may hold only steps and rates.
        parameters: The size of every run, if the table has no such column.
        batch: Likewise, the batch.
        weight_decay: Likewise, the weight decay.
        options: How to read the logs that it names.
        progress: Called with a few words at each stage of the work.

    Raises:
        InputError: If the table cannot be used. The message names the row.
    """
    given = {"parameters": parameters, "batch": batch, "weight_decay": weight_decay}
    table, runs = read_planned(fit, path, given, options, progress)
    losses = finals(fit, [run.course for run in runs])
    design, lines = Design(fit.stable), defaultdict(list)
    for run, loss in zip(runs, losses, strict=True):
        for doubt in (*doubts(fit, design, run.course), *vagueness(loss)):
            lines[doubt].append(run.row.line)
    notes = first_few([note for run in runs for note in run.notes])
    notes += [f"{path}, {_lines(where, len(runs))}: {doubt}" for doubt, where in lines.items()]
    for message in notes:
        warnings.warn(message, stacklevel=2)
    return TableForecast(table, tuple(runs), tuple(losses), tuple(notes))


def write_table_forecast(forecast: TableForecast, path: PathLike) -> None:
    """Write a table's rows as CSV, with the columns loss, low and high added.

    Args:
        forecast: What `predict_runs` returned.
        path: The file to write. Its provenance goes to PATH.json.
    """
    table = forecast.table
    kept = [i for i, name in enumerate(table.names) if name not in _ADDED]
    rows = (
        [*(table.cells[i][row] for i in kept), loss.value, loss.low, loss.high]
        for row, loss in enumerate(forecast.losses)
    )
    write_rows(path, [*(table.names[i] for i in kept), *_ADDED], rows)
    origin = {"runs": table.path, "warnings": forecast.warnings}
    write_sidecar(path, provenance("forecast", origin, data="a fit to a table of training runs"))


def write_curves(fit: TableFit, forecast: TableForecast, folder: PathLike) -> int:
    """Write the forecast curve of each log of a table, and return how many there are.

    Args:
        fit: What `fit_runs` returned.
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
    for target, (run, loss) in targets.items():
        values = curve(fit, run.outline, loss, run.rows)[0]
        rows = (f"{step},{value:.7g}\n" for step, value in zip(run.rows, values, strict=True))
        write_text(target, "step,loss\n" + "".join(rows))
    return len(targets)


def _default(fit: TableFit, name: str, given: float | None, row: Row) -> float:
    try:
        return fit.setting(name, given)
    except InputError:
        if given is not None:
            raise
        problem = f"has no column {name}, and the fitted runs differ in it"
        raise InputError(f"{row.path} {problem}; add it, or give `{name}`.") from None


def _check_same_units(fit: TableFit, rows: Sequence[Row]) -> None:
    for name, reach in (("parameters", 1e4), ("batch", 200)):
        values = [getattr(run, name) for run in fit.stable]
        low, high = min(values), max(values)
        for row in rows:
            if not low / reach < getattr(row, name) < high * reach:
                problem = f"{name} is {getattr(row, name):,.12g}, and the fitted runs have"
                raise InputError(row.say(f"{problem} {low:,.0f} to {high:,.0f}; use their unit"))


def _lines(lines: list[int], total: int) -> str:
    if len(lines) == total:
        return "every row"
    shown = ", ".join(map(str, lines[:3]))
    more = f" and {len(lines) - 3:,} more" if len(lines) > 3 else ""
    return f"line{'s' if len(lines) > 1 else ''} {shown}{more}"
