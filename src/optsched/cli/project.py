"""`init`."""

import warnings
from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer()


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(help="Where to write; it is created if need be.")],
    force: Annotated[bool, typer.Option("--force", help="Overwrite files that differ.")] = False,
) -> None:
    """Write the Snakemake workflow, its config and the SLURM profile into a folder."""
    from optsched.errors import InputError, require_extra
    from optsched.project import init_project

    written = init_project(folder, force=force)
    print(f"Wrote {len(written)} files to {folder}. There, try: snakemake fig5")
    try:
        require_extra("snakemake", "workflow", "Running the workflow")
    except InputError as missing:
        warnings.warn(str(missing), stacklevel=1)
