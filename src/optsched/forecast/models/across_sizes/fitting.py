"""Fit one model to a table of runs."""

from collections.abc import Sequence

import numpy as np

from optsched.cautions import Caution, Severity, warn
from optsched.errors import InputError
from optsched.files.results import PathLike
from optsched.forecast.form import FittedRun
from optsched.forecast.models.across_sizes.curves import fit_curve_residuals
from optsched.forecast.models.across_sizes.estimation import estimate
from optsched.forecast.models.across_sizes.fit import TableFit
from optsched.forecast.runs.checks import SHARED_COLUMNS, check_rows, without_repeats
from optsched.forecast.runs.from_table import Progress, finished_run, read_each
from optsched.forecast.runs.losses import divergences, mark_collapses
from optsched.forecast.runs.run import Run
from optsched.forecast.runs.table import Frame, read_rows
from optsched.logs import LogOptions

# The process on the residuals holds a few matrices with an entry for each pair of runs.
MAX_RUNS = 4000

_FEWEST_RUNS = 3
_POOR_FIT = 8.0


def fit_runs(
    path: PathLike | Frame, *, options: LogOptions | None = None, progress: Progress | None = None
) -> TableFit:
    """Fit one model to runs that differ in size, batch, length, rate, schedule and weight decay.

    Whatever had to be assumed is given as a warning, and kept in the fit.

    Args:
        path: A CSV file, a DataFrame or a mapping of names to arrays. It has a row a run, and any
            of the columns log, parameters, batch, weight_decay, steps, peak_lr, warmup, schedule,
            min_lr, decay_fraction and final_loss.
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
    table, rows = read_rows(path)
    if len(rows) > MAX_RUNS:
        raise InputError(
            f"{table.path} has {len(rows):,} runs, and a fit takes at most {MAX_RUNS:,}."
        )
    check_rows(rows)
    rows, repeats = without_repeats(rows)
    runs = read_each(rows, finished_run, options, progress)
    return fit_finished(runs, repeats, progress or (lambda _: None))


def fit_finished(
    runs: Sequence[Run], notes: Sequence[Caution] = (), progress: Progress = lambda _: None
) -> TableFit:
    """`fit_runs` for `runs` that have been read, with `notes` from that reading."""
    runs = mark_collapses(runs)
    stable = [run for run in runs if not run.diverged]
    if len(stable) < _FEWEST_RUNS:
        raise InputError(
            f"A fit to a table needs at least {_FEWEST_RUNS} runs that did not diverge, and "
            f"{runs[0].row.path} has {len(stable)}; fit fewer logs without `runs`."
        )
    found = estimate(stable, [run.settings for run in runs if run.diverged], progress)
    progress("Fitting what is left along the curves")
    curves = fit_curve_residuals(stable, found)
    said = [*notes, *(note for run in runs for note in run.cautions), *divergences(runs)]
    said += _mixed_losses(stable)
    if not len(curves.weights):
        problem = "The table has only final losses, so the loss within a run is assumed."
        said.append(Caution("no curves", problem, "Add a few logs.", Severity.REMARK))
    if max(found.residuals.scales.misfit, found.residuals.scales.scatter) > _POOR_FIT:
        problem = "The runs lie far from the fitted model, so forecasts will be rough."
        remedy = "Check that they share their data, tokenizer, optimizer and kind of loss."
        said.append(Caution("poor fit", problem, remedy))
    columns = [name for name in SHARED_COLUMNS if getattr(runs[0].row, name) is not None]
    if "batch" not in columns and any(run.settings.batch != 1 for run in runs):
        columns.append("batch")
    kept = (
        FittedRun(run.name, run.settings, run.diverged, None if run.diverged else run.final_loss)
        for run in runs
    )
    return TableFit(tuple(kept), tuple(columns), found, curves, warn(said))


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
