"""`fit`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from optsched.cli.log_options import LOG_HELP, LogFlags, with_log_options
from optsched.cli.outputs import AsJson, Plot, check_destinations, draw
from optsched.cli.run_options import Runs, logs_of_table, show_progress, table_log_options
from optsched.errors import InputError

app = typer.Typer()


@app.command()
@with_log_options
def fit(
    logs: Annotated[list[Path] | None, typer.Argument(metavar="LOG...", help=LOG_HELP)] = None,
    *,
    out: Annotated[Path, typer.Option(help="Write the fit here, as JSON.")],
    flags: LogFlags,
    runs: Runs = None,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Fit the model to training logs, or to a table of runs.

    Logs must be of one model, data set and batch, under different schedules. Give an option about
    them once for all, or once for each, in order. The runs of a table (--runs) may also differ in
    size, batch and weight decay.
    """
    if logs and runs is None:
        _fit_logs(logs, out, flags, plot, as_json)
    elif runs is not None and not logs:
        _fit_table(runs, out, flags, plot, as_json)
    else:
        raise InputError("Give either one LOG or more, or a table of runs with `runs`.")


def _fit_logs(
    logs: list[Path], out: Path, flags: LogFlags, plot: Path | None, as_json: bool
) -> None:
    from optsched import forecast
    from optsched.forecast.reports import describe_fit
    from optsched.forecast.result import fit_record

    check_destinations(out, plot, [*logs, *flags.files])
    read = flags.read_all(logs)
    fitted = forecast.fit(read)
    forecast.write_fit(fitted, out)
    if plot:
        stable = [log for log, run in zip(read, fitted.runs, strict=True) if not run.diverged]
        draw(fitted, stable, "Logs (dots) and fit (lines, with 90% bands)", plot)
    print(json.dumps(fit_record(fitted)) if as_json else describe_fit(fitted))


def _fit_table(runs: Path, out: Path, flags: LogFlags, plot: Path | None, as_json: bool) -> None:
    from optsched import forecast
    from optsched.forecast.plan_reports import describe_table_fit, table_fit_record

    check_destinations(out, plot, [runs, *logs_of_table(runs)])
    fitted = forecast.fit_runs(runs, options=table_log_options(flags), progress=show_progress)
    forecast.write_fit(fitted, out)
    if plot:
        from optsched.figures.planning import draw_table_fit
        from optsched.figures.style import save

        save(draw_table_fit(fitted), plot)
    print(json.dumps(table_fit_record(fitted)) if as_json else describe_table_fit(fitted))
