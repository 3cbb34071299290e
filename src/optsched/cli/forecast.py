"""`fit`, `predict` and `recommend`."""

import json
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from optsched.cli.options import count_option
from optsched.errors import InputError, require_extra

app = typer.Typer()

FitFile = Annotated[Path, typer.Argument(metavar="FIT.json", help="What `optsched fit` wrote.")]
Warmup = Annotated[
    int | None, typer.Option(help="Steps of linear warm-up that the log does not show.")
]
StepColumn = Annotated[str | None, typer.Option(help="The column that counts updates.")]
RateColumn = Annotated[str | None, typer.Option(help="The column of learning rates.")]
LossColumn = Annotated[str | None, typer.Option(help="The column of losses.")]
Plot = Annotated[Path | None, typer.Option(help="Draw to this .png, .pdf or .svg file.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object, and no text.")]


@app.command()
def fit(
    logs: Annotated[
        list[Path],
        typer.Argument(
            metavar="LOG...",
            help="A run each: CSV, TSV, JSON Lines, trainer_state.json, TensorBoard events, "
            "or a run's folder.",
        ),
    ],
    out: Annotated[Path, typer.Option(help="Write the fit here, as JSON.")],
    warmup: Warmup = None,
    lr_file: Annotated[
        list[Path] | None,
        typer.Option(help="Rates saved apart from the losses; once for each LOG, in order."),
    ] = None,
    step_column: StepColumn = None,
    lr_column: RateColumn = None,
    loss_column: LossColumn = None,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Fit the model to training logs of one model and data set, under different schedules."""
    from optsched import forecast
    from optsched.forecast.reports import describe_fit
    from optsched.forecast.result import fit_record

    _check_destinations(out, plot, [*logs, *(lr_file or [])])
    if lr_file and len(lr_file) != len(logs):
        raise InputError(f"Give `lr_file` once for each of the {len(logs)} logs, or not at all.")
    names = {"step_column": step_column, "lr_column": lr_column, "loss_column": loss_column}
    read = [
        forecast.read_log(path, warmup=warmup, lr_file=lr_file[i] if lr_file else None, **names)
        for i, path in enumerate(logs)
    ]
    fitted = forecast.fit(read)
    forecast.write_fit(fitted, out)
    if plot:
        stable = [log for log, run in zip(read, fitted.runs, strict=True) if not run.diverged]
        _draw(fitted, stable, "Logs (dots) and fit (lines, with 90% bands)", plot)
    print(json.dumps(fit_record(fitted)) if as_json else describe_fit(fitted))


@app.command()
def predict(
    fit_file: FitFile,
    log: Annotated[
        Path, typer.Argument(metavar="LOG", help="A log or a schedule. Losses are only scored.")
    ],
    out: Annotated[Path, typer.Option(help="Write step,lr,loss here, a row for each of LOG's.")],
    warmup: Warmup = None,
    intervals: Annotated[
        bool, typer.Option("--intervals", help="Add the 90% interval, as columns low and high.")
    ] = False,
    lr_file: Annotated[Path | None, typer.Option(help="Rates saved apart from the losses.")] = None,
    step_column: StepColumn = None,
    lr_column: RateColumn = None,
    loss_column: LossColumn = None,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Forecast the loss curve under the learning rates in LOG."""
    from optsched import forecast
    from optsched.forecast.reports import describe_forecast, forecast_record

    _check_destinations(out, plot, [fit_file, log, *([lr_file] if lr_file else [])], sidecar=True)
    fitted = forecast.read_fit(fit_file)
    names = {"step_column": step_column, "lr_column": lr_column, "loss_column": loss_column}
    run = forecast.read_log(log, warmup=warmup, lr_file=lr_file, **names)
    curve = forecast.predict(fitted, run)
    record = forecast_record(curve)
    origin = {"fit": str(fit_file), "log": str(log), "warmup": warmup}
    forecast.write_forecast(curve, out, origin | record, intervals=intervals)
    if plot:
        _draw(fitted, [run], "Forecast (line, with 90% band) and any logged losses (dots)", plot)
    print(json.dumps(record) if as_json else describe_forecast(curve))


@app.command()
def recommend(
    fit_file: FitFile,
    steps: Annotated[int, count_option("Updates in the run, warm-up included.")],
    out: Annotated[Path, typer.Option(help="Write the schedule here, as CSV.")],
    warmup: Annotated[
        int | None, typer.Option(help="Steps of linear warm-up. Default: as in the fitted runs.")
    ] = None,
    lr_max: Annotated[
        float | None, typer.Option(help="The highest rate. Default: the highest seen to be stable.")
    ] = None,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """The best schedule for a run, beside the best cosine, linear and WSD schedules."""
    from optsched import forecast
    from optsched.forecast.reports import describe_recommendation, recommendation_record
    from optsched.schedules import write_schedule

    _check_destinations(out, plot, [fit_file], sidecar=True)
    fitted = forecast.read_fit(fit_file)
    plan = forecast.recommend(fitted, steps, warmup=warmup, lr_max=lr_max)
    record = recommendation_record(plan)
    write_schedule(plan.schedule, out, {"fit": str(fit_file), **record})
    if plot:
        schedules = {other.name: other.schedule for other in plan.alternatives}
        schedules["optimal"] = plan.schedule
        runs = [forecast.Log(schedule, name=name) for name, schedule in schedules.items()]
        _draw(fitted, runs, "Forecasts, with 90% bands", plot)
    print(json.dumps(record) if as_json else describe_recommendation(plan))


def _check_destinations(
    out: Path, plot: Path | None, inputs: list[Path], *, sidecar: bool = False
) -> None:
    from optsched.files.results import check_writable

    written = [("out", out), *([("out", Path(f"{out}.json"))] if sidecar else [])]
    if plot:
        require_extra("matplotlib", "plot", "`plot`")
        from optsched.figures.style import check_picture_name

        check_picture_name(plot)
        written.append(("plot", plot))
    taken = [path.resolve() for path in inputs]
    for option, path in written:
        if path.resolve() in taken:
            raise InputError(f"`{option}` would overwrite {path}; choose another name.")
        taken.append(path.resolve())
    for path in filter(None, (out, plot)):
        check_writable(path)


def _draw(fitted: Any, logs: list[Any], title: str, path: Path) -> None:
    from optsched.figures.forecast import draw_curves
    from optsched.figures.style import save
    from optsched.forecast import predict

    with warnings.catch_warnings(action="ignore"):  # The command has given them already.
        curves = [(log, predict(fitted, log)) for log in logs]
    save(draw_curves(curves, title), path)
