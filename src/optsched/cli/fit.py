"""`fit`."""

from pathlib import Path
from typing import Annotated

import typer

from optsched.cautions import condensed
from optsched.cli.log_options import LOG_HELP, LogFlags, with_log_options
from optsched.cli.outputs import AsJson, Plot, check_destinations, show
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
    from optsched import forecast

    fitted: forecast.Forecaster
    with condensed():
        if logs and runs is None:
            check_destinations(out, plot, [*logs, *flags.files])
            fitted = forecast.fit(flags.read_all(logs))
        elif runs is not None and not logs:
            check_destinations(out, plot, [runs, *logs_of_table(runs)])
            options = table_log_options(flags)
            fitted = forecast.fit_runs(runs, options=options, progress=show_progress)
        else:
            raise InputError("Give either one LOG or more, or a table of runs with `runs`.")
    fitted.save(out)
    show(fitted, plot, as_json)
