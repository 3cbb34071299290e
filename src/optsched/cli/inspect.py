"""`inspect`."""

import json
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from optsched.cli.log_options import LOG_HELP, LogFlags, with_log_options
from optsched.cli.outputs import AsJson, Plot, check_destinations
from optsched.errors import InputError
from optsched.files.phrases import as_options

if TYPE_CHECKING:
    from optsched.logs import Run

app = typer.Typer()


@app.command()
@with_log_options
def inspect(
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help=LOG_HELP)],
    flags: LogFlags,
    plot: Plot = None,
    as_json: AsJson = False,
    save_reading: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Save the reading, to correct it and give as --reading."),
    ] = None,
) -> None:
    """Show how each log is read, before anything is fitted.

    Give an option about the logs once for all of them, or once for each, in order.
    """
    from optsched.logs.reading import write_reading
    from optsched.logs.report import describe_runs, fitted_reading, run_records

    check_destinations(None, plot, [*logs, *flags.files])
    if save_reading and save_reading.resolve() in map(Path.resolve, [*logs, *flags.files]):
        raise InputError(f"`save_reading` would overwrite {save_reading}; choose another name.")
    runs, errors = _readable(logs, flags)
    records = run_records(runs)
    for message in dict.fromkeys(text for record in records for text in record["warnings"]):
        warnings.warn(message, stacklevel=1)
    if save_reading:
        pairs = zip(runs, records, strict=True)
        write_reading([fitted_reading(run, record["loss"]) for run, record in pairs], save_reading)
    if plot:
        from optsched.figures.logs import draw_runs
        from optsched.figures.style import save

        save(draw_runs(runs, [record["loss"] for record in records]), plot)
    for record in records:
        record["warnings"] = list(map(as_options, record["warnings"]))
        for decision in record["reading"].values():
            decision["reason"] = as_options(decision["reason"])
    print(json.dumps({"runs": records}) if as_json else describe_runs(records))
    if errors:
        raise InputError("\n".join(errors))


def _readable(logs: list[Path], flags: LogFlags) -> tuple[list["Run"], list[str]]:
    """The runs of the logs that can be read, and why each of the others cannot."""
    from optsched.logs import inspect_logs

    options = flags.for_each(len(logs))
    try:
        return inspect_logs(logs, options), []
    except InputError:
        if len(logs) == 1:
            raise
    errors = {}
    for index, log in enumerate(logs):
        try:
            inspect_logs([log], options[index])
        except InputError as error:
            errors[index] = str(error)
    good = [index for index in range(len(logs)) if index not in errors]
    if not good:
        raise InputError("\n".join(errors.values()))
    return inspect_logs([logs[i] for i in good], [options[i] for i in good]), [*errors.values()]
