"""The runs that would most improve a plan."""

from dataclasses import KW_ONLY, asdict, dataclass, field
from typing import Any

from optsched.cautions import Caution
from optsched.files.display import Grid, Report
from optsched.files.results import PathLike
from optsched.forecast.results.base import Result, show_share, show_times, warnings_record
from optsched.forecast.runs.blocks import Settings
from optsched.forecast.runs.table import Row, write_rows

# Further beyond the fitted runs than this, the regret that the model expects of itself says little.
_NEAR = 5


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
        known |= {name: "" if value is None else value for name, value in self.row.factors}
        hidden = ["path", "line", "final_loss", "factors"]
        hidden += ["steps"] * (self.row.steps is None and self.row.tokens is not None)
        return {
            name: int(value) if isinstance(value, float) and value.is_integer() else value
            for name, value in known.items()
            if name not in hidden
        }


@dataclass(frozen=True, repr=False)
class Suggestions(Result):
    """What `suggest` found.

    Attributes:
        runs: The runs, with the best value first.
        regret: How far above the best choice today's plan is expected to end, as a share of its
            loss, if the fitted trends hold.
        beyond: The plan's parameters, tokens and compute, each over the most of any fitted run.
        warnings: What that plan rests on.
    """

    runs: tuple[Suggestion, ...]
    regret: float
    _: KW_ONLY
    beyond: dict[str, float] = field(default_factory=dict)
    warnings: tuple[Caution, ...] = ()

    def headline(self) -> str:
        return f"{len(self.runs):,} runs to add"

    def record(self) -> dict[str, Any]:
        found = {"expected_regret": self.regret, "beyond": self.beyond, "runs": self._frame()}
        return found | warnings_record(self.warnings)

    def report(self) -> Report:
        names, rows = self._table(with_lines=True)
        shown = [
            [*map(_show, row), show_share(run.cost), f"{run.doubt_left:.0%}"]
            for row, run in zip(rows, self.runs, strict=True)
        ]
        verdict = f"Today's plan is expected to end {self.regret:.2%} above the best choice."
        if (furthest := max(self.beyond.values(), default=1)) > _NEAR:
            verdict = (
                f"Today's plan lies {show_times(furthest)} beyond the fitted runs, so how far it "
                "is from the best choice is not known."
            )
        return [
            verdict,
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
