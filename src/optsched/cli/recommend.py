"""`recommend`."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import typer

from optsched.cli import run_options
from optsched.cli.log_options import LogFlags, with_log_options
from optsched.cli.outputs import AsJson, FitFile, Plot, check_destinations
from optsched.cli.run_options import amount
from optsched.errors import InputError

app = typer.Typer()


@dataclass(frozen=True)
class _Advice:
    """Any kind of plan, ready to be written. `draw` loads matplotlib only when it is called."""

    schedule: Any
    record: dict[str, Any]
    text: str
    draw: Callable[[], Any]


@app.command()
@with_log_options
def recommend(
    fit_file: FitFile,
    *,
    out: Annotated[Path, typer.Option(help="Write the schedule here, as CSV.")],
    flags: LogFlags,
    steps: Annotated[int | None, amount("Updates in the whole run, warm-up included.")] = None,
    parameters: run_options.Parameters = None,
    tokens: run_options.Tokens = None,
    batch: run_options.Batch = None,
    weight_decay: run_options.WeightDecay = None,
    under_way: Annotated[
        Path | None,
        typer.Option("--continue", metavar="LOG", help="Plan the rest of the run in this log."),
    ] = None,
    warmup: Annotated[
        int | None,
        amount(
            "Steps of linear warm-up. Default: the fitted runs', up to a fifth of the plan. With "
            "--continue, a warm-up that LOG does not show."
        ),
    ] = None,
    rewarmup: Annotated[
        int | None, amount("With --continue, the steps of a second warm-up. Default: the first's.")
    ] = None,
    lr_max: Annotated[
        float | None, typer.Option(help="The highest rate. Default: the highest seen to be stable.")
    ] = None,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """The best schedule for a run, beside the best cosine, linear and WSD schedules.

    With a fit to a table, --parameters and --tokens plan the batch and the weight decay too. With
    --continue, the schedule begins with the log's own rates, and the options about logs apply.
    """
    from optsched import forecast
    from optsched.forecast.either import refuse_table_options
    from optsched.schedules import write_schedule

    inputs = [fit_file, *filter(None, [under_way]), *flags.files]
    check_destinations(out, plot, inputs, sidecar=True)
    fitted = forecast.read_fit(fit_file)
    settings = {"parameters": parameters, "batch": batch, "weight_decay": weight_decay}
    if under_way is not None:
        if steps is None or tokens is not None:
            raise InputError("With `continue`, give the whole run's length as `steps`.")
        if warmup is not None:
            flags = replace(flags, given=flags.given | {"warmup": [warmup]})
        log = flags.read_one(under_way)
        advice = _go_on(fitted, log, steps, rewarmup=rewarmup, lr_max=lr_max, **settings)
    elif flags.given or rewarmup is not None:
        raise InputError(f"`{next(iter(flags.given), 'rewarmup')}` goes with `continue`.")
    elif isinstance(fitted, forecast.TableFit):
        advice = _whole_run(fitted, tokens, steps=steps, warmup=warmup, lr_max=lr_max, **settings)
    else:
        refuse_table_options(tokens=tokens, **settings)
        if steps is None:
            raise InputError("Give the run's length with `steps`.")
        advice = _schedule_only(fitted, steps, warmup=warmup, lr_max=lr_max)
    given = {name: value for name, value in settings.items() if value is not None}
    write_schedule(advice.schedule, out, {"fit": str(fit_file), **given, **advice.record})
    if plot:
        from optsched.figures.style import save

        save(advice.draw(), plot)
    print(json.dumps(advice.record) if as_json else advice.text)


def _schedule_only(fitted: Any, steps: int, **limits: Any) -> _Advice:
    from optsched import forecast
    from optsched.forecast.reports import describe_recommendation, recommendation_record

    plan = forecast.recommend(fitted, steps, **limits)

    def draw() -> Any:
        from optsched.figures.recommendation import draw_recommendation

        return draw_recommendation(fitted, plan)

    return _Advice(plan.schedule, recommendation_record(plan), describe_recommendation(plan), draw)


def _whole_run(fitted: Any, tokens: float | None, **settings: Any) -> _Advice:
    from optsched.forecast.plan_reports import describe_plan, plan_record
    from optsched.forecast.planning.whole_run import landscape, plan_run

    plan = plan_run(fitted, tokens=tokens, **settings)

    def draw() -> Any:
        from optsched.figures.planning import draw_plan

        return draw_plan(fitted, plan, landscape(fitted, plan))

    return _Advice(plan.schedule, plan_record(plan), describe_plan(plan), draw)


def _go_on(fitted: Any, log: Any, steps: int, **settings: Any) -> _Advice:
    from optsched import forecast
    from optsched.forecast.plan_reports import continuation_record, describe_continuation

    plan = forecast.continue_run(fitted, log, steps, **settings)

    def draw() -> Any:
        from optsched.figures.planning import draw_continuation

        return draw_continuation(plan)

    return _Advice(plan.schedule, continuation_record(plan), describe_continuation(plan), draw)
