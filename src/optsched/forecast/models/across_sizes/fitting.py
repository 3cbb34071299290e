"""Fit one model to a table of runs."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np
from scipy.special import chdtrc

from optsched import logs
from optsched.cautions import Caution, Severity, warn
from optsched.errors import InputError
from optsched.files.results import PathLike
from optsched.forecast.form import FittedRun
from optsched.forecast.models.across_sizes.backtest import backtest, usual_widening
from optsched.forecast.models.across_sizes.cautions import counts_sequences
from optsched.forecast.models.across_sizes.curves import fit_curve_residuals
from optsched.forecast.models.across_sizes.estimation import Estimate, Setup, estimate
from optsched.forecast.models.across_sizes.file import fitting_order
from optsched.forecast.models.across_sizes.fit import TableFit
from optsched.forecast.models.across_sizes.priors import Priors, shipped_priors
from optsched.forecast.runs.blocks import Value
from optsched.forecast.runs.checks import SHARED_COLUMNS, check_rows, without_repeats
from optsched.forecast.runs.factors import factor_of
from optsched.forecast.runs.from_table import Progress, blanks, completed, finished_run, read_each
from optsched.forecast.runs.losses import divergences, mark_collapses
from optsched.forecast.runs.recipe import Recipe
from optsched.forecast.runs.run import Run
from optsched.forecast.runs.table import MOST_VALUES, Collected, Frame, read_rows

# The process on the residuals holds a few matrices with an entry for each pair of runs.
MAX_RUNS = 4000

_FEWEST_RUNS = 3
_POOR_FIT = 12.0
# An unused column explains the errors if chance would do as well this seldom.
_SURPRISING = 0.005


def fit_runs(
    path: PathLike | Frame,
    *,
    factors: Collection[str] = (),
    ignore: Collection[str] = (),
    options: logs.LogOptions | None = None,
    progress: Progress | None = None,
) -> TableFit:
    """Fit one model to runs that differ in size, length, rate, batch, optimizer or anything else.

    Whatever had to be assumed is given as a warning, and kept in the fit.

    Args:
        path: A CSV file, a DataFrame, a mapping of names to arrays, or a folder of runs. A table
            has a row a run. The columns parameters, tokens and final_loss are enough.
        factors: Columns to take for settings. One that holds a few texts is taken anyway.
        ignore: Columns to leave unused.
        options: How to read the logs that it names.
        progress: Called with a few words at each stage of the work.

    Raises:
        InputError: If the table cannot be used. The message names the row.

    Examples:
        ```python
        fit = fit_runs("examples/sweep/runs.csv")
        plan = fit.recommend(parameters=4096, tokens=1e6)
        ```
    """
    notes: list[Caution] = []
    if isinstance(path, str | Path) and Path(path).is_dir():
        path, notes = _collected(path, options)
    factors, ignore = ([x] if isinstance(x, str) else x for x in (factors, ignore))
    table, every, unused, read = read_rows(path, factors, ignore)
    if len(every) > MAX_RUNS:
        raise InputError(
            f"{table.path} has {len(every):,} runs, and a fit takes at most {MAX_RUNS:,}."
        )
    check_rows(every)
    rows, repeats = without_repeats(every)
    runs = read_each(rows, finished_run, options, progress)
    by_line = {name: dict(zip(table.lines, x, strict=True)) for name, x in unused.items()}
    return fit_finished(runs, [*notes, *read, *repeats], progress or (lambda _: None), by_line)


def fit_finished(
    runs: Sequence[Run],
    notes: Sequence[Caution] = (),
    progress: Progress = lambda _: None,
    unused: Mapping[str, Mapping[int, Value]] | None = None,
    priors: Priors | None = None,
) -> TableFit:
    """`fit_runs` for `runs` that have been read, with `notes` from that reading.

    `unused` has the other columns of their table, by line.
    """
    runs, stable, setup = prepared(runs, priors or shipped_priors())
    progress("Fitting the recursion")
    problem = estimate(stable, setup, progress)
    found, roughness = problem.conclusion(), problem.scales
    del problem  # Its matrices would add to those of the backtest.
    progress("Backtesting on the largest runs")
    tested = backtest(stable, setup)
    curves = fit_curve_residuals(stable, found)
    said = [*notes, *(note for run in runs for note in run.cautions), *_assumptions(runs, setup)]
    said += [*_mixed_losses(stable), *_unused(unused or {}, stable, found)]
    if not len(curves.weights):
        text = "The table has only final losses, so the loss within a run is assumed."
        said.append(Caution("no curves", text, "Add a few logs.", Severity.REMARK))
    if max(roughness[name] for name in ("surface", "settings", "scatter")) > _POOR_FIT:
        text = "The runs lie far from the fitted model, so forecasts will be rough."
        remedy = "Check that they share their tokenizer and kind of loss, or add a column for that."
        said.append(Caution("poor fit", text, remedy))
    stated = {name for run in runs for name in SHARED_COLUMNS if name not in run.assumed}
    stated -= {"parameters"} if runs[0].row.parameters is None else set()
    kept = (
        FittedRun(run.name, run.settings, run.diverged, None if run.diverged else run.final_loss)
        for run in runs
    )
    return TableFit(
        tuple(kept),
        tuple(name for name in SHARED_COLUMNS if name in stated),
        found,
        curves,
        warn(said),
        backtest=tested,
        widening=tested.widening if tested else usual_widening(setup),
        unused=tuple(unused or ()),
    )


def prepared(runs: Sequence[Run], priors: Priors) -> tuple[list[Run], list[Run], Setup]:
    """`runs` with their blanks filled in; the stable ones, in a fit's order; and its setup."""
    known = [run for run in runs if not run.diverged] or runs
    recipe = Recipe([run.settings for run in known], [run.assumed for run in known])
    unstated = [name for name in ("batch", "rate") if all(name in run.assumed for run in runs)]
    runs = [completed(run, recipe) for run in runs]
    if "rate" not in unstated:
        runs = mark_collapses(runs)
    elif all(run.row.warmup is None and run.row.warmup_ratio is None for run in runs):
        unstated.append("warmup")
    stable = [run for run in runs if not run.diverged]
    if len(stable) < _FEWEST_RUNS:
        raise InputError(
            f"A fit to a table needs at least {_FEWEST_RUNS} runs that did not diverge, and "
            f"{runs[0].row.path} has {len(stable)}; fit fewer logs without `runs`."
        )
    keys = [(run.settings, (run.final_loss, run.losses.sum())) for run in stable]
    values = [dict(run.row.factors) for run in stable]
    factors = [factor_of(name, [each[name] for each in values]) for name in values[0]]
    failed = [run.settings for run in runs if run.diverged and "rate" not in run.assumed]
    setup = Setup(
        recipe,
        tuple(factor for factor in factors if len(factor.values) > factor.is_number),
        tuple(unstated),
        priors,
        sorted(failed, key=repr),
    )
    return runs, [stable[i] for i in fitting_order(keys)], setup


