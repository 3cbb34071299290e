"""`predict`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from optsched.cli.log_options import LogFlags, with_log_options
from optsched.cli.outputs import AsJson, FitFile, Plot, check_destinations, draw

app = typer.Typer()


@app.command()
@with_log_options
def predict(
    fit_file: FitFile,
    log: Annotated[
        Path, typer.Argument(metavar="LOG", help="A log or a schedule. Losses are only scored.")
    ],
    out: Annotated[Path, typer.Option(help="Write step,lr,loss here, a row for each of LOG's.")],
    flags: LogFlags,
    intervals: Annotated[
        bool, typer.Option("--intervals", help="Add the 90% interval, as columns low and high.")
    ] = False,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Forecast the loss curve under the learning rates in LOG."""
    from optsched import forecast
    from optsched.forecast.reports import describe_forecast, forecast_record

    check_destinations(out, plot, [fit_file, log, *flags.files], sidecar=True)
    fitted = forecast.read_fit(fit_file)
    run = flags.read_one(log)
    curve = forecast.predict(fitted, run)
    record = forecast_record(curve)
    origin = {"fit": str(fit_file), "log": str(log), "warmup": flags.for_each(1)[0].warmup}
    forecast.write_forecast(curve, out, origin | record, intervals=intervals)
    if plot:
        draw(fitted, [run], "Forecast (line, with 90% band) and any logged losses (dots)", plot)
    print(json.dumps(record) if as_json else describe_forecast(curve))
