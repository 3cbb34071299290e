"""`status`."""

from pathlib import Path
from typing import Annotated

import typer

from optsched.cli.log_options import LOG_HELP, LogFlags, with_log_options
from optsched.cli.outputs import AsJson, FitFile, Plot, check_destinations, show
from optsched.cli.page import Report, check_report
from optsched.cli.run_options import Set, amount, open_fit

app = typer.Typer()

_ALARM = 3


@app.command()
@with_log_options
def status(
    fit_file: FitFile,
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help=LOG_HELP)],
    *,
    flags: LogFlags,
    plan: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="The run's whole schedule, or a log of its rates."),
    ] = None,
    parameters: Annotated[
        list[float] | None, amount("The model's size, for a fit to a table.")
    ] = None,
    batch: Annotated[list[float] | None, amount("Tokens an update, for a fit to a table.")] = None,
    weight_decay: Annotated[
        list[float] | None, typer.Option(help="AdamW's decay, for a fit to a table.")
    ] = None,
    values: Set = None,
    exit_code: Annotated[
        bool, typer.Option("--exit-code", help="Exit with 3 if a run is drifting or has diverged.")
    ] = False,
    report: Report = None,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Say whether runs that are under way are on track, and where each will end.

    Several runs are ranked, and those that can be stopped are named. Give an option about them once
    for all, or once for each, in order. --schedule and its options can stand in for --plan.
    """
    inputs = [fit_file, *logs, *(plan or ()), *flags.files]
    check_destinations(None, plot, inputs)
    check_report(report, inputs)
    found = open_fit(fit_file, values).status(
        logs,
        plan or None,
        parameters=parameters or None,
        batch=batch or None,
        weight_decay=weight_decay or None,
        options=flags.for_each(len(logs)),
    )
    if report:
        found.save_page(report)
    show(found, plot, as_json)
    if exit_code and found.has_alarm:
        raise typer.Exit(_ALARM)
