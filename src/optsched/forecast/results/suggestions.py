"""The runs that would most improve a plan."""

from dataclasses import asdict, dataclass
from typing import Any

from optsched.files.display import Grid, Report
from optsched.files.results import PathLike
from optsched.forecast.results.base import Result, show_share
from optsched.forecast.runs.blocks import Settings
from optsched.forecast.runs.table import Row, write_rows


@dataclass(frozen=True)
class Suggestion:
    """A run to add to the table.

    Attributes:
        row: The run as a table states it. Its line is 0 unless it came from a file of candidates.
        settings: Its size, batch, length and schedule.
        cost: Its compute, over that of the planned run.
        doubt_left: The share of today's variance, in how the plausible plans compare, that would
            remain after this run and those before it.
    """

    row: Row
    settings: Settings
    cost: float
    doubt_left: float

    def cells(self) -> dict[str, Any]:
        """Its cells in a table of runs. A column that the fitted table lacks is left out."""
        stated = {name: value for name, value in asdict(self.row).items() if value is not None}
        known = {"steps": self.settings.steps, "peak_lr": self.settings.peak_lr} | stated
        return {
            name: int(value) if isinstance(value, float) and value.is_integer() else value
            for name, value in known.items()
            if name not in ("path", "line", "final_loss")
        }


@dataclass(frozen=True, repr=False)
class Suggestions(Result):
    """What `suggest` found.

    Attributes:
        runs: The runs, with the best value first.
        regret: How far above the best choice today's plan is expected to end, as a share of its
            loss.
    """

    runs: tuple[Suggestion, ...]
    regret: float
    warnings = ()

    def headline(self) -> str:
        return f"{len(self.runs):,} runs to add"

    def record(self) -> dict[str, Any]:
        return {"expected_regret": self.regret, "runs": self._frame()}

    def report(self) -> Report:
        names, rows = self._table(with_lines=True)
        shown = [
            [*map(_show, row), show_share(run.cost), f"{run.doubt_left:.0%}"]
            for row, run in zip(rows, self.runs, strict=True)
        ]
        return [
            f"Today's plan is expected to end {self.regret:.2%} above the best choice. "
            "These runs would help most, for their compute:",
            Grid([*names, "compute", "doubt left"], shown),
            "Compute is a share of the planned run's. Doubt left is the share of the uncertainty "
            "about which plan is best that would remain after this run and those above it.",
        ]

    def save(self, path: PathLike) -> None:
        """Write the runs to `path`, as a table that `predict_runs` and `fit_runs` read."""
        write_rows(path, *self._table(with_lines=False))

    def _table(self, *, with_lines: bool) -> tuple[list[str], list[list[Any]]]:
        cells = [
            ({"line": run.row.line} if with_lines and run.row.line else {}) | run.cells()
            for run in self.runs
        ]
        names = list(dict.fromkeys(name for row in cells for name in row))
        return names, [[row.get(name, "") for name in names] for row in cells]

    def _frame(self) -> Any:
        return [
            run.cells()
            | {"line": run.row.line or None, "cost": run.cost, "doubt_left": run.doubt_left}
            for run in self.runs
        ]


def _show(value: str | float) -> str:
    if isinstance(value, str):
        return value
    return f"{value:,}" if isinstance(value, int) else f"{value:.3g}"
