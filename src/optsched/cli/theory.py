"""`solve`, `evaluate`, `fewest-steps` and `allocate`."""

import json
import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from optsched.cli import options
from optsched.cli.options import DEFAULT_BATCH, build_model, count_option
from optsched.cli.progress import still_working
from optsched.errors import InputError, SolverWarning, check_count, require_extra

if TYPE_CHECKING:
    from optsched.control import Solution
    from optsched.control.tuning import FamilyName
    from optsched.model import Model

app = typer.Typer()

_BASELINES: "tuple[FamilyName, ...]" = ("constant", "cosine", "linear", "wsd")
_AVERAGES: "tuple[FamilyName, ...]" = ("tail_average", "exponential_average")


@app.command()
def solve(
    steps: Annotated[int, count_option("T, the number of updates; at most 1e9.")],
    a: options.A = None,
    b: options.B = None,
    features: options.Features = None,
    total_features: options.TotalFeatures = None,
    noise: options.Noise = None,
    batch: options.Batch = DEFAULT_BATCH,
    spectrum: options.SpectrumFile = None,
    lr_max: Annotated[
        str | None,
        typer.Option(
            metavar="RATE|FILE",
            help="The cap on the rate, or a schedule with one for each step.  [default: 1/λ₁]",
        ),
    ] = None,
    optimize: Annotated[
        Literal["lr", "lr,batch", "lr,average", "lr,momentum", "lr,momentum,direct"],
        typer.Option(help="What is free to change."),
    ] = "lr",
    samples: Annotated[int | None, count_option("The budget for lr,batch.  [default: m·T]")] = None,
    batch_max: options.BatchMax = None,
    solver: Annotated[
        Literal["native", "ipopt"], typer.Option(help="ipopt is the paper's method.")
    ] = "native",
    smooth: Annotated[
        bool, typer.Option(help="Above a cap of 1/λ₁, --no-smooth gives the true, jagged optimum.")
    ] = True,
    warmup: Annotated[int, count_option("The updates of linear warm-up.")] = 0,
    prefix: Annotated[
        Path | None, typer.Option(help="A schedule of steps already taken, which count in --steps.")
    ] = None,
    start: Annotated[Path | None, typer.Option(help="A schedule to search from.")] = None,
    objective: Annotated[
        str | None,
        typer.Option(
            metavar="STEP[:WEIGHT],...",
            help="Minimise the weighted sum of the losses at these steps, such as 100:1,1000:5.",
        ),
    ] = None,
    out: options.Out = None,
    plot: Annotated[Path | None, typer.Option(help="Draw it to this .png, .pdf or .svg.")] = None,
    as_json: options.Json = False,
) -> None:
    """Find the schedule with the lowest final loss."""
    from optsched import control

    model = build_model(a, b, features, total_features, noise, batch, spectrum)
    cap = _cap(lr_max)
    _check_outputs(
        [out, plot], spectrum, prefix, start, Path(cap) if isinstance(cap, str) else None
    )
    if plot:
        require_extra("matplotlib", "plot", "`plot`")
        from optsched.figures.style import check_picture_name

        check_picture_name(plot)
    request: dict[str, Any] = {
        "lr_max": cap,
        "optimize": optimize,
        "samples": samples,
        "batch_max": batch_max,
        "solver": solver,
        "smooth": smooth,
    }
    asked = {"warmup": warmup, "prefix": prefix and str(prefix), "start": start and str(start)}
    request |= {k: v for k, v in {**asked, "objective": _objective(objective)}.items() if v}
    with still_working("solving"):
        solution = control.solve(model, steps, **request)
        # The rivals get the same steps, samples and cap. Even batches are within any `batch_max`.
        same: dict[str, Any] = {
            "lr_max": cap,
            "samples": solution.schedule.samples,
            "warmup": warmup,
        }
        names = (*_BASELINES, *_AVERAGES) if "average" in optimize else _BASELINES
        if prefix or objective or isinstance(cap, str) or warmup == steps:
            names = ()  # No family keeps to these, so it would be solving another problem.
        baselines, drawn = {}, {"optimal": solution}
        for name in names:
            rival = control.best_of_family(name, model, steps, **same)
            baselines[name] = _compared(name, rival, solution, model)
            if plot:  # Otherwise it is let go, as a long schedule takes tens of megabytes.
                drawn[name] = rival
    _finish(solution, model, request, out, as_json, {"baselines": baselines})
    if plot:
        from optsched.figures.solution import draw_solution
        from optsched.model import loss_curve

        with still_working("drawing"):
            runs = {name: (s.schedule, loss_curve(s.schedule, model)) for name, s in drawn.items()}
            draw_solution(runs, plot)


@app.command()
def evaluate(
    schedule: Annotated[Path, typer.Argument(help="A CSV with step,lr and any other column.")],
    a: options.A = None,
    b: options.B = None,
    features: options.Features = None,
    total_features: options.TotalFeatures = None,
    noise: options.Noise = None,
    batch: options.Batch = DEFAULT_BATCH,
    spectrum: options.SpectrumFile = None,
    as_json: options.Json = False,
) -> None:
    """Compute the exact loss of any schedule."""
    from optsched.model import evaluate as evaluate_schedule
    from optsched.model.exhaustion import exhaustion_warnings
    from optsched.schedules import read_schedule

    model = build_model(a, b, features, total_features, noise, batch, spectrum)
    loaded = read_schedule(schedule)
    with still_working("evaluating"):
        result = evaluate_schedule(loaded, model)
    if features is None:  # A size that the user chose is no surprise.
        for message in exhaustion_warnings(loaded, model):
            warnings.warn(message, SolverWarning, stacklevel=1)
    facts = {"excess_loss": result.excess_loss, "evaluation": result.method}
    facts |= {"error_estimate": result.error_estimate, "noise_floor": model.noise_floor}
    _show({"steps": loaded.steps, **facts}, as_json)


