"""`collect`."""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from optsched.cli.log_options import LogFlags, with_log_options
from optsched.cli.outputs import check_destinations

app = typer.Typer()
_SECONDS_BETWEEN_REPORTS = 2.0


@app.command()
@with_log_options
def collect(
    paths: Annotated[
        list[Path], typer.Argument(metavar="PATH...", help="Folders of runs, or logs.")
    ],
    out: Annotated[Path, typer.Option(metavar="RUNS.csv", help="The table to write.")],
    flags: LogFlags,
) -> None:
    """Make a table of runs, for `fit --runs`, from their folders and logs.

    It has each run's log, size, batch, weight decay, optimizer and schedule, any other setting
    that differs between runs, and where each value comes from.
    """
    from optsched import cautions
    from optsched.logs import collect_runs

    check_destinations(out, None, [*paths, *flags.files])
    found = collect_runs(paths, flags.for_each(1)[0], progress=_reporter())
    check_destinations(out, None, [run.log for run in found.runs])
    found.save(out)
    cautions.warn(found.warnings)
    print(f"{found}\n\nWrote {found.headline()} to {out}. Check it, then give it to `fit --runs`.")


def _reporter() -> Callable[[int], None]:
    last = time.monotonic()

    def report(count: int) -> None:
        nonlocal last
        if time.monotonic() - last > _SECONDS_BETWEEN_REPORTS:
            print(f"Read {count:,} runs so far.", file=sys.stderr)
            last = time.monotonic()

    return report
