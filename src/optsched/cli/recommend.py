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
    flags: LogFlags,
    out: Annotated[Path | None, typer.Option(help="Write the schedule here, as CSV.")] = None,
    steps: Annotated[int | None, amount("Updates in the whole run, warm-up included.")] = None,
    parameters: run_options.Parameters = None,
    tokens: run_options.Tokens = None,
    compute: Annotated[
        float | None,
        amount("The budget as 6 x parameters x tokens, such as 1e21. It chooses both."),
    ] = None,
    target_loss: Annotated[
        float | None, typer.Option(help="Find the least compute that reaches this loss.")
    ] = None,
    max_parameters: Annotated[float | None, amount("The largest size to choose.")] = None,
    max_steps: Annotated[int | None, amount("The most updates to choose.")] = None,
    batch: run_options.Batch = None,
    weight_decay: run_options.WeightDecay = None,
    values: run_options.Set = None,
    ramp: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the batch ramp here, if one saves steps."),
    ] = None,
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
            "Steps of linear warm-up. Default: the best that a table shows, or else the fitted "
            "runs', up to a fifth of the plan. With --continue, a warm-up that LOG does not show."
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

    With a fit to a table, it plans the batch, the warm-up and the weight decay too, for
    --parameters and --tokens; or the size and the tokens as well, for --compute or --target-loss.
    If the table had no rates, --peak-lr gives your own. With
    --continue, the schedule begins with the log's own rates, and the options about logs apply.
    """
    from optsched import forecast

    inputs = [fit_file, *filter(None, [under_way, own_plan]), *flags.files]
    check_destinations(out, plot, inputs, sidecar=True)
    check_report(report, [*inputs, *filter(None, [out, ramp])])
    check_destinations(ramp, None, [*inputs, *filter(None, [out, plot])], sidecar=True)
    fitted = run_options.open_fit(fit_file, values, out, ramp)
    budget: dict[str, Any] = {
        "tokens": tokens,
        "compute": compute,
        "target_loss": target_loss,
        "max_parameters": max_parameters,
        "max_steps": max_steps,
    }
    if under_way is None and not fitted.knows_rates and "peak_lr" in flags.given:
        budget["peak_lr"] = flags.given["peak_lr"][-1]
        flags = replace(flags, given={k: x for k, x in flags.given.items() if k != "peak_lr"})
    if ramp and (under_way or not fitted.knows_tokens):
        raise InputError("`ramp` goes with a new run, under a fit to a table that has batches.")
    settings: dict[str, Any] = {
        "parameters": parameters,
        "batch": batch,
        "weight_decay": weight_decay,
    }
    plan: forecast.Plan
    if under_way is not None:
        if any(value is not None for value in budget.values()):
            raise InputError("With `continue`, give the whole run's length as `steps`.")
        if warmup is not None:
            flags = replace(flags, given=flags.given | {"warmup": [warmup]})
        settings |= {"plan": own_plan, "options": flags.for_each(1)[0]}
        plan = fitted.continue_run(under_way, steps, rewarmup=rewarmup, lr_max=lr_max, **settings)
    elif flags.given or own_plan or rewarmup is not None:
        name = next(iter(flags.given), "plan" if own_plan else "rewarmup")
        raise InputError(f"`{name}` goes with `continue`.")
    else:
        plan = fitted.recommend(steps, warmup=warmup, lr_max=lr_max, **budget, **settings)
    if out:
        plan.save(out, {"fit": str(fit_file)})
    if ramp and isinstance(plan, forecast.RunPlan):
        plan.save_ramp(ramp, {"fit": str(fit_file)})
    if report:
        plan.save_page(report)
    show(plan, plot, as_json)
