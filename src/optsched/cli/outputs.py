"""What the commands that read logs and fits share: their output options, and checks on them."""

import re
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from optsched.errors import InputError, require_extra

FitFile = Annotated[Path, typer.Argument(metavar="FIT.json", help="What `optsched fit` wrote.")]
Plot = Annotated[Path | None, typer.Option(help="Draw to this .png, .pdf or .svg file.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object, and no text.")]


def check_destinations(
    out: Path | None, plot: Path | None, inputs: list[Path], *, sidecar: bool = False
) -> None:
    """Refuse, before any work is done, an output that cannot be written or is also an input."""
    from optsched.files.results import check_writable

    written = [("out", out), *([("out", Path(f"{out}.json"))] if sidecar else [])] if out else []
    if plot:
        require_extra("matplotlib", "plot", "`plot`")
        from optsched.figures.style import check_picture_name

        check_picture_name(plot)
        written.append(("plot", plot))
    taken = {path.resolve() for path in inputs}
    for option, path in written:
        if path.resolve() in taken:
            raise InputError(f"`{option}` would overwrite {path}; choose another name.")
        taken.add(path.resolve())
    for path in filter(None, (out, plot)):
        check_writable(path)


def draw(fitted: Any, logs: list[Any], title: str, path: Path, **settings: Any) -> None:
    """Draw each log with its forecast, under any `settings` that `predict` takes."""
    from optsched.figures.forecast import draw_curves
    from optsched.figures.style import save
    from optsched.forecast import Fit, predict
    from optsched.forecast.advice import with_fitted_loss

    with warnings.catch_warnings(action="ignore"):  # The command has given them already.
        if isinstance(fitted, Fit):
            logs = [with_fitted_loss(fitted, log) for log in logs]
        curves = [(log, predict(fitted, log, **settings)) for log in logs]
    save(draw_curves(curves, title), path)


def as_options(message: str) -> str:
    """The library names arguments as `lr_max` or `features=inf`; here they are options."""

    def option(match: re.Match[str]) -> str:
        return f"--{match[1].replace('_', '-')} {match[2] or ''}".rstrip()

    return re.sub(r"`([a-z_]+)(?:=([\w.,]+))?`", option, message)
