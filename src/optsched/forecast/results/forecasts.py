"""The forecast of one run's curve, and of every run of a table."""

from dataclasses import KW_ONLY, asdict, dataclass
from typing import Any

from optsched.cautions import Caution
from optsched.files.display import Report
from optsched.files.results import PathLike, atomic_path, provenance, write_sidecar
from optsched.files.table import Table
from optsched.forecast.numerics.posterior import Loss
from optsched.forecast.results.base import Result, loss_record, show_loss, warnings_record
from optsched.forecast.runs.run import Run
from optsched.forecast.runs.table import COLUMNS, write_rows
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
    with atomic_path(path) as temporary, temporary.open("w", newline="\n") as stream:
        stream.write(",".join(names) + "\n")
        stream.writelines(",".join(row) + "\n" for row in rows)
    header = provenance("forecast", parameters or {}, data=f"a fit to {forecast.source}")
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
        kept = [i for i, name in enumerate(table.names) if name not in _ADDED]
        rows = (
            [*(table.cells[i][row] for i in kept), loss.value, loss.low, loss.high]
            for row, loss in enumerate(self.losses)
        )
        write_rows(path, [*(table.names[i] for i in kept), *_ADDED], rows)
        origin = {"runs": table.path, "warnings": self.warnings}
        write_sidecar(path, provenance("forecast", origin, data=f"a fit to {self.source}"))

    def _frame(self) -> Any:
        columns = list(zip(self.table.names, self.table.cells, strict=True))
        return [
            {name: getattr(run.row, name) if name in COLUMNS else x[i] for name, x in columns}
            | {"loss": loss.value, "low": loss.low, "high": loss.high}
            for i, (run, loss) in enumerate(zip(self.runs, self.losses, strict=True))
        ]


def write_table_forecast(forecast: TableForecast, path: PathLike) -> None:
    """Write a table's rows as CSV, with the columns loss, low and high added.

    Args:
        forecast: What `predict_runs` returned.
        path: The file to write. Its provenance goes to PATH.json.
    """
    forecast.save(path)
