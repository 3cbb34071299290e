"""Each way in which a run goes beyond what a table's runs show."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from optsched.cautions import Caution, Severity
from optsched.forecast.counts import show_count
from optsched.forecast.form import ACCEPTED_RISK
from optsched.forecast.results.base import extrapolation, show_times
from optsched.forecast.runs.blocks import Settings
from optsched.forecast.runs.design import in_words
from optsched.forecast.runs.factors import show_value
from optsched.forecast.runs.run import Run

if TYPE_CHECKING:
    from optsched.forecast.models.across_sizes.fit import TableFit

# An assumption about any other setting moves the loss too little for more than a remark.
_WEIGHTY = {"parameters", "tokens", "batch", "rate"}
# Fewer passes over the data than this cost next to nothing.
_FEW_EPOCHS = 1.5


def cautions_of(fit: "TableFit", run: Run, settings: Settings) -> list[Caution]:
    """The warnings for `run`, which has these `settings` once `fit` has filled them in."""
    found = _factors(fit, run, settings) + _repeats(fit, run, settings)
    if leans := [name for name in fit.design.leans_on(settings) if name not in fit.unstated]:
        problem = (
            "The forecast leans on an assumption: the fitted runs do not show the effect of "
            f"changing {in_words(leans)}."
        )
        severity = Severity.WARNING if {*leans} & _WEIGHTY else Severity.REMARK
        found.append(Caution("assumption", problem, "Add runs that do.", severity))
    found += _extrapolation(fit, settings, [*leans, *fit.unstated])
    if fit.knows_rates:
        found += _rate(fit, settings, leans)
    elif "rate" not in run.assumed:
        problem = (
            "The fitted table has no rates, so the peak is assumed to be as well tuned as its "
            "runs' were, whatever it is."
        )
        found.append(Caution("assumed rate", problem, "Fit a table with a column peak_lr."))
    if run.blocks.batch.max() > 1.001 * run.blocks.batch.min():
        problem = "The batch changes during the run, and no real ramp has checked such a forecast."
        found.append(Caution("batch ramp", problem, "Try it on a small model.", Severity.REMARK))
    return found


def counts_sequences(runs: Sequence[Settings]) -> bool:
    """Whether the batches of `runs` seem to count sequences, and not tokens."""
    size, batch, tokens = np.median([(r.parameters, r.batch, r.tokens) for r in runs], axis=0)
    return bool(size >= 1e6 and 1 < batch <= 16_384 and tokens < 0.2 * size)


def _factors(fit: "TableFit", run: Run, settings: Settings) -> list[Caution]:
    found, stated = [], {*dict(run.row.factors), *fit.chosen}
    pairs = list(zip(fit.factors, (value for _, value in settings.factors), strict=True))
    if usual := [f"{x.name}={show_value(value)}" for x, value in pairs if x.name not in stated]:
        problem = f"This is for {', '.join(usual)}, as is commonest in the fitted table."
        found.append(Caution("commonest value", problem, "Give another with `set`."))
    for factor, value in pairs:
        if not factor.covers(value):
            problem = f"The fitted runs do not reach {factor.name}={show_value(value)}."
            found.append(Caution("untried value", problem, "Add a few runs that do."))
    return found


def _repeats(fit: "TableFit", run: Run, settings: Settings) -> list[Caution]:
    most = fit.most_epochs
    if settings.epochs < _FEW_EPOCHS:
        is_open = most >= _FEW_EPOCHS and np.isinf(settings.unique_tokens) and not run.row.epochs
        problem = "Some fitted runs repeat their data, and this one is taken not to."
        remedy = "If it does, give unique_tokens, as a column or with `set`."
        return [Caution("fresh data", problem, remedy, Severity.REMARK)] * bool(is_open)
    problem = f"The run goes over its data {show_times(settings.epochs)}"
    if fit.estimate.process.is_gaussian:
        problem += ", and a fit by an older release takes all data for fresh."
        return [Caution("repeated data", problem, "Fit the table again.", Severity.GRAVE)]
    problem += f", and the fitted runs at most {show_times(most)}, so what that costs is assumed."
    remedy = "Add a small run with as many epochs."
    return [Caution("repeated data", problem, remedy)] * (settings.epochs > 1.1 * most)


def _extrapolation(fit: "TableFit", run: Settings, said: Sequence[str]) -> list[Caution]:
    clauses, furthest = [], 1.0
    for name, (low, high) in fit.design.ranges.items():
        value = getattr(run, name)
        if name in said or low / 1.1 <= value <= 1.1 * high:
            continue
        side, limit = ("above the most", high) if value > high else ("below the least", low)
        clauses.append(f"{in_words([name])} is {side} that was fitted ({show_count(limit)})")
        if name != "weight_decay":
            furthest = max(furthest, times := max(value / limit, limit / value))
            clauses[-1] += f", by {show_times(times)}"
    # Size and tokens add up, so a run may be near in each and yet far in its compute.
    if clauses and (times := run.compute / fit.most_compute) > 1.1 * furthest:
        clauses.append(f"its compute is {show_times(furthest := times)} the most")
    found = [extrapolation(f"The forecast extrapolates: {'; '.join(clauses)}.", furthest)]
    if run.tokens > max(run.parameters, 30 * fit.design.ranges["tokens"][1]) and counts_sequences(
        fit.stable
    ):
        problem = "The fitted batches seem to count sequences, and this run's length tokens."
        remedy = "Give the length in sequences, or fit again with a column sequence_length."
        return [Caution("batch unit", problem, remedy, Severity.GRAVE), *found]
    return found * bool(clauses)


def _rate(fit: "TableFit", run: Settings, leans: Sequence[str]) -> list[Caution]:
    margin = fit.margin(run)
    if (risk := fit.stability.risk(margin) or 0) > 1.01 * ACCEPTED_RISK:
        odds, severity = (
            ("is likely to", Severity.GRAVE) if risk > 0.5 else ("may", Severity.WARNING)
        )
        problem = (
            f"The run {odds} diverge, as fitted runs did at such a rate for their size and "
            "batch. The forecast holds only if it does not."
        )
        return [Caution("untried rate", problem, "Lower the peak.", severity)]
    if margin > fit.stability.highest + 0.05:
        problem = (
            "The peak rate is above any seen to be stable, allowing for size and batch, and "
            "the fit cannot tell whether the run will diverge."
        )
        return [Caution("untried rate", problem, "Try that peak in a short run.")]
    if margin < fit.stability.lowest - np.log(3) and "rate" not in leans:
        problem = "The forecast extrapolates: the peak rate is far below any that was fitted."
        return [Caution("untried rate", problem, "Add a run at that peak.")]
    return []
