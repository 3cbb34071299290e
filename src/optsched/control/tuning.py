"""The best member of a family: the baselines that the optimum is compared with."""

import math
import time
from collections.abc import Callable
from functools import cache
from typing import Any, Literal, get_args

import numpy as np

from optsched import schedules
from optsched.control import family_search, own_family
from optsched.control.candidate import Candidate, Cause, Doubt, unfinished_unless
from optsched.control.problem import Problem, pose
from optsched.control.solution import Solution, conclude
from optsched.control.stability import stable_rate
from optsched.control.tolerances import SMOOTH_BLOCK_RATIO, STEPWISE_UP_TO
from optsched.errors import InputError, check_choice, check_count, check_number
from optsched.model.dynamics import Controls, Dynamics, controls_of
from optsched.model.gradient import in_short_blocks
from optsched.model.model import Model
from optsched.schedules.columns import COLUMNS
from optsched.schedules.families import exponential_weights, tail_weights
from optsched.schedules.file import ScheduleLike, as_schedule
from optsched.schedules.grid import in_powers_of_two, midpoints
from optsched.schedules.schedule import Counts, Floats, Schedule

FamilyName = Literal[
    "constant",
    "linear",
    "cosine",
    "polynomial",
    "power_law",
    "wsd",
    "tail_average",
    "exponential_average",
]
# Each average's setting, and its weights.
_AVERAGES: dict[str, tuple[str, Callable[[Counts, float], Floats]]] = {
    "tail_average": ("averaged_steps", tail_weights),
    "exponential_average": ("memory", exponential_weights),
}
# An average is tuned on each step up to here. Past it, its constant rate allows long blocks.
_AVERAGE_STEPWISE_UP_TO, _AVERAGE_RATIO = 2000, 0.15
_WARMUP_STAIRS = 64


def best_of_family(
    family: FamilyName | Callable[..., ScheduleLike],
    model: Model,
    steps: int,
    *,
    lr_max: float | None = None,
    samples: int | None = None,
    warmup: int = 0,
    bounds: own_family.Bounds | None = None,
) -> Solution:
    """The best schedule of a named family, or of your own.

    The peak is tuned, and so is a polynomial's power, a power law's exponent, the length of WSD's
    linear decay or that of an average. The solution's `parameters` hold them as the family's
    function takes them.

    Args:
        family: A name, or a function `family(steps, **settings)` that returns a schedule with any
            columns, or a rate for each step.
        model: The learning problem.
        steps: T, the number of updates.
        lr_max: The highest peak. The default is 1/λ₁, or for your own family whatever `bounds`
            allow.
        samples: A budget to use in place of the model's batch. It is spread as evenly as whole
            batches allow, with the larger ones last.
        warmup: The updates of linear warm-up of a named family.
        bounds: For your own family, the lowest and highest value of each setting that is tuned:
            by name, or in the order of the function's arguments.

    Examples:
        >>> from optsched import Model, PowerLaw
        >>> model = Model(PowerLaw(a=3.5, b=2, features=1000), noise=0.5, batch=5)
        >>> f"{best_of_family('constant', model, 316).excess_loss:.5f}"
        '0.00658'
    """
    began = time.perf_counter()
    optimize: Literal["lr", "lr,batch"] = "lr" if samples is None else "lr,batch"
    cap = None if lr_max is None else check_number("lr_max", lr_max, above=0)
    problem = pose(model, steps, cap, optimize, samples, smooth=False)
    warmup = check_count("warmup", warmup, at_least=0, at_most=problem.steps - 1)
    if callable(family):
        if samples is not None or warmup:
            raise InputError("Your own family sets its batches and warm-up itself.")
        tuned, schedule = _tune_own(family, problem, own_family.check_bounds(family, bounds), cap)
        name = getattr(family, "__name__", "family").strip("<>")
    else:
        name = check_choice("family", family, get_args(FamilyName))
        if bounds is not None:
            raise InputError("`bounds` apply only to a family of your own.")
        tune = _tune_average if name in _AVERAGES else _tune_rates
        tuned, schedule = tune(name, problem, warmup)
    if samples is not None:
        rows, batches, spans = _spread(problem, schedule.lengths)
        columns = {column: values[rows] for column, values in schedule.columns.items()}
        schedule = Schedule(**columns, batch=batches, lengths=spans)
    doubts = Doubt(Cause.RESTRICTED), *unfinished_unless(tuned.converged)
    controls = controls_of(schedule, model.batch)
    found = Candidate(controls, tuned.value, f"best {name}", tuned.iterations, doubts)
    return conclude(found, schedule, model, began=began, parameters=tuned.settings)


