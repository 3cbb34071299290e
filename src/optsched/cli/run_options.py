"""The options that describe a run to a fit of a table, and the table itself."""

import sys
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Annotated, Any

import typer

from optsched.errors import InputError

if TYPE_CHECKING:
    from optsched.forecast import Forecaster


def count(text: str) -> float:
    """A count, which may be written 1e9, 124M or 20B."""
    from optsched.forecast.counts import parse_count

    return parse_count(text)


def amount(text: str) -> Any:
    """An option with the help `text` that takes a `count`."""
    return typer.Option(help=text, metavar="N", parser=count)


Runs = Annotated[
    Path | None, typer.Option(metavar="RUNS.csv", help="A table with a row a run, in place of LOG.")
]
Parameters = Annotated[
    float | None, amount("The model's size, such as 1.3B, for a fit to a table.")
]
Tokens = Annotated[float | None, amount("The run's budget, such as 20B, for a fit to a table.")]
Batch = Annotated[float | None, amount("Tokens an update, such as 512k, for a fit to a table.")]
WeightDecay = Annotated[float | None, typer.Option(help="AdamW's decay, for a fit to a table.")]
Set = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="A factor's value, such as optimizer=muon, or the data's size: unique_tokens=5B.",
    ),
]


def show_progress(stage: str) -> None:
    """Print `stage` where it does not mix with results."""
    print(stage, file=sys.stderr, flush=True)


def table_log_options(flags: Any) -> Any:
    """The log options in `flags`, for every log of a table. Its own columns state schedules."""
    for name in ("lr_file", "schedule", "peak_lr", "min_lr", "decay_fraction", "total_steps"):
        if name in flags.given:
            raise InputError(f"`{name}` does not go with `runs`; state each schedule in the table.")
    return flags.for_each(1)[0]


def logs_of_table(path: Path) -> list[Path]:
    """The logs that the table at `path` names, which no output may overwrite."""
    from optsched.forecast.runs.table import logs_named

    return [] if path.is_dir() else logs_named(path)


def given(fit: "Forecaster", settings: list[str] | None) -> "Forecaster":
    """`fit`, for runs with the `settings` of --set."""
    values: dict[str, str] = {}
    for setting in settings or ():
        name, _, value = map(str.strip, setting.partition("="))
        if not name or not value:
            raise InputError(f"`set` takes NAME=VALUE, such as optimizer=muon, not {setting!r}.")
        if values.setdefault(name, value) != value:
            raise InputError(f"`set` gives {name} two values; give one.")
    return fit.given(values) if values else fit


def open_fit(path: Path, settings: list[str] | None, *outputs: Path | None) -> "Forecaster":
    """The fit at `path`, for runs with these `settings`. No output may be one of its logs."""
    from optsched import forecast

    fit = forecast.read_fit(path)
    # A fit keeps each log's name as the table gave it, so only the end of its path is known.
    names = {PurePath(run.name.replace("\\", "/")).parts for run in fit.runs}
    for output in filter(None, outputs):
        parts = output.resolve().parts
        is_named = any(parts[-length:] in names for length in range(1, len(parts) + 1))
        if is_named and output.exists() and not Path(f"{output}.json").exists():
            raise InputError(f"That would overwrite {output}, a fitted log; choose another name.")
    return given(fit, settings)
