"""`predict`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from optsched.cautions import condensed
from optsched.cli import run_options
from optsched.cli.log_options import LogFlags, with_log_options
from optsched.cli.outputs import AsJson, FitFile, Plot, check_destinations, show
from optsched.errors import InputError

app = typer.Typer()


@app.command()
@with_log_options
def predict(
    fit_file: FitFile,
    log: Annotated[
        Path | None,
        typer.Argument(metavar="LOG", help="A log or a schedule. Losses are only scored."),
    ] = None,
    *,
    out: Annotated[
        Path,
        typer.Option(
            help="Write step,lr,loss here, a row for each of LOG's; or the rows of --runs, with "
            "loss, low and high added."
        ),
    ],
    flags: LogFlags,
    runs: run_options.Runs = None,
    curves: Annotated[
        Path | None, typer.Option(metavar="DIR", help="With --runs, write each log's curve here.")
    ] = None,
    plan: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The whole schedule of a LOG that is under way."),
    ] = None,
    parameters: run_options.Parameters = None,
    batch: run_options.Batch = None,
    weight_decay: run_options.WeightDecay = None,
    values: run_options.Set = None,
    intervals: Annotated[
        bool, typer.Option("--intervals", help="Add the 90% interval, as columns low and high.")
    ] = False,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Forecast the loss curve under the learning rates in LOG, or every run of a table.

    Under a fit to a table, a batch column in LOG is a batch ramp.
    """
    from optsched import forecast

    given = {"parameters": parameters, "batch": batch, "weight_decay": weight_decay}
    settings: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    if log is not None and runs is None:
        if curves is not None:
            raise InputError("`curves` goes with `runs`; the curve of one LOG is written to `out`.")
        check_destinations(
            out, plot, [fit_file, log, *filter(None, [plan]), *flags.files], sidecar=True
        )
        with condensed():
            fitted = run_options.open_fit(fit_file, values, out)
            if plan is None:
                curve = fitted.predict(flags.read_one(log), **settings)
            else:
                curve = fitted.predict(log, plan=plan, options=flags.for_each(1)[0], **settings)
        origin = {"fit": str(fit_file), "log": str(log), "warmup": flags.for_each(1)[0].warmup}
        forecast.write_forecast(curve, out, origin | settings | curve.record(), intervals=intervals)
        show(curve, plot, as_json)
    elif runs is not None and log is None:
        if plan is not None:
            raise InputError("`plan` goes with one LOG; a table states each run's schedule.")
        inputs = [fit_file, runs, *run_options.logs_of_table(runs)]
        check_destinations(out, plot, inputs, sidecar=True)
        fitted = run_options.open_fit(fit_file, values, out)
        options = run_options.table_log_options(flags)
        progress = run_options.show_progress
        found = fitted.predict_runs(runs, **settings, options=options, progress=progress)
        written = forecast.write_curves(fitted, found, curves) if curves else 0
        found.save(out)
        show(found, plot, as_json, {"curves": written})
    else:
        raise InputError("Give either a LOG, or a table of runs with `runs`.")
