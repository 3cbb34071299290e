"""`export`."""

import json
from pathlib import Path
from typing import Annotated, Literal

import typer

from optsched.cli.options import Json

app = typer.Typer()


@app.command()
def export(
    plan: Annotated[Path, typer.Argument(metavar="S.csv", help="The schedule to come close to.")],
    trainer: Annotated[
        Literal["transformers", "megatron", "torchtitan", "deepspeed", "olmo"],
        typer.Option("--for", help="Whose settings to print.", case_sensitive=False),
    ],
    fit: Annotated[
        Path | None, typer.Option(help="What `optsched fit` wrote, to price the difference.")
    ] = None,
    as_json: Json = False,
) -> None:
    """A trainer's own settings for the nearest schedule that it has built in."""
    from optsched.export import nearest_builtin
    from optsched.export.report import describe_export, export_record
    from optsched.schedules import read_schedule

    schedule = read_schedule(plan)
    nearest = nearest_builtin(schedule, trainer)
    losses = None
    if fit is not None:
        import warnings

        from optsched.forecast import Log, predict, read_fit

        fitted = read_fit(fit)
        with warnings.catch_warnings(action="ignore"):
            a, b = (predict(fitted, Log(s)).final.value for s in (schedule, nearest.schedule))
        losses = a, b
    print(
        json.dumps(export_record(nearest, losses)) if as_json else describe_export(nearest, losses)
    )
