"""The one tuner of schedule families. It knows nothing of the loss that it is given."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from optsched import schedules
from optsched.control import newton
from optsched.errors import InputError
from optsched.schedules.families import DECAYS
from optsched.schedules.schedule import Floats, Schedule

FAMILIES = ("constant", "linear", "cosine", "power_law", "wsd")

_SCANNED_PEAKS = 16
# Nudges for central differences: of a formula, and of a whole loss, which is noisier.
_SHAPE_NUDGE, _LOSS_NUDGE = 1e-6, 1e-4


@dataclass(frozen=True)
class Family:
    """A named schedule of a given length, with its peak and at most one setting left free.

    Attributes:
        build: The family's function in `optsched.schedules`.
        steps: The number of updates, warm-up included.
        warmup: The updates of linear warm-up.
        shape: The rate over the peak, given the steps since the warm-up and the setting.
        arguments: What `build` takes for a setting, besides the peak and the warm-up.
        starts: The settings to descend from.
        widest: The largest setting. The smallest is 0.
    """

    build: Callable[..., Schedule]
    steps: int
    warmup: int
    shape: Callable[[Floats, float], Floats]
    arguments: Callable[[float], dict[str, Any]] = lambda _: {}
    starts: tuple[float, ...] = (0.0,)
    widest: float = 0.0

    def rates(self, peak: float, setting: float, at: Floats) -> Floats:
        """The rates at steps `at`. Neither they nor `setting` need be whole."""
        ramp = np.minimum((at + 1) / max(self.warmup, 1), 1)
        return peak * ramp * self.shape(np.maximum(at - self.warmup, 0), setting)

    def schedule(self, settings: dict[str, Any]) -> Schedule:
        """The member with these `settings`, as `Tuned` holds them."""
        return self.build(self.steps, warmup=self.warmup, **settings)


@dataclass(frozen=True)
class Tuned:
    """A family's best member.

    Attributes:
        settings: The peak and any other setting, as the family's function takes them.
        rates: Its rates at the steps that the loss was given.
        value: The log of its loss.
        converged: Whether the descent that found it came to rest.
        iterations: The steps of all descents together.
    """

    settings: dict[str, Any]
    rates: Floats
    value: float
    converged: bool
    iterations: int


def family(
    name: str, steps: int, *, warmup: int = 0, free_floor: bool = False, decay: str = "linear"
) -> Family:
    """Describe a family for `tune`.

    Args:
        name: One of `FAMILIES`, or "polynomial". A power law's exponent is free, and so are a
            polynomial's power and the length of WSD's decay.
        steps: The number of updates, warm-up included.
        warmup: The updates of linear warm-up.
        free_floor: Whether "linear" and "cosine" may end above 0.
        decay: The shape of WSD's decay.
    """
    span = steps - warmup
    if name == "constant":
        return Family(schedules.constant, steps, warmup, lambda t, _: np.ones_like(t))
    if name in ("linear", "cosine"):
        return Family(
            getattr(schedules, name),
            steps,
            warmup,
            lambda t, floor: floor + (1 - floor) * DECAYS[name](t / span),
            lambda floor: {"floor": floor} if free_floor else {},
            starts=(0.02 if free_floor else 0.0,),
            widest=float(free_floor),
        )
    if name == "power_law":
        return Family(
            schedules.power_law,
            steps,
            warmup,
            lambda t, exponent: (t + 1) ** -exponent,
            lambda exponent: {"exponent": exponent},
            starts=(0.0, 0.3, 0.6),
            widest=2.0,
        )
    if name == "polynomial":
        return Family(
            schedules.polynomial,
            steps,
            warmup,
            lambda t, power: (1 - t / span) ** power,
            lambda power: {"power": power},
            starts=(1.0, 4.0),
            widest=100.0,
        )
    if name == "wsd":  # The setting is the log of the decay's length.
        named = {} if decay == "linear" else {"decay": decay}
        return Family(
            schedules.warmup_stable_decay,
            steps,
            warmup,
            lambda t, x: DECAYS[decay](np.maximum(1 - (span - t) * math.exp(-x), 0)),
            lambda x: {"decay_steps": min(round(math.exp(x)), span), **named},
            starts=(0.8 * math.log(span), math.log(span)),
            widest=math.log(span),
        )
    raise InputError(f"`family` must be one of {', '.join(FAMILIES)}, not {name!r}.")


def tune(
    chosen: Family,
    at: Floats,
    log_loss: Callable[[Floats], float],
    *,
    cap: float,
    scan_from: float | None = None,
    derivatives: Callable[[Floats], tuple[float, Floats]] | None = None,
) -> Tuned:
    """The member of a family with the lowest loss.

    Args:
        chosen: The family.
        at: The steps whose rates the loss needs.
        log_loss: The log of the final loss, given the rates at `at`. It may be infinite.
        cap: The highest peak.
        scan_from: The highest peak worth scanning for a start, if that is below `cap`.
        derivatives: The same value, with its gradient in the rates. Without it, differences
            are taken.
    """

    def rates(x: Floats) -> Floats:
        return chosen.rates(math.exp(x[0]), x[1], at)

    def objective(x: Floats) -> tuple[float, Floats]:
        lr = rates(x)
        if derivatives is None:
            nudges = _LOSS_NUDGE * np.eye(2)
            rises = [log_loss(rates(x + nudge)) - log_loss(rates(x - nudge)) for nudge in nudges]
            return log_loss(lr), np.array(rises) / (2 * _LOSS_NUDGE)
        value, gradient = derivatives(lr)
        if not math.isfinite(value):
            return value, x
        nudge = np.array([0, _SHAPE_NUDGE])
        by_setting = (rates(x + nudge) - rates(x - nudge)) / (2 * _SHAPE_NUDGE)
        return value, np.array([gradient @ lr, gradient @ by_setting])

    # Sparse spectra give several minima, so scan first, and descend from the best of each setting.
    top = math.log(min(cap, scan_from or cap))
    peaks = top - np.linspace(0, math.log(chosen.steps) + 2, _SCANNED_PEAKS)
    low, high = np.array([peaks[-1] - 40, 0.0]), np.array([math.log(cap), chosen.widest])
    minima = []
    for setting in chosen.starts:
        start = min((np.array([peak, setting]) for peak in peaks), key=lambda x: log_loss(rates(x)))
        minima.append(newton.minimize(objective, start, low, high, 1e-8))
    x, value, converged, _ = min(minima, key=lambda minimum: minimum.value)
    settings = {"peak": min(math.exp(x[0]), cap), **chosen.arguments(float(x[1]))}
    return Tuned(settings, rates(x), value, converged, sum(m.iterations for m in minima))
