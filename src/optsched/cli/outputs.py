"""What the commands that read logs and fits share: their output options, and checks on them."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from optsched.errors import InputError, require_extra

if TYPE_CHECKING:
    from optsched.forecast.results.base import Result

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
        if option == "out" and _is_inside(path, inputs):
            raise InputError(f"`out` would overwrite {path}, among the logs; choose another name.")
        taken.add(path.resolve())
    for path in filter(None, (out, plot)):
        check_writable(path)


def _is_inside(path: Path, inputs: list[Path]) -> bool:
    """Whether `path` is a file in one of the folders `inputs`, and no earlier result of ours."""
    if not path.is_file() or not {x.resolve() for x in inputs} & {*path.resolve().parents}:
        return False
    with path.open("rb") as file:
        return b'"format": "optsched.' not in file.read(100) and not Path(f"{path}.json").exists()


def show(
    result: "Result", plot: Path | None, as_json: bool, more: dict[str, object] | None = None
) -> None:
    """Draw `result` if there is a `plot` to draw to, and print it. `more` adds to its JSON."""
    if plot:
        from optsched.figures.style import save

        save(result.plot(), plot)
    print(json.dumps(result.record() | (more or {})) if as_json else result)
