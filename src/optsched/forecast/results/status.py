"""How runs that are under way stand."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from optsched.cautions import Caution
from optsched.files.display import Grid, Report
from optsched.files.results import PathLike, provenance, write_json, write_sidecar
from optsched.forecast.form import Form
from optsched.forecast.numerics.posterior import Loss
from optsched.forecast.results.base import Result, loss_record, show_loss, warnings_record
from optsched.forecast.runs.run import Run
from optsched.forecast.runs.table import write_rows

Verdict = Literal["on track", "drifting", "diverged", "too early"]


@dataclass(frozen=True)
class RunStatus:
    """One run.

    Attributes:
        name: Its log.
        verdict: "on track", "drifting", "diverged" or "too early".
        step: The step of its last loss.
        steps: The step at which it will end, or None if nothing is known of its schedule.
        loss: Where it will end, or None if that can't be said.
        offset: How far its recent losses lie above the fit's forecast, as a share.
        drift_since: For a drifting run, the last step before the drift.
        drift: For a drifting run, how far its loss has risen since, as a share.
        chance_best: Its chance of ending lowest, among the runs that were given.
        can_stop: Whether it has diverged, or is very unlikely to end lowest.
        run: Its schedule, and its losses so far.
    """

    name: str
    verdict: Verdict
    step: int = 0
    steps: int | None = None
    loss: Loss | None = None
    offset: float | None = None
    drift_since: int | None = None
    drift: float | None = None
    chance_best: float = 0.0
    can_stop: bool = False
    run: Run | None = field(default=None, repr=False, compare=False)

    def record(self) -> dict[str, Any]:
        """The run's part of `--json`."""
        final = loss_record(self.loss) if self.loss else {"final_loss": None, "interval": None}
        return {k: v for k, v in vars(self).items() if k not in ("loss", "run")} | final

    def sentences(self) -> list[str]:
        """Its verdict, and where it will end."""
        where = f"at step {self.step:,}" + f" of {self.steps or 0:,}" * bool(self.steps)
        found = {
            "on track": f"{self.name} is on track, {where}.",
            "drifting": f"{self.name} is drifting, {where}.",
            "diverged": f"{self.name} has diverged, {where}. Resume it from an earlier checkpoint.",
            "too early": f"It is too early to judge {self.name}, {where}.",
        }[self.verdict]
        lines = [found]
        if self.drift is not None:
            lines.append(
                f"Since step {self.drift_since:,} its loss has risen {self.drift:.1%} above the "
                "course that it was on. Look for a change in the data, code or hardware then."
            )
        if self.loss is not None:
            lines.append(f"It will end at a loss of {show_loss(self.loss)}, with its 90% interval.")
        return lines


@dataclass(frozen=True, repr=False)
class Status(Result):
    """What `status` found. Its frame has a row for each run.

    Attributes:
        runs: Each run's `verdict`, final `loss`, `drift_since`, `chance_best` and `can_stop`. The
            one that will end lowest is first.
        warnings: What was assumed, and what the forecasts lean on.
        fit: The fit that they were judged by.
    """

    runs: tuple[RunStatus, ...]
    warnings: tuple[Caution, ...]
    fit: Form

    @property
    def verdict(self) -> Verdict:
        """The first run's verdict."""
        return self.runs[0].verdict

    @property
    def loss(self) -> Loss | None:
        """The first run's final loss."""
        return self.runs[0].loss

    @property
    def has_alarm(self) -> bool:
        """Whether any run is drifting or has diverged."""
        return any(run.verdict in ("drifting", "diverged") for run in self.runs)

    def headline(self) -> str:
        if len(self.runs) == 1:
            return self.verdict + (f", to end at {show_loss(self.loss)}" if self.loss else "")
        verdicts = [run.verdict for run in self.runs]
        return ", ".join(f"{verdicts.count(each)} {each}" for each in dict.fromkeys(verdicts))

    def record(self) -> dict[str, Any]:
        runs = [run.record() for run in self.runs]
        stop = [run.name for run in self.runs if run.can_stop]
        alone = runs[0] if len(runs) == 1 else {"can_stop": stop}
        return alone | {"runs": runs} | warnings_record(self.warnings)

    def report(self) -> Report:
        if len(self.runs) == 1:
            return self.runs[0].sentences()
        header = ["run", "step", "verdict", "final loss (90% interval)", "chance of being best"]
        rows = [
            [
                run.name,
                f"{run.step:,}" + f" of {run.steps or 0:,}" * bool(run.steps),
                run.verdict + f" since {run.drift_since or 0:,}" * (run.drift is not None),
                show_loss(run.loss) if run.loss else "",
                f"{run.chance_best:.0%}" if run.loss else "",
            ]
            for run in self.runs
        ]
        stop = ", ".join(run.name for run in self.runs if run.can_stop)
        return [
            Grid(header, rows),
            f"Can be stopped: {stop}." if stop else "None can be stopped yet.",
        ]

    def save(self, path: PathLike) -> None:
        """Write a row for each run to `path`, as CSV; or all of it, if the name ends in .json."""
        header = provenance("status", {}, data=f"a fit to {self.fit.SOURCE}")
        if Path(path).suffix == ".json":
            write_json(path, header | self.record())
            return
        rows = self._frame()
        cells = (
            [x if isinstance(x, float) else str(x) * (x is not None) for x in r.values()]
            for r in rows
        )
        write_rows(path, list(rows[0]), cells)
        write_sidecar(path, header | warnings_record(self.warnings))

    def _frame(self) -> Any:
        rows = [run.record() for run in self.runs]
        for row in rows:
            row["low"], row["high"] = row.pop("interval") or (None, None)
        return rows
