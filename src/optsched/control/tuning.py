"""The best member of a named family: the baselines that the optimum is compared with."""

import math
import time
from dataclasses import replace

from optsched.control import family_search
from optsched.control.problem import pose
from optsched.control.solution import Candidate, Solution, conclude
from optsched.control.stability import stable_rate
from optsched.model.dynamics import NEGLIGIBLE
from optsched.model.model import Model
from optsched.schedules.grid import midpoints
from optsched.schedules.schedule import Floats

_STEPWISE_UP_TO = 20_000


def best_of_family(
    family: str, model: Model, steps: int, *, lr_max: float | None = None
) -> Solution:
    """The best "constant", "linear", "cosine", "power_law" or "wsd" schedule.

    The peak is tuned, up to `lr_max` (default 1/λ₁), and so is a power law's exponent or the
    length of WSD's linear decay. `parameters` holds them as the family's function takes them.
    """
    began = time.perf_counter()
    problem = pose(model, steps, lr_max, smooth=False)
    chosen = family_search.family(family, problem.steps)
    lengths = problem.grid(0.05, _STEPWISE_UP_TO)
    dynamics, t = problem.dynamics(1), midpoints(lengths)
    base = problem.controls(t, lengths)

    def derivatives(lr: Floats) -> tuple[float, Floats]:
        value, rows = dynamics.log_derivatives(base._replace(lr=lr))
        return value, rows[0]

    best = family_search.tune(
        chosen,
        t,
        lambda lr: math.log(dynamics.loss(base._replace(lr=lr)) + NEGLIGIBLE),
        cap=problem.cap,
        scan_from=stable_rate(dynamics.modes, 1 / model.batch),
        derivatives=derivatives,
    )
    controls = base._replace(lr=best.rates)
    found = Candidate(controls, best.value, best.converged, best.iterations, f"best {family}")
    solution = conclude(found, chosen.schedule(best.settings), model, strict=True)
    return replace(solution, parameters=best.settings, seconds=time.perf_counter() - began)
