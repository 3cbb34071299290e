"""`recommend`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from optsched.cli import run_options
from optsched.cli.log_options import LogFlags, with_log_options
from optsched.cli.outputs import AsJson, FitFile, Plot, check_destinations, show
from optsched.cli.page import Report, check_report
from optsched.cli.run_options import amount
from optsched.errors import InputError

app = typer.Typer()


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
    own_plan: Annotated[
        Path | None,
        typer.Option(
            "--plan", metavar="FILE", help="With --continue, the run's own whole schedule."
        ),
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
    report: Report = None,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """The best schedule for a run, beside the best cosine, linear and WSD schedules.

    With a fit to a table, --parameters and --tokens plan the batch and the weight decay too. With
    --continue, the schedule begins with the log's own rates, and the options about logs apply.
    """
    from optsched import forecast

    inputs = [fit_file, *filter(None, [under_way, own_plan]), *flags.files]
    check_destinations(out, plot, inputs, sidecar=True)
    check_report(report, [*inputs, out])
    fitted = forecast.read_fit(fit_file)
    settings: dict[str, Any] = {
        "parameters": parameters,
        "batch": batch,
        "weight_decay": weight_decay,
    }
    plan: forecast.Plan
    if under_way is not None:
        if tokens is not None:
            raise InputError("With `continue`, give the whole run's length as `steps`.")
        if warmup is not None:
            flags = replace(flags, given=flags.given | {"warmup": [warmup]})
        settings |= {"plan": own_plan, "options": flags.for_each(1)[0]}
        plan = fitted.continue_run(under_way, steps, rewarmup=rewarmup, lr_max=lr_max, **settings)
    elif flags.given or own_plan or rewarmup is not None:
        name = next(iter(flags.given), "plan" if own_plan else "rewarmup")
        raise InputError(f"`{name}` goes with `continue`.")
    else:
        plan = fitted.recommend(steps, tokens=tokens, warmup=warmup, lr_max=lr_max, **settings)
    plan.save(out, {"fit": str(fit_file)})
    if report:
        plan.save_page(report)
    show(plan, plot, as_json)
