"""What the search for the nearest schedule needs to know of a trainer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from optsched.schedules.schedule import Floats

Settings = dict[str, Any]


@dataclass(frozen=True)
class Shape:
    """A built-in schedule: the trainer's name for its curve, and the knob that bends it, if any."""

    curve: str
    free: Literal["decay_steps", "power"] | None = None


@dataclass(frozen=True)
class Knobs:
    """A member of a `Shape`, in the terms of `optsched.schedules`.

    `floor` is a share of `peak`. Without `decay_steps`, the decay begins after the warm-up.
    """

    curve: str
    steps: int
    warmup: int
    peak: float = 1.0
    floor: float = 0.0
    decay_steps: int | None = None
    power: float = 1.0

    @property
    def lowest(self) -> float:
        return rounded(self.peak * self.floor)


@dataclass(frozen=True)
class Trainer:
    """One trainer, as its source reads at `version`.

    Attributes:
        shapes: Its built-in schedules, the plainest first.
        settings: Turns knobs into its own names and units.
        rates: The rates that it applies under those settings, at updates counted from 0.
        text: The settings as they are typed into it.
        notes: What its users must know besides.
    """

    name: str
    version: str
    shapes: tuple[Shape, ...]
    settings: Callable[[Knobs], Settings]
    rates: Callable[[Settings, Floats], Floats]
    text: Callable[[Settings], str]
    notes: Callable[[Settings], list[str]]


def rounded(value: float) -> float:
    """Six digits: enough for any rate, and few enough to type."""
    return float(f"{value:.6g}")


def progress(step: Floats, start: float, end: float) -> Floats:
    """The share of the way from `start` to `end`, held at 0 before and at 1 after."""
    return np.clip((step - start) / max(end - start, 1), 0, 1)
