"""Tune any function of a few settings, with no derivatives: a user's family, or an average."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from optsched.errors import InputError, check_number
from optsched.schedules.schedule import Floats

Bounds = Mapping[str, tuple[float, float]] | Sequence[tuple[float, float]]

# Beyond this, a search without derivatives is no longer to be trusted.
MAX_SETTINGS = 12
# The points that are scanned for each setting, and how many of the best are descended from.
_SCANNED, _DESCENTS = 16, 2
# Positive bounds that are this factor apart are searched in the logarithm.
_LOG_FROM_RANGE = 20
# A simplex can collapse short of a minimum, so it is built afresh until that gains less than this.
_DESCENT, _MOST_RESTARTS, _SIMPLEX_SIZE = 1e-7, 8, 0.15


class Best(NamedTuple):
    """Where a search ended.

    Attributes:
        settings: The best settings.
        value: The log of their loss.
        converged: Whether the search came to rest.
        iterations: The settings that were tried.
    """

    settings: dict[str, float]
    value: float
    converged: bool
    iterations: int


def check_bounds(function: Callable[..., Any], bounds: Bounds | None) -> dict[str, Floats]:
    """The `bounds` of each setting of `function`, by name."""
    if isinstance(bounds, Sequence) and not isinstance(bounds, str):
        names = list(inspect.signature(function).parameters)[1:]
        bounds = dict(zip(names, bounds, strict=False)) if len(names) >= len(bounds) else None
    if not (isinstance(bounds, Mapping) and 0 < len(bounds) <= MAX_SETTINGS):
        raise InputError(
            f"A family of your own needs `bounds` for 1 to {MAX_SETTINGS} of its settings, "
            "such as {'peak': (0.001, 1)}."
        )
    try:
        inspect.signature(function).bind(1, **bounds)
    except TypeError as error:
        raise InputError(
            f"The family must take the steps, and then the settings of `bounds`: {error}."
        ) from None
    checked = {}
    for name, ends in bounds.items():
        if not (np.iterable(ends) and len(ends) == 2):
            raise InputError(f"`bounds` must give {name} a lowest and a highest value.")
        low = check_number(f"bounds[{name}]", ends[0])
        checked[name] = np.array([low, check_number(f"bounds[{name}]", ends[1], at_least=low)])
    return checked


def search(log_loss: Callable[[dict[str, float]], float], bounds: Mapping[str, Floats]) -> Best:
    """Scan the box of these `bounds`, then follow the `log_loss` down by Nelder and Mead's method.

    A variable is an angle whose squared sine runs across the bounds. So it never leaves them, and
    a minimum on one is as smooth as any other.
    """
    from scipy.optimize import minimize

    low, high = np.array(list(bounds.values()), float).T
    logarithmic = (low > 0) & (high >= _LOG_FROM_RANGE * low)
    first, last = (np.log(end, out=end.copy(), where=logarithmic) for end in (low, high))
    tried = 0

    def settings(angles: Floats) -> dict[str, float]:
        values = first + (last - first) * np.sin(angles) ** 2
        values = np.exp(values, out=values, where=logarithmic).clip(low, high)
        return dict(zip(bounds, values.tolist(), strict=True))

    def objective(angles: Floats) -> float:
        nonlocal tried
        tried += 1
        return log_loss(settings(angles))

    def descend(x: Floats, value: float) -> tuple[float, Floats, bool]:
        for _ in range(_MOST_RESTARTS):
            simplex = x + _SIMPLEX_SIZE * np.eye(len(x) + 1, len(x), -1)
            options = {"initial_simplex": simplex, "fatol": _DESCENT, "xatol": 1e-3}
            with np.errstate(invalid="ignore"):  # It subtracts the infinite losses of blow-ups.
                found = minimize(objective, x, method="Nelder-Mead", options=options)
            gain, x, value = value - found.fun, found.x, float(found.fun)
            if gain < 100 * _DESCENT:
                return value, x, True
        return value, x, False

    points = np.random.default_rng(0).uniform(0, np.pi / 2, (_SCANNED * len(bounds), len(bounds)))
    scanned = sorted(((objective(x), x) for x in points), key=lambda pair: pair[0])
    ends = [descend(x, value) for value, x in scanned[:_DESCENTS] if value < math.inf]
    if not ends:
        raise InputError(
            "Every member that was tried diverges or passes `lr_max`; narrow `bounds`."
        )
    value, x, converged = min(ends, key=lambda end: end[0])
    return Best(settings(x), value, converged, tried)