@app.command()
def fewest_steps(
    target_loss: Annotated[float, typer.Option(help="The excess loss to reach.")],
    a: options.A = None,
    b: options.B = None,
    features: options.Features = None,
    total_features: options.TotalFeatures = None,
    noise: options.Noise = None,
    batch: options.Batch = DEFAULT_BATCH,
    spectrum: options.SpectrumFile = None,
    lr_max: options.LrMax = None,
    samples: Annotated[int | None, count_option("Optimise batches too, on this budget.")] = None,
    batch_max: options.BatchMax = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Find the shortest schedule that reaches a loss."""
    from optsched import control

    model = build_model(a, b, features, total_features, noise, batch, spectrum)
    _check_outputs([out], spectrum)
    request: dict[str, Any] = {"lr_max": lr_max, "samples": samples, "batch_max": batch_max}
    with still_working("searching"):
        solution = control.fewest_steps(model, target_loss, **request)
    _finish(solution, model, {"target_loss": target_loss, **request}, out, as_json, {})


@app.command()
def allocate(
    compute: Annotated[float, typer.Option(help="The budget, batch × features × steps.")],
    a: options.A,
    b: options.B,
    total_features: Annotated[float, count_option("M, the teacher's features.")] = math.inf,
    noise: options.Noise = None,
    batch: options.Batch = DEFAULT_BATCH,
    lr_max: options.LrMax = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Find the best model size, horizon and schedule for a compute budget."""
    from optsched import control
    from optsched.model.spectrum import MAX_FEATURES

    if total_features != math.inf:
        check_count("total_features", total_features, at_most=MAX_FEATURES)
    teacher = build_model(a, b, total_features, None, noise, batch)
    _check_outputs([out])
    with still_working("searching"):
        best = control.allocate_compute(teacher, compute, lr_max=lr_max)
    student = build_model(a, b, best.features, total_features, noise, batch)
    # The best student is always about as large as the run can learn, so that needs no remark.
    extra = {"features": best.features, "loss": best.loss, "features_exhausted": False}
    _finish(best.solution, student, {"compute": compute, "lr_max": lr_max}, out, as_json, extra)


def _cap(text: str | None) -> float | str | None:
    """--lr-max as a number, or else as the name of a file."""
    try:
        return None if text is None else float(text)
    except ValueError:
        if not Path(str(text)).exists():
            raise InputError(
                f"`lr_max` must be a number or a schedule file, not {text!r}."
            ) from None
        return text


def _objective(text: str | None) -> dict[float, float] | None:
    if text is None:
        return None
    pairs = [part.partition(":") for part in text.split(",")]
    try:
        weights = {options.number(at): float(weight if colon else 1) for at, colon, weight in pairs}
    except ValueError:
        raise InputError(
            f"`objective` must list steps and maybe weights, as in 100:1,1000:5, not {text!r}."
        ) from None
    if len(weights) < len(pairs):
        raise InputError("`objective` names a step twice.")
    return weights


def _compared(name: str, rival: "Solution", solution: "Solution", model: "Model") -> dict[str, Any]:
    """A rival's facts. One that wins shows the solver to be in a poor local minimum."""
    from optsched.control.tolerances import NOTABLE_GAP

    behind = rival.excess_loss / solution.excess_loss - 1 if solution.excess_loss else None
    if behind is not None and behind < -NOTABLE_GAP:
        message = f"This is not the optimum: the best {name} schedule is {-behind:.1%} lower."
        warnings.warn(message, SolverWarning, stacklevel=1)
    steps = rival.schedule.steps
    samples = rival.schedule.samples or model.batch * steps
    batch = samples / steps if samples % steps else samples // steps
    facts = {"excess_loss": rival.excess_loss, "behind": behind, "batch": batch, "samples": samples}
    return {**facts, **rival.parameters}


def _check_outputs(paths: list[Path | None], *sources: Path | None) -> None:
    from optsched.files.results import check_writable

    taken = {source.resolve() for source in sources if source}
    for path in filter(None, paths):
        check_writable(path)
        if path.resolve() in taken:
            raise InputError(f"{path} is named twice, and would be overwritten.")
        taken.add(path.resolve())


def _finish(
    solution: "Solution",
    model: "Model",
    request: dict[str, Any],
    out: Path | None,
    as_json: bool,
    extra: dict[str, Any],
) -> None:
    from optsched.asymptotics import phase
    from optsched.model import PowerLaw
    from optsched.model.exhaustion import is_exhausted
    from optsched.model.model import describe
    from optsched.schedules import write_schedule

    spectrum, schedule = model.spectrum, solution.schedule
    facts = {
        "phase": phase(spectrum.a, spectrum.b) if isinstance(spectrum, PowerLaw) else None,
        "features_exhausted": is_exhausted(schedule, model),
        "steps": schedule.steps,
        "peak_lr": float(schedule.lr.max()),
        **({} if schedule.direct_lr is None else {"peak_direct_lr": schedule.direct_lr.max()}),
        **solution.facts(),
        "noise_floor": model.noise_floor,
        **extra,
    }
    if out:
        write_schedule(schedule, out, {**describe(model), **request, "result": facts})
    _show(facts, as_json)


def _show(facts: dict[str, Any], as_json: bool) -> None:
    from optsched.cli.summary import summarize

    print(json.dumps(facts, allow_nan=False) if as_json else summarize(facts))