def _collected(folder: PathLike, options: logs.LogOptions | None) -> tuple[Frame, list[Caution]]:
    """The table of the runs in `folder`, but for any whose size or batch is missing."""
    found = logs.collect_runs([folder], options=options)
    columns, notes = found.columns(usable=True), list(found.warnings)
    for name in {"parameters", "batch"} & {*columns}:
        stated = columns[name]
        for log in (log for log, x in zip(columns["log"], stated, strict=True) if not x):
            problem = f"{log} is left out, as its {name} could not be found."
            notes.append(
                Caution("left out", problem, "Fill it in after `optsched collect`.", subject=log)
            )
        columns = {
            key: [cell for cell, x in zip(cells, stated, strict=True) if x]
            for key, cells in columns.items()
        }
    return Collected(columns), notes


def _assumptions(runs: Sequence[Run], setup: Setup) -> list[Caution]:
    found = blanks(runs, [name for name in ("batch", "rate") if name not in setup.unstated])
    found += blanks(runs, ["weight_decay"] * any(r.row.weight_decay is not None for r in runs))
    found += divergences(rated := [run for run in runs if "rate" not in run.assumed])
    for run in (run for run in runs if run.diverged and "rate" in run.assumed):
        found.append(run.row.caution("diverged", "the run diverged, and is not used", "Check it."))
    if not rated:
        problem = "The table has no rates, so its runs are taken to be about equally well tuned."
        found.append(Caution("no rates", problem, "Add a column peak_lr.", Severity.REMARK))
    elif not any(run.warmup or run.row.warmup == 0 or run.row.log for run in rated):
        problem = "The table states no warm-up, so its runs are taken to have had none."
        found.append(Caution("no warm-up", problem, "Add a column warmup, or give `warmup`."))
    if counts_sequences([run.settings for run in runs]):
        problem = (
            "The runs have far fewer tokens than parameters, as if the batch counted sequences. "
            "A budget must then be in sequences too."
        )
        found.append(Caution("batch unit", problem, "Add a column sequence_length."))
    return found


def _unused(
    columns: Mapping[str, Mapping[int, Value]], runs: Sequence[Run], found: Estimate
) -> list[Caution]:
    """Name the `columns`, and each one that explains what the fit has missed in `runs`."""
    problem = f"These columns are not used: {', '.join(columns)}."
    remedy = "`factor` makes one a setting."
    said = [Caution("unused columns", problem, remedy, Severity.REMARK)] * bool(columns)
    for name, by_line in columns.items():
        factor = factor_of(name, values := [by_line[run.row.line] for run in runs])
        if len(factor.values) < 2 or (not factor.is_number and len(factor.values) > MOST_VALUES):
            continue
        gain, freedom = found.residuals.explained(factor.terms(values))
        if freedom and chdtrc(freedom, gain) < _SURPRISING:
            problem = f"The column {name} is not used, and it explains part of the fit's errors."
            remedy = "If it is a setting, and not an outcome, name it with `factor`."
            said.append(Caution("telling column", problem, remedy, subject=name))
    return said


def _mixed_losses(runs: Sequence[Run]) -> list[Caution]:
    first = {run.loss_name: run for run in reversed(runs) if run.loss_name}
    found = []
    if len(first) > 1:
        uses = [f"{name!r} on line {run.row.line}" for name, run in list(first.items())[:3]]
        problem = f"The logs give different losses: {', '.join(uses)}."
        remedy = "If those are not one quantity, choose it with `loss_column`."
        found.append(Caution("mixed losses", problem, remedy))
    usual = np.median([run.final_loss for run in runs])
    for run in runs:
        if not 1 / 3 < run.final_loss / usual < 3:
            problem = f"its loss is {run.final_loss:.4g}, and most are near {usual:.3g}"
            found.append(run.row.caution("odd loss", problem, "Check that it is in the same unit."))
    return found
