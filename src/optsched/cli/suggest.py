"""`suggest`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from optsched.cli.outputs import AsJson, FitFile, check_destinations
from optsched.cli.run_options import Batch, Parameters, Tokens, amount
from optsched.errors import InputError

app = typer.Typer()


@app.command()
def suggest(
    fit_file: FitFile,
    parameters: Parameters = None,
    tokens: Tokens = None,
    batch: Batch = None,
    steps: Annotated[int | None, amount("The planned run's updates, if they are fixed.")] = None,
    candidates: Annotated[
        Path | None,
        typer.Option(
            metavar="RUNS.csv", help="The runs to choose among. Default: runs near the fitted ones."
        ),
    ] = None,
    count: Annotated[int, typer.Option(help="How many runs to name.")] = 5,
    out: Annotated[Path | None, typer.Option(help="Write them here, as a table of runs.")] = None,
    as_json: AsJson = False,
) -> None:
    """Name the cheap runs that would most improve the plan for a size and a budget."""
    from optsched import forecast
    from optsched.forecast import plan_reports
    from optsched.forecast.planning.table import write_rows

    check_destinations(out, None, [fit_file, *filter(None, [candidates])])
    fitted = forecast.read_fit(fit_file)
    if not isinstance(fitted, forecast.TableFit):
        raise InputError(f"{fit_file} is a fit to logs, and suggest needs one made with `runs`.")
    found = forecast.suggest(
        fitted, parameters, tokens, batch=batch, steps=steps, candidates=candidates, count=count
    )
    if out:
        rows = list(map(plan_reports.suggested_row, found.runs))
        names = list(dict.fromkeys(name for row in rows for name in row))
        write_rows(out, names, ([row.get(name, "") for name in names] for row in rows))
    record = plan_reports.suggestions_record(found)
    print(json.dumps(record) if as_json else plan_reports.describe_suggestions(found))
