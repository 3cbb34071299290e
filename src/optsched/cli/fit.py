"""`fit`."""

from pathlib import Path
from typing import Annotated

import typer

from optsched.cautions import condensed
from optsched.cli.log_options import LOG_HELP, LogFlags, with_log_options
from optsched.cli.outputs import AsJson, Plot, check_destinations, show
from optsched.cli.run_options import logs_of_table, show_progress, table_log_options
from optsched.errors import InputError

app = typer.Typer()


@app.command()
@with_log_options
def fit(
    logs: Annotated[list[Path] | None, typer.Argument(metavar="LOG...", help=LOG_HELP)] = None,
    *,
    out: Annotated[Path, typer.Option(help="Write the fit here, as JSON.")],
    flags: LogFlags,
    runs: Annotated[
        Path | None,
        typer.Option(
            metavar="RUNS.csv",
            help="A table with a row a run, or a folder of runs, in place of LOG.",
        ),
    ] = None,
    factor: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Take this column of --runs for a setting."),
    ] = None,
    ignore: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Leave this column of --runs unused.")
    ] = None,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Fit the model to training logs, or to a table of runs.

    Logs must be of one model, data set and batch, under different schedules. Give an option about
    them once for all, or once for each, in order. The runs of a table (--runs) may also differ in
    size, batch, optimizer or anything else; parameters, tokens and final_loss are enough.
    """
    from optsched import forecast

    fitted: forecast.Forecaster
    with condensed():
        if logs and runs is None:
            if factor or ignore:
                raise InputError(f"`{'factor' if factor else 'ignore'}` goes with `runs`.")
            _check_not_tables(logs)
            check_destinations(out, plot, [*logs, *flags.files])
            fitted = forecast.fit(flags.read_all(logs))
        elif runs is not None and not logs:
            check_destinations(out, plot, [runs, *logs_of_table(runs)])
            options = table_log_options(flags)
            fitted = forecast.fit_runs(
                runs,
                factors=factor or (),
                ignore=ignore or (),
                options=options,
                progress=show_progress,
            )
        else:
            raise InputError("Give either one LOG or more, or a table of runs with `runs`.")
    fitted.save(out)
    show(fitted, plot, as_json)


def _check_not_tables(logs: list[Path]) -> None:
    from optsched.forecast.runs.table import is_table_of_runs

    for log in filter(is_table_of_runs, logs):
        raise InputError(f"{log} is a table with a row a run, and no log; give it as `runs`.")
