"""The best member of a named family: the baselines that the optimum is compared with."""

import itertools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from optsched import schedules
from optsched.control import newton
from optsched.control.problem import Problem, pose
from optsched.control.solution import Candidate, Solution, conclude
from optsched.control.stability import stable_rate
from optsched.errors import InputError
from optsched.model.dynamics import NEGLIGIBLE
from optsched.model.model import Model
from optsched.schedules.families import DECAYS
from optsched.schedules.grid import midpoints
from optsched.schedules.schedule import Floats, Schedule

_STEPWISE_UP_TO = 20_000


@dataclass(frozen=True)
class _Family:
    """`shape(t, steps, setting)` is `build` at peak 1, with a setting that need not be whole."""

    build: Callable[..., Schedule]
    shape: Callable[[Floats, int, float], Floats]
    setting: str | None = None


_FAMILIES = {
    "constant": _Family(schedules.constant, lambda t, steps, _: np.ones_like(t)),
    "linear": _Family(schedules.linear, lambda t, steps, _: DECAYS["linear"](t / steps)),
    "cosine": _Family(schedules.cosine, lambda t, steps, _: DECAYS["cosine"](t / steps)),
    "power_law": _Family(schedules.power_law, lambda t, steps, x: (t + 1) ** -x, "exponent"),
    "wsd": _Family(
        schedules.warmup_stable_decay,
        lambda t, steps, x: np.minimum((steps - t) * math.exp(-x), 1),
        "decay_steps",
    ),
}


def best_of_family(
    family: str, model: Model, steps: int, *, lr_max: float | None = None
) -> Solution:
    """The best "constant", "linear", "cosine", "power_law" or "wsd" schedule.

    The peak is tuned, up to `lr_max` (default 1/λ₁), and so is a power law's exponent or the
    length of WSD's linear decay. `parameters` holds them as the family's function takes them.
    """
    if family not in _FAMILIES:
        raise InputError(f"`family` must be one of {', '.join(_FAMILIES)}, not {family!r}.")
    began = time.perf_counter()
    problem, chosen = pose(model, steps, lr_max, smooth=False), _FAMILIES[family]
    x, found = _tune(problem, chosen, family)
    parameters: dict[str, float] = {"peak": min(math.exp(x[0]), problem.cap)}
    if chosen.setting == "exponent":
        parameters["exponent"] = float(x[1])
    elif chosen.setting == "decay_steps":
        parameters["decay_steps"] = min(round(math.exp(x[1])), problem.steps)
    solution = conclude(found, chosen.build(problem.steps, **parameters), model, strict=True)
    return replace(solution, parameters=parameters, seconds=time.perf_counter() - began)


def _tune(problem: Problem, family: _Family, name: str) -> tuple[Floats, Candidate]:
    """The variables are the log of the peak, and the setting (for WSD, its log)."""
    steps, lengths = problem.steps, problem.grid(0.05, _STEPWISE_UP_TO)
    dynamics, t = problem.dynamics(1), midpoints(lengths)
    base = problem.controls(t, lengths)
    widest = {None: 0.0, "exponent": 2.0, "decay_steps": math.log(steps)}[family.setting]
    top = math.log(problem.cap)
    stable = min(top, math.log(stable_rate(dynamics.modes, 1 / problem.model.batch)))

    def rates(x: Floats) -> Floats:
        return math.exp(x[0]) * family.shape(t, steps, x[1])

    def objective(x: Floats) -> tuple[float, Floats]:
        lr = rates(x)
        value, rows = dynamics.log_derivatives(base._replace(lr=lr))
        if not math.isfinite(value):
            return value, x
        nudge = np.array([0, 1e-6])
        by_setting = (rates(x + nudge) - rates(x - nudge)) / 2e-6
        return value, np.array([rows[0] @ lr, rows[0] @ by_setting])

    # Sparse spectra give several minima, so scan first, and descend from the best of each setting.
    peaks = stable - np.linspace(0, math.log(steps) + 2, 16)
    settings = {None: [0.0], "exponent": [0, 0.3, 0.6], "decay_steps": [0.8 * widest, widest]}
    minima = []
    for setting in settings[family.setting]:
        scan = [np.array(point) for point in itertools.product(peaks, [setting])]
        values = np.log([dynamics.loss(base._replace(lr=rates(x))) + NEGLIGIBLE for x in scan])
        low, high = np.array([peaks[-1] - 40, 0.0]), np.array([top, widest])
        minima.append(newton.minimize(objective, scan[np.argmin(values)], low, high, 1e-8))
    x, value, converged, _ = min(minima, key=lambda minimum: minimum.value)
    iterations = sum(minimum.iterations for minimum in minima)
    return x, Candidate(base._replace(lr=rates(x)), value, converged, iterations, f"best {name}")
