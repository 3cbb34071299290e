"""`init`."""

import warnings
from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer()

_UPGRADE = "Move a folder of an earlier release on, keeping its settings and results."
_FORCE = "Overwrite files that differ; with --upgrade, move edited rules to before-upgrade/."


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(help="Where to write; it is created if need be.")],
    upgrade: Annotated[bool, typer.Option("--upgrade", help=_UPGRADE)] = False,
    force: Annotated[bool, typer.Option("--force", help=_FORCE)] = False,
) -> None:
    """Make a folder in which Snakemake runs the installed workflow, with your own config."""
    from optsched.errors import InputError, require_extra
    from optsched.project import init_project

    if upgrade:
        _upgrade(folder, force)
    else:
        written = init_project(folder, force=force)
        print(f"Wrote {len(written)} files to {folder}. There, try: snakemake fig5")
    try:
        require_extra("snakemake", "workflow", "Running the workflow")
    except InputError as missing:
        warnings.warn(str(missing), stacklevel=1)


def _upgrade(folder: Path, force: bool) -> None:
    from optsched.project import upgrade_project

    def names(paths: list[Path]) -> str:
        return ", ".join(str(path.relative_to(folder)) for path in paths)

    done = upgrade_project(folder, force=force)
    if not (done.written or done.removed):
        print(f"{folder} is up to date.")
        return
    if done.written:
        print(f"Wrote {names(done.written)}.")
    print(f"Removed {len(done.removed)} unedited files of the old workflow.")
    print(f"Kept {names(done.kept)}, and all data and results.")
    if done.set_aside:
        warnings.warn(
            f"Your edits no longer apply; they are in {names(done.set_aside)}.", stacklevel=1
        )
