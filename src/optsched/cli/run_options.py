"""The options that describe a run to a fit of a table, and the table itself."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from optsched.errors import InputError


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
    from optsched.forecast.runs.table import read_rows

    return [row.log_path for row in read_rows(path)[1] if row.log_path]
