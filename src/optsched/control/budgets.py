"""Searches over the horizon: the fewest steps to a loss, and the best use of compute."""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from optsched.control.problem import Optimize, pose
from optsched.control.rates import solve_rates
from optsched.control.solution import Solution, announce
from optsched.control.solver import noting_exhaustion, solve_problem
from optsched.control.tolerances import DEFAULT_GAP, NOTABLE_GAP
from optsched.errors import InputError, check_count, check_number, check_type
from optsched.model.model import Model
from optsched.model.spectrum import MAX_FEATURES, PowerLaw
from optsched.schedules.schedule import MAX_BATCH, MAX_STEPS

# The factor by which a horizon grows until it reaches the loss.
_GROWTH = 4
# The sizes that a round of the search over N compares.
_SIZES_A_ROUND = 5
# The loss is flat around the best N, so that is found only to this share.
_SIZE_RESOLUTION = 0.02


def fewest_steps(
    model: Model,
    target_loss: float,
    *,
    samples: int | None = None,
    batch_max: int | None = None,
    lr_max: float | None = None,
) -> Solution:
    """The shortest schedule whose excess loss is at most `target_loss`.

    Args:
        model: The learning problem.
        target_loss: The excess loss to reach.
        samples: If given, batches are optimised too, and sum to this. Otherwise the batch is
            the model's.
        batch_max: With `samples`, the largest batch.
        lr_max: The cap on the rate. The default is 1/λ₁.

    Raises:
        InputError: No schedule within the limits reaches the loss.
    """
    check_number("target_loss", target_loss, above=0)
    _check_one_cap(lr_max)
    least, most = 1, MAX_STEPS
    if samples is not None:
        most = min(most, check_count("samples", samples, at_most=MAX_BATCH))
        if batch_max is not None:
            least = -(-samples // check_count("batch_max", batch_max))

    @cache
    def attempt(steps: int) -> Solution:
        optimize: Optimize = "lr" if samples is None else "lr,batch"
        return solve_problem(pose(model, steps, lr_max, optimize, samples, batch_max))

    failing, reaching, lowest = least - 1, least, math.inf
    while (loss := attempt(reaching).excess_loss) > target_loss:
        lowest = min(lowest, loss)
        if reaching >= most:
            raise InputError(
                f"No schedule of up to {most:,} steps reaches `target_loss` ({target_loss:g}); "
                f"the lowest loss found is {lowest:.4g}."
            )
        failing, reaching = reaching, min(_GROWTH * reaching, most)
    # Losses are told apart only to the gap, so long runs are not searched to the single step.
    while reaching - failing > max(1, DEFAULT_GAP * reaching):
        middle = (failing + reaching) // 2
        reached = attempt(middle).excess_loss <= target_loss
        failing, reaching = (failing, middle) if reached else (middle, reaching)
    return announce(noting_exhaustion(attempt(reaching), model))


def _check_one_cap(lr_max: float | None) -> None:
    """While the horizon is searched for, there can be no cap for each step."""
    if lr_max is not None:
        check_number("lr_max", lr_max, above=0)


@dataclass(frozen=True)
class Allocation:
    """The best use of a compute budget.

    Attributes:
        features: The best N.
        steps: The T that the budget then allows.
        loss: L − σ₀², which counts the features that the student lacks.
        solution: The optimal schedule at that size.
    """

    features: int
    steps: int
    loss: float
    solution: Solution


def allocate_compute(model: Model, compute: float, *, lr_max: float | None = None) -> Allocation:
    """The N, T and schedule with the lowest loss for batch × N × T ≤ `compute`.

    Args:
        model: The learning problem, with a `PowerLaw`. Its `features` is the largest N allowed,
            so give `math.inf` for no limit.
        compute: The budget.
        lr_max: The cap on the rate. The default is 1/λ₁.
    """
    spectrum = check_type("model", model, Model).spectrum
    _check_one_cap(lr_max)
    if not isinstance(spectrum, PowerLaw):
        raise InputError("Allocating compute needs a power-law spectrum.")
    largest = int(min(spectrum.features, MAX_FEATURES))
    limit = model.batch * largest * MAX_STEPS
    work = int(check_number("compute", compute, at_least=model.batch, at_most=limit)) // model.batch
    total = spectrum.total_features or spectrum.features

    def student(features: int) -> tuple[Model, int]:
        sized = replace(spectrum, features=features, total_features=total)
        return replace(model, spectrum=sized), min(work // features, MAX_STEPS)

    @cache
    def rough_loss(features: int) -> float:
        sized, steps = student(features)
        found = solve_rates(pose(sized, steps, lr_max, tolerance=NOTABLE_GAP))
        return math.exp(found.log_loss) + sized.spectrum.unlearnable_power

    # The loss has one valley in log N, so each round keeps the best point's two neighbours.
    low, high = max(work // MAX_STEPS, 1), min(largest, work)
    winner = low
    while True:
        sizes = sorted({winner, *(round(size) for size in np.geomspace(low, high, _SIZES_A_ROUND))})
        sizes = list(range(low, high + 1)) if high - low <= _SIZES_A_ROUND else sizes
        winner = min(sizes, key=rough_loss)
        if high - low <= max(_SIZES_A_ROUND, _SIZE_RESOLUTION * low):
            break
        index = sizes.index(winner)
        narrowed = sizes[max(index - 1, 0)], sizes[min(index + 1, len(sizes) - 1)]
        if narrowed == (low, high):
            break
        low, high = narrowed
    if work // winner > MAX_STEPS * (1 - 1.5 * _SIZE_RESOLUTION):
        raise InputError(f"The best run for this `compute` is past {MAX_STEPS:,} steps.")
    # A short run leaves a remainder that can pay for a few more features.
    winner = min(winner, min(largest, work // student(winner)[1]), key=rough_loss)
    sized, steps = student(winner)
    found = announce(solve_problem(pose(sized, steps, lr_max)))
    return Allocation(winner, steps, found.excess_loss + sized.spectrum.unlearnable_power, found)
