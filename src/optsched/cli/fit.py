"""`fit`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from optsched.cli.log_options import LOG_HELP, LogFlags, with_log_options
from optsched.cli.outputs import AsJson, Plot, check_destinations, draw

app = typer.Typer()


@app.command()
@with_log_options
def fit(
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help=LOG_HELP)],
    out: Annotated[Path, typer.Option(help="Write the fit here, as JSON.")],
    flags: LogFlags,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Fit the model to training logs of one model and data set, under different schedules.

    Give an option about the logs once for all of them, or once for each, in order.
    """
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
