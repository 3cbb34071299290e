"""Fit one model to a table of runs."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from optsched.errors import InputError
from optsched.files.results import PathLike
from optsched.files.text import printable
from optsched.forecast.planning.assumptions import unknowns
from optsched.forecast.planning.checks import SHARED_COLUMNS, check_rows, without_repeats
from optsched.forecast.planning.curves import fit_curve_residuals
from optsched.forecast.planning.estimation import estimate
from optsched.forecast.planning.result import TableFit, TableRun
from optsched.forecast.planning.runs import Run, finished_run
from optsched.forecast.planning.table import Row, read_rows
from optsched.logs import LogOptions

# The process on the residuals holds a few matrices with an entry for each pair of runs.
MAX_RUNS = 4000
MOST_NOTES = 8

Progress = Callable[[str], None]

_FEWEST_RUNS = 3
_COLLAPSE = 1.5
_POOR_FIT = 8.0


def fit_runs(
    path: PathLike, *, options: LogOptions | None = None, progress: Progress | None = None
) -> TableFit:
    """Fit one model to runs that differ in size, batch, length, rate, schedule and weight decay.

    Whatever had to be assumed is given as a warning, and kept in the fit.

    Args:
        path: A CSV with a row a run, and any of the columns log, parameters, batch, weight_decay,
            steps, peak_lr, warmup, schedule, min_lr, decay_fraction and final_loss.
        options: How to read the logs that it names.
        progress: Called with a few words at each stage of the work.

    Raises:
        InputError: If the table cannot be used. The message names the row.

    Examples:
        ```python
        fit = fit_runs("examples/sweep/runs.csv")
        plan = plan_run(fit, parameters=4096, tokens=1e6)
        ```
    """
    progress = progress or (lambda _: None)
    rows = read_rows(path)[1]
    if len(rows) > MAX_RUNS:
        raise InputError(f"{path} has {len(rows):,} runs, and a fit takes at most {MAX_RUNS:,}.")
    check_rows(rows)
    rows, repeats = without_repeats(rows)
    runs = read_each(rows, lambda row: finished_run(row, options or LogOptions()), progress)
    return fit_finished(runs, repeats, progress)


def read_each(rows: Sequence[Row], read: Callable[[Row], Run], progress: Progress) -> list[Run]:
    """`read` each of `rows`, and tell `progress` of every few hundred."""
    runs = []
    for done, row in enumerate(rows):
        if done % 250 == 0:
            progress(f"Reading runs: {done:,} of {len(rows):,}")
        runs.append(read(row))
    return runs


def fit_finished(
    runs: Sequence[Run], notes: Sequence[str] = (), progress: Progress = lambda _: None
) -> TableFit:
    """`fit_runs` for `runs` that have been read, with `notes` from that reading."""
    runs = _with_collapses(runs)
    stable = [run for run in runs if not run.diverged]
    if len(stable) < _FEWEST_RUNS:
        raise InputError(
            f"A fit to a table needs at least {_FEWEST_RUNS} runs that did not diverge, and "
            f"{runs[0].row.path} has {len(stable)}; fit fewer logs without `runs`."
        )
    diverged = [run for run in runs if run.diverged]
    found = estimate(stable, [run.settings for run in diverged], progress)
    progress("Fitting what is left along the curves")
    curves = fit_curve_residuals(stable, found)
    said = [
        *first_few(notes),
        *first_few([note for run in runs for note in run.notes]),
        *first_few([_divergence(run) for run in diverged]),
        *_mixed_losses(stable),
        *unknowns([run.settings for run in stable], len(curves.weights) > 0),
    ]
    if max(found.residuals.scales.misfit, found.residuals.scales.scatter) > _POOR_FIT:
        said.append(
            "The runs lie far from the fitted model, so forecasts will be rough; check that they "
            "share their data, tokenizer, optimizer and kind of loss."
        )
    for message in said:
        warnings.warn(message, stacklevel=3)
    columns = [name for name in SHARED_COLUMNS if getattr(runs[0].row, name) is not None]
    if "batch" not in columns and any(run.settings.batch != 1 for run in runs):
        columns.append("batch")
    return TableFit(tuple(map(_summary, runs)), tuple(columns), found, curves, tuple(said))


def first_few(notes: Sequence[str]) -> list[str]:
    """The start of `notes`, and a count of the rest, as one fault may be in every row."""
    if len(notes) <= MOST_NOTES:
        return list(notes)
    return [*notes[: MOST_NOTES - 1], f"There are {len(notes) - MOST_NOTES + 1:,} more like those."]


def _with_collapses(runs: Sequence[Run]) -> list[Run]:
    """A run has also diverged if it ends far above most runs that had no advantage over it."""
    settings = np.array([(s.parameters, s.tokens, s.peak_lr) for s in (r.settings for r in runs)])
    finals = np.array([np.nan if run.diverged else run.final_loss for run in runs])
    judged = []
    for run, own, final in zip(runs, settings, finals, strict=True):
        humbler = finals[(settings <= own * [1.01, 1.05, 0.99]).all(axis=1) & ~np.isnan(finals)]
        collapsed = len(humbler) > 0 and final > _COLLAPSE * np.median(humbler)
        judged.append(replace(run, diverged=True) if collapsed else run)
    return judged


def _divergence(run: Run) -> str:
    verdict = f"the run diverged, at a peak rate of {run.settings.peak_lr:.3g}"
    if len(run.losses) and np.isfinite(run.final_loss):
        verdict += f" (its loss of {run.final_loss:.4g} is far above those of lower rates)"
    return run.row.say(f"{verdict}, and is used only to find where runs become unstable")


def _mixed_losses(runs: Sequence[Run]) -> list[str]:
    first = {run.loss_name: run for run in reversed(runs) if run.loss_name}
    found = []
    if len(first) > 1:
        uses = [f"{name!r} on line {run.row.line}" for name, run in list(first.items())[:3]]
        found.append(
            f"The logs give different losses: {', '.join(uses)}. If those are not one quantity, "
            "choose it with `loss_column`."
        )
    usual = np.median([run.final_loss for run in runs])
    odd = [run for run in runs if not 1 / 3 < run.final_loss / usual < 3]
    problem = "its loss is {:.4g}, and most are near {:.3g}; check that it is in the same unit"
    return found + first_few([run.row.say(problem.format(run.final_loss, usual)) for run in odd])


def _summary(run: Run) -> TableRun:
    name = printable(run.row.log or f"line {run.row.line}")
    return TableRun(name, run.settings, None if run.diverged else run.final_loss)
