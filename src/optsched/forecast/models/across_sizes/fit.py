"""A fit to a table of runs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from optsched._released import TableFitNames
from optsched.cautions import Caution, warn
from optsched.errors import InputError, check_choice, check_number
from optsched.files.display import Grid, Report
from optsched.files.text import printable
from optsched.forecast.counts import show_count
from optsched.forecast.forecaster import Forecaster
from optsched.forecast.form import RATE_REACH, FittedRun
from optsched.forecast.models.across_sizes import file
from optsched.forecast.models.across_sizes.backtest import USUAL_WIDENING, widened
from optsched.forecast.models.across_sizes.cautions import cautions_of
from optsched.forecast.models.across_sizes.curves import CurveResiduals
from optsched.forecast.models.across_sizes.estimation import Estimate
from optsched.forecast.models.across_sizes.recursion import NAMES, log_edges
from optsched.forecast.models.across_sizes.residuals import Points
from optsched.forecast.models.across_sizes.stability import Stability, judge_stability
from optsched.forecast.numerics.posterior import Posterior
from optsched.forecast.plans.whole_run import plan_run
from optsched.forecast.results.backtest import Backtest
from optsched.forecast.results.base import warnings_record
from optsched.forecast.results.whole_run import RunPlan
from optsched.forecast.runs.blocks import Blocks, Settings, Value, Values
from optsched.forecast.runs.checks import SHARED_COLUMNS
from optsched.forecast.runs.columns import plain
from optsched.forecast.runs.design import in_words
from optsched.forecast.runs.factors import Factor, parse_number, show_value
from optsched.forecast.runs.run import Run
from optsched.logs.log import UPDATES
from optsched.schedules import Schedule
from optsched.schedules.grid import landmarks
from optsched.schedules.schedule import Counts, Floats

_MOST_MARKS = 3000
_DATA_SIZES = ("unique_tokens", "epochs")
_RANGES = ("setting", "from", "to")


@dataclass(frozen=True, eq=False, repr=False)
class TableFit(Forecaster, TableFitNames):
    """What `fit_runs` learnt.

    Attributes:
        runs: What it was fitted to.
        columns: Which of parameters, batch and weight_decay the table gave.
        estimate: The recursion, and the process on what it leaves in final losses.
        curves: What it leaves along curves.
        warnings: What was assumed or overridden in reading the table, and what it leaves unknown.
        backtest: How a fit without the largest runs forecast those, if there were enough.
        widening: The factor on the errors that runs share, which the backtest sets.
        unused: The table's columns that play no part.
        chosen: The values of factors that `given` has set.
    """

    KIND = "table_fit"
    VERSION = 2
    SOURCE = "a table of training runs"
    step_unit = UPDATES
    loss_kind = None

    runs: tuple[FittedRun, ...]
    columns: tuple[str, ...]
    estimate: Estimate
    curves: CurveResiduals
    warnings: tuple[Caution, ...]
    _: KW_ONLY
    backtest: Backtest | None = None
    widening: float = USUAL_WIDENING
    unused: tuple[str, ...] = ()
    chosen: Mapping[str, Value] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "first_step", self.curves.first_step)

    def recommend(self, steps: int | None = None, **settings: Any) -> RunPlan:
        """The best whole run. The arguments are those of `plan_run`."""
        return plan_run(self, steps=steps, **settings)

    @property
    def factors(self) -> tuple[Factor, ...]:
        return self.estimate.layout.factors

    @property
    def unstated(self) -> tuple[str, ...]:
        return self.estimate.layout.unstated

    def given(self, values: Mapping[str, Value] | None = None, /, **more: Value) -> Self:
        chosen, factors = dict(self.chosen), {factor.name: factor for factor in self.factors}
        for name, value in ({**(values or {})} | more).items():
            if plain(name) in factors:
                chosen[plain(name)] = factors[plain(name)].parse(value)
            elif name in _DATA_SIZES:
                chosen[name] = check_number(f"set {name}", parse_number(name, value), above=0)
            else:
                known = ", ".join([*factors, *_DATA_SIZES])
                raise InputError(f"The fit has no setting {name!r} for `set`; it has {known}.")
        if {*_DATA_SIZES} <= {*chosen}:
            raise InputError("Give `set` either unique_tokens or epochs, and not both.")
        return replace(self, chosen=chosen)

    @cached_property
    def stability(self) -> Stability:
        """Where runs diverge."""
        failed = [run.settings for run in self.runs if run.diverged and self.knows_rates]
        diverged = sorted(self._margins(failed)) if failed else []
        return judge_stability(np.sort(self._margins(self.stable)), diverged)

    @cached_property
    def most_epochs(self) -> float:
        """The most passes that a stable run made over its data."""
        return max(run.epochs for run in self.stable)

    @cached_property
    def most_compute(self) -> float:
        """The cost of the costliest stable run."""
        return max(run.compute for run in self.stable)

    @property
    def misses(self) -> Floats:
        """The fitted final loss of each stable run, less its true one."""
        runs = [(run.settings, run.final_loss) for run in self.stable_runs]
        shares = np.expm1(-self.estimate.noise * self.estimate.weights)
        return shares[np.argsort(file.fitting_order(runs))] * np.array([x for _, x in runs])

    def margin(self, run: Settings) -> float:
        """The log of the peak rate of `run`, over the edge of stability for its size and batch."""
        return float(self._margins([run._replace(factors=self._with_factors(run.factors))])[0])

    def risk(self, run: Settings) -> float:
        return self.stability.risk(self.margin(run)) or 0.0

    def safe_lr(self, parameters: float, batch: float) -> float:
        safe = min(self.stability.safe, self._alike_margins[1])
        # The edge may move up with the batch, but no run has shown a peak above all those tried.
        return min(math.exp(self._log_edge(parameters, batch) + safe), self._highest_peak)

    def least_lr(self, parameters: float, batch: float) -> float:
        return math.exp(self._log_edge(parameters, batch) + self._alike_margins[0]) / RATE_REACH

    def setting(self, name: str, given: float | None) -> float:
        if given is None:
            low, high = self.design.ranges[name]
            if name == "batch" and name not in self.columns and self.knows_tokens:
                raise InputError("The fitted table counts tokens and not steps, so give `batch`.")
            if high > 1.02 * low:
                raise InputError(f"The fitted runs differ in {name}, so give `{name}`.")
            return super().setting(name, None)
        if name not in self.columns and not (name == "batch" and self.knows_tokens):
            raise InputError(
                f"The fitted table has no column {name}, so the fit can't tell what `{name}` "
                f"{given:g} would change; leave it out, or add the column and fit again."
            )
        if name == "weight_decay":
            return check_number(name, given, at_least=0, at_most=100)
        return check_number(name, given, above=0, at_most=1e15)

    def run_of(
        self,
        schedule: Schedule,
        parameters: float | None = None,
        batch: float | None = None,
        weight_decay: float | None = None,
    ) -> Run:
        if (logged := schedule.batch) is not None:
            is_ramp = logged.min() < logged.max()
            if is_ramp and batch is not None:
                raise InputError("The run's own batch column is a ramp, so leave out `batch`.")
            # A steady logged batch may count sequences, so the option outranks it.
            if not is_ramp and batch not in (None, logged[0]):
                problem = f"The run's own batch is {logged[0]:,}, and `batch` {batch:,.0f} is used."
                warn([Caution("two batches", problem, "Leave out `batch` to use the run's own.")])
            if not is_ramp and (batch is not None or not self.knows_tokens):
                schedule = Schedule(schedule.lr, lengths=schedule.lengths)
            else:
                batch = float(logged[-1])
        return super().run_of(schedule, parameters, batch, weight_decay)

    def points(self, runs: Sequence[Settings]) -> Points:
        """`runs` as the process on the residuals sees them."""
        return self.estimate.points(runs)

    def log_finals(self, courses: Sequence[Blocks]) -> Floats:
        return self.estimate.log_finals(list(map(self._known, courses)))

    def posterior(self, runs: Sequence[Run]) -> Posterior:
        return self._posterior([run.blocks for run in runs])

    def log_curve(self, run: Run, steps: Counts) -> Floats:
        blocks, correction, _ = self._along(run, steps)
        shape = self.estimate.log_losses([blocks])
        above = _at(steps, blocks, shape - shape[-1] + correction)
        return self.log_finals([run.blocks])[0] + above

    def curve_deviation(self, run: Run, steps: Counts) -> Floats:
        blocks, _, deviation = self._along(run, steps)
        return _at(steps, blocks, np.hypot(deviation, self.posterior([run]).deviation[0]))

    def cautions(self, run: Run) -> list[Caution]:
        return cautions_of(self, run, self._known(run.blocks).settings)

    def report(self) -> Report:
        ranges = [[name, *map(show_count, ends)] for name, ends in self._ranges().items()]
        report: list[str | Grid] = [f"Fitted {self.headline()}.", Grid(_RANGES, ranges)]
        for factor in self.factors:
            shown: Sequence[Any] = sorted(factor.values) if factor.is_number else factor.values
            report.append(f"{factor.name} is a setting: {', '.join(map(show_value, shown))}.")
        report += [f"Not used: {', '.join(self.unused)}."] * bool(self.unused)
        report.append(
            f"The fitted final losses are missed by {np.abs(self.misses).mean():.2g} on average; "
            "new runs will be missed by more."
        )
        if self.knows_rates:
            report.append(self._rates_in_words())
        if assumed := self.design.assumed:
            report.append(f"The effect of changing {in_words(assumed)} is assumed, not measured.")
        no_backtest = "This fit has no backtest, so its intervals rest on other labs' runs alone."
        return [*report, *(self.backtest.report() if self.backtest else [no_backtest])]

    def record(self) -> dict[str, Any]:
        return {
            "runs": len(self.runs),
            "diverged": [run.name for run in self.runs if run.diverged],
            "ranges": self._ranges(),
            "assumed": self.design.assumed,
            "factors": {factor.name: factor.values for factor in self.factors},
            "unused": self.unused,
            "mean_error": float(np.abs(self.misses).mean()),
            "backtest": self.backtest and self.backtest.record(),
            "parameters": dict(zip(NAMES, self.estimate.vector.tolist(), strict=True)),
        } | warnings_record(self.warnings)

    def content(self) -> dict[str, Any]:
        parts = file.content_of(self.runs, self.estimate, self.curves, self.backtest)
        return {"columns": self.columns, "unused": self.unused, "widening": self.widening} | parts

    @classmethod
    def from_content(cls, content: dict[str, Any], warnings: tuple[Caution, ...]) -> Self:
        runs, estimate, curves, backtest = file.parts_of(content)
        columns = tuple(check_choice("columns", x, SHARED_COLUMNS) for x in content["columns"])
        unused = tuple(map(printable, content.get("unused", ())))
        widening = check_number("widening", content.get("widening", 1), above=0, at_most=100)
        rest: dict[str, Any] = {"backtest": backtest, "unused": unused, "widening": widening}
        return cls(runs, columns, estimate, curves, warnings, **rest)

    def _known(self, run: Blocks) -> Blocks:
        """`run`, with what it leaves open filled in. With no fitted rates, its peak is tuned."""
        if self.factors or self.chosen:
            values, unique = self.factor_values, run.unique_tokens
            if math.isinf(unique) and "epochs" in values:
                unique = run.settings.tokens / float(values["epochs"] or 1)
            unique = float(values.get("unique_tokens") or unique) if math.isinf(unique) else unique
            run = replace(run, unique_tokens=unique, factors=self._with_factors(run.factors))
        if self.knows_rates:
            return run
        usual = self.recipe.rate(run.parameters, run.settings.tokens)
        return run.scaled(usual / run.settings.level)

    def _with_factors(self, own: Values) -> Values:
        values = self.factor_values | dict(own)
        return tuple((factor.name, values[factor.name]) for factor in self.factors)

    def _posterior(self, runs: Sequence[Blocks]) -> Posterior:
        return widened(self.estimate.posterior(list(map(self._known, runs))), self.widening)

    def _along(self, run: Run, steps: Counts) -> tuple[Blocks, Floats, Floats]:
        marks = np.unique(np.maximum(steps, 1))
        if len(marks) > _MOST_MARKS:
            marks = marks[landmarks(len(marks), _MOST_MARKS)]
        blocks = self._known(run.cut(np.union1d(np.minimum(marks, run.steps), [run.steps])))
        point = self.estimate.residuals.points.pinned(self.points([blocks.settings]))
        return blocks, *self.curves.along(blocks, point)

    def _rates_in_words(self) -> str:
        size, batch = max((run.compute, run.parameters, run.batch) for run in self.alike)[1:]
        where = f"the size and batch of the costliest run ({show_count(size)}, {show_count(batch)})"
        where = where if "batch" in self.columns else "the size of the costliest run"
        if (safe := self.probed_lr(size, batch)) is not None:
            return f"At {where}, peaks up to {safe:.3g} look stable."
        return "No run near the largest size diverged, so the highest stable peak is not known."

    def _ranges(self) -> dict[str, list[float]]:
        known = {
            "tokens": self.knows_tokens,
            "steps": "batch" in self.columns or not self.knows_tokens,
            "peak_lr": self.knows_rates,
            "epochs": self.most_epochs > 1,
        }
        names = [*self.columns, *(name for name, is_known in known.items() if is_known)]
        values = {name: [getattr(run, name) for run in self.stable] for name in names}
        return {name: [min(each), max(each)] for name, each in values.items()}

    @cached_property
    def _alike_margins(self) -> tuple[float, float]:
        margins = self._margins(self.alike)
        return float(margins.min()), float(margins.max())

    @cached_property
    def _highest_peak(self) -> float:
        return max(run.peak_lr for run in self.alike)

    def _margins(self, runs: Sequence[Settings]) -> Floats:
        sizes, batches, peaks = np.array([(r.parameters, r.batch, r.peak_lr) for r in runs]).T
        vectors = self.estimate.vectors(runs)
        return np.log(peaks) - log_edges(vectors, self.estimate.typical, sizes, batches)

    def _log_edge(self, parameters: float, batch: float) -> float:
        new = self.stable[0]._replace(parameters=parameters, batch=batch, peak_lr=1.0, factors=())
        return -self.margin(new)


def _at(steps: Counts, blocks: Blocks, values: Floats) -> Floats:
    """The `values` that belong to the wanted edges of `blocks`, at `steps`."""
    return np.interp(np.log(np.maximum(steps, 1)), np.log(blocks.edges[blocks.at]), values)
