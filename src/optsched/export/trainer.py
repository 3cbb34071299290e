"""What the search for the nearest schedule needs to know of a trainer."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from optsched.export.stages import Stages
from optsched.schedules.schedule import Floats

Settings = dict[str, Any]


@dataclass(frozen=True)
class Shape:
    """A built-in schedule: the trainer's name for its curve, and the knob that bends it, if any."""

    curve: str
    free: Literal["decay_steps", "power", "knots"] | None = None


@dataclass(frozen=True)
class Run:
    """What a trainer is told besides its rates. None is left as the user has it.

    Attributes:
        updates: The run's length, where the scheduler counts something else.
        is_resumed: Whether it goes on from a checkpoint.
        batch: In the trainer's own unit.
        ramp: The trainer's own settings for a batch ramp, which take the place of `batch`.
    """

    updates: int | None = None
    is_resumed: bool = False
    weight_decay: float | None = None
    batch: int | None = None
    ramp: Settings = field(default_factory=dict)


@dataclass(frozen=True)
class Knobs:
    """A member of a `Shape`, in the terms of `optsched.schedules`, and its `run`.

    `floor` is a share of `peak`. Without `decay_steps`, the decay begins after the warm-up.
    `knots` are updates with their shares of `peak`, to be joined by straight lines.
    """

    curve: str
    steps: int
    warmup: int
    peak: float = 1.0
    floor: float = 0.0
    decay_steps: int | None = None
    power: float = 1.0
    knots: tuple[tuple[int, float], ...] = ()
    run: Run = field(default_factory=Run)

    @property
    def lowest(self) -> float:
        return rounded(self.peak * self.floor)


@dataclass(frozen=True)
class Batching:
    """How a trainer takes its batch.

    Attributes:
        name: Its setting for the batch of all processes together.
        is_one_setting: False if that is a product, whose factors depend on the user's machines.
        ramp: Its nearest batch ramp to a planned one, if it has ramps. This takes the plan in the
            trainer's unit, and the size of a sequence in that unit. It gives the stages that the
            trainer will run and their settings, or None if no ramp fits.
    """

    name: str
    unit: Literal["sequences", "tokens"]
    is_one_setting: bool = True
    ramp: Callable[[Stages, int], tuple[Stages, Settings] | None] | None = None


@dataclass(frozen=True)
class Resuming:
    """What a trainer does with new settings when it goes on from a checkpoint.

    Attributes:
        advice: How to resume, and what the checkpoint then overrides.
        keeps: The knobs that come from the checkpoint, whatever the settings say.
        is_late: Whether the first update is still made at the checkpoint's rate.
    """

    advice: str
    keeps: tuple[Literal["peak", "lowest"], ...] = ()
    is_late: bool = False


@dataclass(frozen=True)
class Trainer:
    """One trainer, as its source reads at `version`.

    Attributes:
        shapes: Its built-in schedules, the plainest first.
        settings: Turns knobs into its own names and units.
        rates: The rates that it applies under those settings, at updates counted from 0.
        text: The settings as they are typed into it.
        notes: What its users must know besides.
        adapter: The adapter that follows a plan's rates exactly in it.
        counts_samples: Whether its scheduler goes by the data seen. Knobs and `rates` then count
            batches of the size that is set, or sequences under a ramp, in place of updates.
    """

    name: str
    version: str
    shapes: tuple[Shape, ...]
    settings: Callable[[Knobs], Settings]
    rates: Callable[[Settings, Floats], Floats]
    text: Callable[[Settings], str]
    notes: Callable[[Settings], list[str]]
    batching: Batching
    resuming: Resuming
    adapter: str
    counts_samples: bool = False


def stated(settings: Settings) -> Settings:
    """Those of `settings` that have a value."""
    return {name: value for name, value in settings.items() if value is not None}


def rounded(value: float) -> float:
    """Six digits: enough for any rate, and few enough to type."""
    return float(f"{value:.6g}")


def progress(step: Floats, start: float, end: float) -> Floats:
    """The share of the way from `start` to `end`, held at 0 before and at 1 after."""
    return np.clip((step - start) / max(end - start, 1), 0, 1)
