"""The best member of a named family: the baselines that the optimum is compared with."""

import time
from typing import Literal

import numpy as np

from optsched.control import family_search
from optsched.control.candidate import Candidate, Cause, Doubt, unfinished_unless
from optsched.control.problem import Problem, pose
from optsched.control.solution import Solution, conclude
from optsched.control.stability import stable_rate
from optsched.control.tolerances import SMOOTH_BLOCK_RATIO, STEPWISE_UP_TO
from optsched.errors import check_choice
from optsched.model.dynamics import Controls
from optsched.model.model import Model
from optsched.schedules.grid import midpoints
from optsched.schedules.schedule import Counts, Floats, Schedule

FamilyName = Literal["constant", "linear", "cosine", "power_law", "wsd"]


def best_of_family(
    family: FamilyName,
    model: Model,
    steps: int,
    *,
    lr_max: float | None = None,
    samples: int | None = None,
) -> Solution:
    """The best schedule of a named family, under plain SGD.

    The peak is tuned, and so is a power law's exponent or the length of WSD's linear decay. The
    solution's `parameters` hold them as the family's function takes them.

    Args:
        family: Which family.
        model: The learning problem.
        steps: T, the number of updates.
        lr_max: The highest peak. The default is 1/λ₁.
        samples: A budget to use in place of the model's batch. It is spread as evenly as whole
            batches allow, with the larger ones last.

    Examples:
        >>> from optsched import Model, PowerLaw
        >>> model = Model(PowerLaw(a=3.5, b=2, features=1000), noise=0.5, batch=5)
        >>> f"{best_of_family('constant', model, 316).excess_loss:.5f}"
        '0.00658'
    """
    began = time.perf_counter()
    optimize: Literal["lr", "lr,batch"] = "lr" if samples is None else "lr,batch"
    problem = pose(model, steps, lr_max, optimize, samples, smooth=False)
    check_choice("family", family, family_search.FAMILIES)
    chosen = family_search.family(family, problem.steps)
    _, batch, lengths = _spread(problem, problem.grid(SMOOTH_BLOCK_RATIO, STEPWISE_UP_TO))
    dynamics = problem.dynamics(1)

    def controls(lr: Floats) -> Controls:
        return Controls(lr, 1 / batch, lengths)

    def derivatives(lr: Floats) -> tuple[float, Floats]:
        slopes = dynamics.sgd_derivatives(controls(lr))
        return slopes.log_loss, slopes.by_lr

    tuned = family_search.tune(
        chosen,
        midpoints(lengths),
        lambda lr: dynamics.log_loss(controls(lr)),
        cap=problem.cap,
        scan_from=stable_rate(dynamics.modes, 1 / batch.min()),
        derivatives=derivatives,
    )
    doubts = Doubt(Cause.RESTRICTED), *unfinished_unless(tuned.converged)
    found = Candidate(
        controls(tuned.rates), tuned.value, f"best {family}", tuned.iterations, doubts
    )
    schedule = chosen.schedule(tuned.settings)
    if samples is not None:
        rows, batches, spans = _spread(problem, schedule.lengths)
        schedule = Schedule(schedule.lr[rows], batches, lengths=spans)
    return conclude(found, schedule, model, began=began, parameters=tuned.settings)


def _spread(problem: Problem, lengths: Counts) -> tuple[Counts, Counts, Counts]:
    """Even batches on these blocks, one of which may be cut in two where the batch rises.

    Returns each new block's old one, its batch and its length.
    """
    batch, spare = divmod(problem.samples, problem.steps)
    rise, old_ends = problem.steps - spare, lengths.cumsum()
    ends = np.insert(old_ends, np.searchsorted(old_ends, rise), [] if rise in old_ends else rise)
    return np.searchsorted(old_ends, ends), batch + (ends > rise), np.diff(ends, prepend=0)
