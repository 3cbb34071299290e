"""A checked request for an optimal schedule."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from optsched.control.tolerances import DEFAULT_GAP
from optsched.errors import InputError, check_choice, check_count, check_number, check_type
from optsched.model.dynamics import Controls, Dynamics
from optsched.model.model import Model
from optsched.model.modes import compress
from optsched.schedules.grid import block_lengths
from optsched.schedules.schedule import MAX_BATCH, MAX_STEPS, Counts, Floats

Optimize = Literal["lr", "lr,batch", "lr,momentum"]

MAX_MOMENTUM_STEPS = 10**8
# Past 2/λ₁ a step expands the top mode, and a smooth schedule cannot keep that up.
_SMOOTH_LIMIT = 2.0
# With momentum, η β λ₁ stays below 1 and β above about 1/T, so η has no use for more than this·T.
_MOMENTUM_LIMIT = 100.0
# The range of any other cap, in units of 1/λ₁. Its ends only keep squares far from overflow.
_LOWEST_CAP, _HIGHEST_CAP = 1e-30, 1e6


@dataclass(frozen=True)
class Problem:
    """The arguments of `solve`, checked and with their defaults filled in.

    Attributes:
        model: The learning problem.
        steps: T.
        cap: The highest rate worth trying: `lr_max`, or less where no optimum can reach it.
        optimize: What is free.
        samples: What the batches sum to. Unless they are free, it is the model's batch × T.
        batch_max: The largest batch. Unless they are free, it is the model's.
        smooth: Whether rates above 1/λ₁ must be smooth.
        tolerance: The optimality gap to aim for on blocks.
    """

    model: Model
    steps: int
    cap: float
    optimize: Optimize
    samples: int
    batch_max: int
    smooth: bool
    tolerance: float

    @property
    def unit(self) -> float:
        """1/λ₁, the natural scale of rates."""
        return 1 / self.model.spectrum.top_eigenvalue

    def dynamics(self, level: int, reach: float | None = None) -> Dynamics:
        """The recursions at a `level` of `compress`. The default `reach` is cap × T."""
        modes = compress(self.model.spectrum, reach or self.cap * self.steps, level)
        return Dynamics(modes, self.model.noise_floor)

    def single_steps(self) -> Counts:
        """The lengths for a control at each step."""
        return np.ones(self.steps, dtype=np.int64)

    def grid(self, ratio: float, stepwise_up_to: int) -> Counts:
        """Single steps if there are at most `stepwise_up_to`, or `block_lengths` at `ratio`."""
        if self.steps <= stepwise_up_to:
            return self.single_steps()
        return block_lengths(self.steps, ratio)

    def controls(self, lr: Floats, lengths: Counts) -> Controls:
        """The rates `lr` on blocks of these `lengths`, with the samples spread evenly."""
        return Controls(lr, np.full(len(lr), self.steps / self.samples), lengths)


def pose(
    model: Model,
    steps: int,
    lr_max: float | None = None,
    optimize: Optimize = "lr",
    samples: int | None = None,
    batch_max: int | None = None,
    smooth: bool = True,
    tolerance: float = DEFAULT_GAP,
) -> Problem:
    """Check the arguments, which are those of `solve`."""
    check_type("model", model, Model)
    steps = check_count("steps", steps, at_most=MAX_STEPS)
    check_number("tolerance", tolerance, above=0, at_most=1)
    check_choice("optimize", optimize, get_args(Optimize))
    unit = 1 / model.spectrum.top_eigenvalue
    cap = unit if lr_max is None else check_number("lr_max", lr_max, above=0)
    check_number("lr_max", cap, at_least=_LOWEST_CAP * unit)
    if optimize == "lr,momentum":
        if steps > MAX_MOMENTUM_STEPS:
            raise InputError(f"With momentum, `steps` must be at most {MAX_MOMENTUM_STEPS:,}.")
        cap = min(cap, _MOMENTUM_LIMIT * steps * unit)
    else:
        cap = min(cap, (_SMOOTH_LIMIT if smooth else _HIGHEST_CAP) * unit)

    if optimize != "lr,batch":
        for name, value in (("samples", samples), ("batch_max", batch_max)):
            if value is not None:
                raise InputError(f"`{name}` applies only when `optimize` is lr,batch.")
        samples, batch_max = model.batch * steps, model.batch
    else:
        wanted = model.batch * steps if samples is None else samples
        samples = check_count("samples", wanted, at_most=MAX_BATCH)
        batch_max = samples if batch_max is None else check_count("batch_max", batch_max)
        if samples < steps:
            raise InputError(
                f"`samples` ({samples:,}) is below one sample for each of {steps:,} steps."
            )
        if samples > batch_max * steps:
            raise InputError(
                f"{steps:,} steps of at most `batch_max` ({batch_max:,}) "
                f"cannot use all {samples:,} samples."
            )
        batch_max = min(batch_max, samples - steps + 1)
    return Problem(model, steps, cap, optimize, samples, batch_max, smooth, tolerance)
