"""`export`."""

import json
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from optsched.cli import run_options
from optsched.cli.outputs import AsJson
from optsched.cli.run_options import amount
from optsched.errors import InputError, check_number

if TYPE_CHECKING:
    from optsched.forecast.forecaster import Forecaster
    from optsched.schedules import Schedule
    from optsched.schedules.plan import Plan

app = typer.Typer()

_LARGEST_LOG = 700  # A schedule that diverges must lose, and not overflow.


@app.command()
def export(
    plan: Annotated[Path, typer.Argument(metavar="S.csv", help="The schedule to come close to.")],
    trainer: Annotated[
        Literal["transformers", "megatron", "torchtitan", "deepspeed", "olmo", "olmo-core"],
        typer.Option("--for", help="Whose settings to print.", case_sensitive=False),
    ],
    fit: Annotated[
        Path | None,
        typer.Option(help="What `optsched fit` wrote, to choose by loss and price the difference."),
    ] = None,
    sequence_length: Annotated[
        int | None, amount("Tokens a sequence, or 1 if the plan's batch counts examples.")
    ] = None,
    parameters: run_options.Parameters = None,
    batch: Annotated[float | None, amount("Tokens an update, in place of the plan's.")] = None,
    weight_decay: Annotated[
        float | None, typer.Option(help="AdamW's decay, in place of the plan's.")
    ] = None,
    peak_lr: Annotated[
        float | None, typer.Option(help="Your peak rate, for a plan from a table with no rates.")
    ] = None,
    values: run_options.Set = None,
    checkpoint_lr: Annotated[
        float | None,
        typer.Option(help="The peak that a resumed run began with. Default: its highest rate."),
    ] = None,
    checkpoint_min_lr: Annotated[
        float | None, typer.Option(help="The lowest rate that it began with. Default: 0.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """A plan as a trainer's own settings: its schedule, weight decay and batch.

    What the settings cannot carry is listed. The plan's size, weight decay and starting step are
    those that `recommend` saved beside the schedule, in S.csv.json.
    """
    from optsched.export import nearest_builtin
    from optsched.export.report import describe_export, export_record
    from optsched.schedules.plan import read_plan

    settings = {"parameters": parameters, "batch": batch, "weight_decay": weight_decay}
    given = {name: value for name, value in settings.items() if value is not None}
    if fit is None and (parameters is not None or values):
        raise InputError(f"`{'set' if values else 'parameters'}` goes with `fit`.")
    planned = _overridden(read_plan(plan), given)
    fitted = None
    if fit is not None:
        fitted = run_options.given(_fit_for(fit, planned), values)
        if values:
            planned = replace(planned, factors={**planned.factors, **fitted.chosen}, offset=None)
    found = nearest_builtin(
        _at_peak(planned, peak_lr),
        trainer,
        sequence_length=sequence_length,
        loss=None if fitted is None else _forecast(fitted, planned, given, peak_lr or 1),
        checkpoint_lr=checkpoint_lr,
        checkpoint_min_lr=checkpoint_min_lr,
    )
    is_resized = found.schedule.steps != planned.schedule.steps
    if fitted is not None and is_resized and not fitted.knows_tokens:
        warnings.warn(
            "The fit knows of one batch only, so its forecast allows for the change in the number "
            "of updates, but not for that in the batch.",
            stacklevel=1,
        )
    print(json.dumps(export_record(found)) if as_json else describe_export(found))


def _overridden(plan: "Plan", given: dict[str, float]) -> "Plan":
    from optsched.schedules import Schedule
    from optsched.schedules.rates_alone import ramps_batch

    if "batch" in given and plan.start == 0:
        if ramps_batch(plan.schedule):
            raise InputError("The plan's own batch column is a ramp, so leave out `batch`.")
        columns: dict[str, Any] = plan.schedule.columns | {"batch": None}
        plan = replace(plan, schedule=Schedule(**columns, lengths=plan.schedule.lengths))
    return plan.deciding(given)


def _fit_for(path: Path, plan: "Plan") -> "Forecaster":
    from optsched.forecast import read_fit

    fit: Forecaster = read_fit(path)
    for name, value in plan.factors.items():
        try:
            fit = fit.given({name: value})
        except InputError:
            warnings.warn(
                f"The plan is for {name}={value}, which the fit does not know; its forecasts "
                "leave that out.",
                stacklevel=1,
            )
    return fit


def _at_peak(plan: "Plan", peak_lr: float | None) -> "Plan":
    if peak_lr is None:
        return plan
    if not plan.relative:
        raise InputError("The plan has its own rates, so leave out `peak_lr`.")
    schedule = _scaled(plan.schedule, check_number("peak_lr", peak_lr, above=0))
    return replace(plan, schedule=schedule, relative=False)


def _scaled(schedule: "Schedule", factor: float) -> "Schedule":
    columns: dict[str, Any] = schedule.columns | {"lr": factor * schedule.lr}
    return type(schedule)(**columns, lengths=schedule.lengths)


def _forecast(
    fit: "Forecaster", plan: "Plan", given: dict[str, float], scale: float
) -> Callable[["Schedule"], float]:
    """The final loss of the plan's run under any schedule, which holds its batch.

    The rates of that schedule are `scale` times those that `fit` speaks of.
    """
    from optsched.export.target import with_batch_column

    for name, value in given.items():
        fit.setting(name, value)  # It refuses one that it knows nothing of.
    known = [name for name in ("parameters", "weight_decay") if name in fit.columns]
    settings = {name: getattr(plan, name) for name in known}

    def log_loss(schedule: "Schedule") -> float:
        return float(fit.log_finals([fit.cut(fit.run_of(schedule, **settings))])[0])

    shift = 0.0
    if plan.offset is not None and plan.final_loss is not None and not given:
        # `recommend` saw the run's losses so far, and moved its forecast by what should last.
        shift = math.log(plan.final_loss) - log_loss(with_batch_column(plan))
    return lambda schedule: math.exp(
        min(log_loss(_scaled(schedule, 1 / scale)) + shift, _LARGEST_LOG)
    )
