"""`recommend`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from optsched.cli.options import count_option
from optsched.cli.outputs import AsJson, FitFile, Plot, check_destinations, draw

app = typer.Typer()


@app.command()
def recommend(
    fit_file: FitFile,
    steps: Annotated[int, count_option("Updates in the run, warm-up included.")],
    out: Annotated[Path, typer.Option(help="Write the schedule here, as CSV.")],
    warmup: Annotated[
        int | None,
        typer.Option(
            help="Steps of linear warm-up. Default: the fitted runs', up to a fifth of the plan."
        ),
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

    check_destinations(out, plot, [fit_file], sidecar=True)
    fitted = forecast.read_fit(fit_file)
    plan = forecast.recommend(fitted, steps, warmup=warmup, lr_max=lr_max)
    record = recommendation_record(plan)
    write_schedule(plan.schedule, out, {"fit": str(fit_file), **record})
    if plot:
        schedules = {other.name: other.schedule for other in plan.alternatives}
        schedules["optimal"] = plan.schedule
        runs = [forecast.Log(schedule, name=name) for name, schedule in schedules.items()]
        draw(fitted, runs, "Forecasts, with 90% bands", plot)
    print(json.dumps(record) if as_json else describe_recommendation(plan))
