"""`export`."""

import json
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from optsched.cli import run_options
from optsched.cli.outputs import AsJson
from optsched.errors import InputError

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
    parameters: run_options.Parameters = None,
    batch: run_options.Batch = None,
    weight_decay: run_options.WeightDecay = None,
    as_json: AsJson = False,
) -> None:
    """A trainer's own settings for the nearest schedule that it has built in.

    A fit to a table needs the run's size and weight decay. They default to those that `recommend`
    saved beside the schedule, in S.csv.json.
    """
    from optsched.export import nearest_builtin
    from optsched.export.report import describe_export, export_record
    from optsched.schedules import read_schedule

    settings = {"parameters": parameters, "batch": batch, "weight_decay": weight_decay}
    given: dict[str, Any] = {name: value for name, value in settings.items() if value is not None}
    if given and fit is None:
        raise InputError(f"`{next(iter(given))}` goes with `fit`.")
    schedule = read_schedule(plan)
    nearest = nearest_builtin(schedule, trainer)
    losses = None
    if fit is not None:
        from optsched.forecast import TableFit, final_loss, read_fit

        fitted = read_fit(fit)
        if isinstance(fitted, TableFit):
            saved = _saved_with(plan)
            if schedule.batch is not None:
                saved.pop("batch", None)  # The schedule's own column says it.
            given = {name: saved.get(name) for name in settings} | given
        losses = (
            final_loss(fitted, schedule, **given).value,
            final_loss(fitted, nearest.schedule, **given).value,
        )
    if as_json:
        print(json.dumps(export_record(nearest, losses)))
    else:
        print(describe_export(nearest, losses))


def _saved_with(plan: Path) -> dict[str, Any]:
    from optsched.files.results import read_json

    sidecar = Path(f"{plan}.json")
    return read_json(sidecar, "schedule")["parameters"] if sidecar.is_file() else {}
