"""`suggest`."""

from pathlib import Path
from typing import Annotated

import typer

from optsched.cli.outputs import AsJson, FitFile, check_destinations, show
from optsched.cli.run_options import Batch, Parameters, Set, Tokens, amount, logs_of_table, open_fit

app = typer.Typer()


@app.command()
def suggest(
    fit_file: FitFile,
    parameters: Parameters = None,
    tokens: Tokens = None,
    batch: Batch = None,
    steps: Annotated[int | None, amount("The planned run's updates, if they are fixed.")] = None,
    settings: Set = None,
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
    tables = [candidates, *logs_of_table(candidates)] if candidates else []
    check_destinations(out, None, [fit_file, *tables])
    found = open_fit(fit_file, settings, out).suggest(
        parameters, tokens, batch=batch, steps=steps, candidates=candidates, count=count
    )
    if out:
        found.save(out)
    show(found, None, as_json)
