"""`predict`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from optsched.cli import run_options
from optsched.cli.log_options import LogFlags, with_log_options
from optsched.cli.outputs import AsJson, FitFile, Plot, check_destinations, draw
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
    parameters: run_options.Parameters = None,
    batch: run_options.Batch = None,
    weight_decay: run_options.WeightDecay = None,
    intervals: Annotated[
        bool, typer.Option("--intervals", help="Add the 90% interval, as columns low and high.")
    ] = False,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Forecast the loss curve under the learning rates in LOG, or every run of a table.

    Under a fit to a table, a batch column in LOG is a batch ramp.
    """
    settings = {"parameters": parameters, "batch": batch, "weight_decay": weight_decay}
    if log is not None and runs is None:
        if curves is not None:
            raise InputError("`curves` goes with `runs`; the curve of one LOG is written to `out`.")
        _predict_log(fit_file, log, out, flags, settings, intervals, plot, as_json)
    elif runs is not None and log is None:
        if plot is not None:
            raise InputError("`plot` draws the curve of one LOG, so it does not go with `runs`.")
        _predict_table(fit_file, runs, out, flags, settings, curves, as_json)
    else:
        raise InputError("Give either a LOG, or a table of runs with `runs`.")


def _predict_log(
    fit_file: Path,
    log: Path,
    out: Path,
    flags: LogFlags,
    settings: dict[str, Any],
    intervals: bool,
    plot: Path | None,
    as_json: bool,
) -> None:
    from optsched import forecast
    from optsched.forecast.reports import describe_forecast, forecast_record

    check_destinations(out, plot, [fit_file, log, *flags.files], sidecar=True)
    fitted = forecast.read_fit(fit_file)
    run = flags.read_one(log)
    curve = forecast.predict(fitted, run, **settings)
    record = forecast_record(curve)
    origin = {"fit": str(fit_file), "log": str(log), "warmup": flags.for_each(1)[0].warmup}
    origin |= {name: value for name, value in settings.items() if value is not None}
    forecast.write_forecast(curve, out, origin | record, intervals=intervals)
    if plot:
        title = "Forecast (line, with 90% band) and any logged losses (dots)"
        draw(fitted, [run], title, plot, **settings)
    print(json.dumps(record) if as_json else describe_forecast(curve))


def _predict_table(
    fit_file: Path,
    runs: Path,
    out: Path,
    flags: LogFlags,
    settings: dict[str, Any],
    curves: Path | None,
    as_json: bool,
) -> None:
    from optsched import forecast

    check_destinations(out, None, [fit_file, runs, *run_options.logs_of_table(runs)], sidecar=True)
    fitted = forecast.read_fit(fit_file)
    if not isinstance(fitted, forecast.TableFit):
        raise InputError(f"{fit_file} is a fit to logs, and `runs` needs one made from a table.")
    options, progress = run_options.table_log_options(flags), run_options.show_progress
    found = forecast.predict_runs(fitted, runs, **settings, options=options, progress=progress)
    written = forecast.write_curves(fitted, found, curves) if curves else 0
    forecast.write_table_forecast(found, out)
    lines = [run.row.line for run in found.runs]
    if as_json:
        rows = [
            {"line": line, "loss": loss.value, "low": loss.low, "high": loss.high}
            for line, loss in zip(lines, found.losses, strict=True)
        ]
        print(json.dumps({"runs": rows, "curves": written, "warnings": found.warnings}))
        return
    line, best = min(zip(lines, found.losses, strict=True), key=lambda pair: pair[1].value)
    print(f"Forecast {len(lines):,} runs" + (f" and {written:,} curves." if curves else "."))
    print(
        f"The lowest final loss is on line {line}: {best.value:#.4g}, "
        f"with a 90% interval of {best.low:#.4g} to {best.high:#.4g}."
    )
