"""How well a table's largest runs were forecast by a fit that had not seen them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from optsched.files.display import Grid, Report


class LeftOutRun(NamedTuple):
    """A run's final `loss`, its `forecast` with the 90% interval, and that of Chinchilla's law.

    That law is of size and tokens, so under a fit to logs it is NaN.
    """

    parameters: float
    tokens: float
    loss: float
    forecast: float
    low: float
    high: float
    chinchilla: float


@dataclass(frozen=True)
class Backtest:
    """A fit to a table's smaller runs, scored on its largest.

    Attributes:
        fitted: How many runs it was fitted to.
        reach: The most compute of a run that was left out, over the most of one that was fitted.
        widening: The factor on the intervals of the whole table's fit, in the light of this one.
        runs: The runs that were left out.
    """

    fitted: int
    reach: float
    widening: float
    runs: tuple[LeftOutRun, ...]

    @property
    def left_out(self) -> int:
        """How many runs were forecast."""
        return len(self.runs)

    @property
    def error(self) -> float:
        """The mean absolute error of their final losses."""
        return float(np.mean([abs(run.forecast - run.loss) for run in self.runs]))

    @property
    def chinchilla_error(self) -> float:
        """The same for Chinchilla's law, fitted to the same runs."""
        return float(np.mean([abs(run.chinchilla - run.loss) for run in self.runs]))

    @property
    def covered(self) -> float:
        """The share of them that ended inside their 90% interval."""
        return float(np.mean([run.low <= run.loss <= run.high for run in self.runs]))

    def record(self) -> dict[str, Any]:
        """The scores as `--json` prints them."""
        names = ("fitted", "left_out", "reach", "error", "chinchilla_error", "covered", "widening")
        return {name: getattr(self, name) for name in names}

    def report(self) -> Report:
        """The scores, for people."""
        usual = np.mean([run.loss for run in self.runs])
        errors = {"this model": self.error, "Chinchilla's law": self.chinchilla_error}
        rows = [[name, f"{x:.2g}", f"{x / usual:.2%}"] for name, x in errors.items()]
        rows[0].append(f"{self.covered:.0%}")
        rows[1].append("")
        return [
            f"Backtest: a fit to {self.fitted:,} of the smaller runs forecast {self.left_out:,} "
            f"of the largest, at up to {self.reach:,.1f} times the compute.",
            Grid(["forecast by", "mean error", "of the loss", "inside the 90% interval"], rows),
            f"In the light of that, intervals are {self.widening:.2f} times as wide as the model "
            "alone would make them.",
        ]
