"""`suggest`."""

from pathlib import Path
from typing import Annotated

import typer

from optsched.cli.outputs import AsJson, FitFile, check_destinations, show
from optsched.cli.run_options import Batch, Parameters, Tokens, amount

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

    check_destinations(out, None, [fit_file, *filter(None, [candidates])])
    found = forecast.read_fit(fit_file).suggest(
        parameters, tokens, batch=batch, steps=steps, candidates=candidates, count=count
    )
    if out:
        found.save(out)
    show(found, None, as_json)
