"""`--report`, for the commands that can write a page."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from optsched.errors import InputError, require_extra

Report = Annotated[
    Path | None,
    typer.Option(
        metavar="PAGE.html", help="Write one page, with the evidence, that works offline."
    ),
]


def check_report(report: Path | None, others: Iterable[Path | None]) -> None:
    """Refuse, before any work is done, a page that can't be written or is one of the `others`."""
    from optsched.files.results import check_writable

    if report is None:
        return
    if report.resolve() in {path.resolve() for path in others if path}:
        raise InputError(f"`report` would overwrite {report}; choose another name.")
    if report.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"Cannot write a page to {report}: its name must end in .html.")
    require_extra("matplotlib", "plot", "`report`")
    check_writable(report)
