"""The forecast of one run's curve, and of every run of a table."""

from dataclasses import KW_ONLY, asdict, astuple, dataclass
from typing import Any

from optsched.cautions import Caution, Severity, warn
from optsched.files.display import Report
from optsched.files.results import PathLike, atomic_path, provenance, together, write_sidecar
from optsched.files.table import Table
from optsched.forecast.numerics.posterior import Loss
from optsched.forecast.results.base import Result, loss_record, show_loss, warnings_record
from optsched.forecast.runs.columns import COLUMNS
from optsched.forecast.runs.run import Run
from optsched.forecast.runs.table import copied_cells, write_rows
from optsched.logs import Log
from optsched.schedules.schedule import Counts, Floats

_CURVE = ("step", "lr", "loss", "low", "high")
_ADDED = ("loss", "low", "high")


@dataclass(frozen=True)
class Score:
    """A forecast against the log's own losses, from the step at which the fit begins."""

    points: int
    mean_error: float
    final_error: float
    coverage: float


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Result):
    """The loss after `step` updates, with its 90% interval, for each row of a log or schedule.

    Attributes:
        step: The step of each row.
        lr: The rate of the update that follows each step.
        loss: The forecast at each step.
        low: The bottom of its interval.
        high: The top of its interval.
        steps: The number of updates in the run.
        final: The loss after the last of them, as `value`, `low` and `high`.
        score: How the forecast compares with the log's own losses, if it has any.
        warnings: Each way in which the forecast goes beyond what the fitted runs show.
        log: The run that was forecast.
        source: What the fit was made from.
    """

    step: Counts
    lr: Floats
    loss: Floats
    low: Floats
    high: Floats
    steps: int
    final: Loss
    score: Score | None
    warnings: tuple[Caution, ...]
    _: KW_ONLY
    log: Log | None = None
    source: str = "training logs"

    def headline(self) -> str:
        return f"loss {show_loss(self.final)} after {self.steps:,} steps"

    def report(self) -> Report:
        lines = [f"Loss after {self.steps:,} steps, with its 90% interval: {show_loss(self.final)}"]
        if score := self.score:
            lines.append(
                f"Against {score.points:,} logged losses: mean error {score.mean_error:.2g}, "
                f"final error {score.final_error:+.2g}, {score.coverage:.0%} inside the interval."
            )
        return lines

    def record(self) -> dict[str, Any]:
        score = {"score": self.score and asdict(self.score)}
        return (
            {"steps": self.steps} | loss_record(self.final) | score | warnings_record(self.warnings)
        )

    def save(self, path: PathLike) -> None:
        """Write the curve and its interval to `path`, as CSV."""
        write_forecast(self, path, self.record(), intervals=True)

    def _frame(self) -> Any:
        return {name: getattr(self, name) for name in _CURVE}


def write_forecast(
    forecast: Forecast,
    path: PathLike,
    parameters: dict[str, Any] | None = None,
    *,
    intervals: bool = False,
) -> None:
    """Write a forecast as CSV, with the columns `step,lr,loss`.

    Args:
        forecast: What `predict` returned.
        path: The file to write.
        parameters: How the forecast was made, which is recorded in PATH.json.
        intervals: Whether to add the 90% interval, as the columns `low,high`.
    """
    names = _CURVE if intervals else _CURVE[:3]
    rows = zip(*(map(repr, getattr(forecast, name).tolist()) for name in names), strict=True)
    header = provenance("forecast", parameters or {}, data=f"a fit to {forecast.source}")
    with together():
        with atomic_path(path) as temporary, temporary.open("w", newline="\n") as stream:
            stream.write(",".join(names) + "\n")
            stream.writelines(",".join(row) + "\n" for row in rows)
        write_sidecar(path, header)


@dataclass(frozen=True, eq=False, repr=False)
class TableForecast(Result):
    """The final loss of every row of a table.

    Attributes:
        table: The table as it was read.
        runs: The run of each row.
        losses: Each run's final loss, with its 90% interval.
        warnings: What the forecasts lean on, and in which rows.
        source: What the fit was made from.
    """

    table: Table
    runs: tuple[Run, ...]
    losses: tuple[Loss, ...]
    warnings: tuple[Caution, ...]
    _: KW_ONLY
    source: str = "a table of training runs"

    def headline(self) -> str:
        return f"{len(self.runs):,} runs"

    def report(self) -> Report:
        run, best = min(zip(self.runs, self.losses, strict=True), key=lambda pair: pair[1].value)
        return [
            f"Forecast {len(self.runs):,} runs.",
            f"The lowest final loss, with its 90% interval, is on line {run.row.line}: "
            f"{show_loss(best)}.",
        ]

    def record(self) -> dict[str, Any]:
        rows = [
            {"line": run.row.line, "loss": loss.value, "low": loss.low, "high": loss.high}
            for run, loss in zip(self.runs, self.losses, strict=True)
        ]
        return {"runs": rows} | warnings_record(self.warnings)

    def save(self, path: PathLike) -> None:
        """Write the table's rows to `path` as CSV, with the columns loss, low and high added."""
        table = self.table
        added = zip(*(astuple(loss) for loss in self.losses), strict=True)
        rows = zip(*copied_cells(table), *added, strict=True)
        origin = {"runs": table.path, "warnings": self.warnings}
        with together():
            write_rows(path, self._names(), rows)
            write_sidecar(path, provenance("forecast", origin, data=f"a fit to {self.source}"))

    def _names(self) -> list[str]:
        """The table's own columns keep their cells, under another name where it is one of ours."""
        names = list(self.table.names)
        for index, name in enumerate(self.table.names):
            while name in _ADDED and names[index] in (*_ADDED, *names[:index], *names[index + 1 :]):
                names[index] = f"given_{names[index]}"
        if moved := [name for name in names if name not in self.table.names]:
            problem = f"The table's own columns are kept as {', '.join(moved)}."
            remedy = "The columns loss, low and high are the forecast."
            warn([Caution("renamed columns", problem, remedy, Severity.REMARK)])
        return [*names, *_ADDED]

    def _frame(self) -> Any:
        def own(name: str, cells: list[str | float]) -> list[Any]:
            is_read = name in COLUMNS and hasattr(self.runs[0].row, name)
            return [getattr(run.row, name) for run in self.runs] if is_read else cells

        given = map(own, self.table.names, copied_cells(self.table))
        added = map(list, zip(*(astuple(loss) for loss in self.losses), strict=True))
        return dict(zip(self._names(), [*given, *added], strict=True))


def write_table_forecast(forecast: TableForecast, path: PathLike) -> None:
    """Write a table's rows as CSV, with the columns loss, low and high added.

    Args:
        forecast: What `predict_runs` returned.
        path: The file to write. Its provenance goes to PATH.json.
    """
    forecast.save(path)