def _tune_rates(name: str, problem: Problem, warmup: int) -> tuple[own_family.Best, Schedule]:
    chosen = family_search.family(name, problem.steps, warmup=warmup)
    _, batch, lengths = _spread(problem, _grid(problem, warmup, SMOOTH_BLOCK_RATIO, STEPWISE_UP_TO))
    dynamics = problem.dynamics(1)

    def derivatives(lr: Floats) -> tuple[float, Floats]:
        slopes = dynamics.sgd_derivatives(Controls(lr, 1 / batch, lengths))
        return slopes.log_loss, slopes.by_lr

    tuned = family_search.tune(
        chosen,
        midpoints(lengths),
        lambda lr: dynamics.log_loss(Controls(lr, 1 / batch, lengths)),
        cap=problem.cap,
        scan_from=stable_rate(dynamics.modes, 1 / batch.min()),
        derivatives=derivatives,
    )
    best = own_family.Best(tuned.settings, tuned.value, tuned.converged, tuned.iterations)
    return best, chosen.schedule(tuned.settings)


def _tune_average(name: str, problem: Problem, warmup: int) -> tuple[own_family.Best, Schedule]:
    (setting, weights), steps, dynamics = _AVERAGES[name], problem.steps, problem.dynamics(1)
    _, _, lengths = _spread(
        problem, _grid(problem, warmup, _AVERAGE_RATIO, _AVERAGE_STEPWISE_UP_TO)
    )
    _, batch, lengths = _spread(problem, in_powers_of_two(lengths))
    ramp = np.minimum((midpoints(lengths) + 1) / max(warmup, 1), 1)

    def log_loss(settings: dict[str, float]) -> float:
        rates = Controls(settings["peak"] * ramp, 1 / batch, lengths)
        return dynamics.log_loss(rates._replace(average_weight=weights(lengths, settings[setting])))

    # No constant rate above twice the stable one is of use, and a short memory is the last iterate.
    highest = min(problem.cap, 2 * stable_rate(dynamics.modes, 1 / batch.max()))
    spans = [1.0, steps] if name == "tail_average" else [0.1, 100.0 * steps]
    bounds = {"peak": np.array([highest / (100 * steps), highest]), setting: np.array(spans)}
    tuned = own_family.search(log_loss, bounds)
    settings: dict[str, Any] = dict(tuned.settings)
    if name == "tail_average":
        whole = math.floor(settings[setting]), math.ceil(settings[setting])
        settings[setting] = min(whole, key=lambda count: log_loss(settings | {setting: count}))
    schedule = getattr(schedules, name)(steps, warmup=warmup, **settings)
    return tuned._replace(settings=settings), schedule


def _tune_own(
    function: Callable[..., ScheduleLike],
    problem: Problem,
    bounds: dict[str, Floats],
    cap: float | None,
) -> tuple[own_family.Best, Schedule]:
    def member(settings: dict[str, float]) -> Schedule:
        try:
            schedule = as_schedule(function(problem.steps, **settings), follows=COLUMNS)
        except InputError as error:
            raise InputError(f"The family gives no schedule at {settings}: {error}") from error
        if schedule.steps != problem.steps:
            raise InputError(f"The family gave {schedule.steps:,} steps for {problem.steps:,}.")
        return schedule

    @cache
    def dynamics(log_reach: int) -> Dynamics:
        return problem.dynamics(2, math.exp(log_reach))

    def log_loss(settings: dict[str, float]) -> float:
        controls = controls_of(member(settings), problem.model.batch)
        capped = controls.lr if controls.direct_lr is None else controls.direct_lr
        if cap is not None and capped.max() > cap:
            return math.inf
        log_reach = math.ceil(
            math.log(np.clip(controls.reach / problem.unit, 1, 1e30) * problem.unit)
        )
        return dynamics(log_reach).log_loss(in_short_blocks(controls))

    tuned = own_family.search(log_loss, bounds)
    return tuned, member(tuned.settings)


def _grid(problem: Problem, warmup: int, ratio: float, stepwise_up_to: int) -> Counts:
    """The blocks that a family is tuned on, with stairs for its `warmup`."""
    lengths = problem.grid(ratio, stepwise_up_to)
    stairs = np.linspace(0, warmup, _WARMUP_STAIRS + 1).astype(np.int64)
    return np.diff(np.union1d(lengths.cumsum(), stairs))


def _spread(problem: Problem, lengths: Counts) -> tuple[Counts, Counts, Counts]:
    """Even batches on these blocks, one of which may be cut in two where the batch rises.

    Returns each new block's old one, its batch and its length.
    """
    batch, spare = divmod(problem.samples, problem.steps)
    rise, old_ends = problem.steps - spare, lengths.cumsum()
    ends = np.insert(old_ends, np.searchsorted(old_ends, rise), [] if rise in old_ends else rise)
    return np.searchsorted(old_ends, ends), batch + (ends > rise), np.diff(ends, prepend=0)
