"""A checked request for an optimal schedule."""

from dataclasses import dataclass

import numpy as np

from optsched.errors import InputError, check_count, check_number
from optsched.model.dynamics import Controls, Dynamics
from optsched.model.model import Model
from optsched.model.modes import compress
from optsched.schedules.grid import block_lengths
from optsched.schedules.schedule import MAX_BATCH, MAX_STEPS, Counts, Floats

OPTIMIZE = ("lr", "lr,batch", "lr,momentum")
MAX_MOMENTUM_STEPS = 10**8
# Past 2/λ₁ a step expands the top mode, and a smooth schedule cannot keep that up.
_SMOOTH_LIMIT = 2.0
# With momentum, η β λ₁ stays below 1 and β above about 1/T, so η has no use for more than this·T.
_MOMENTUM_LIMIT = 100.0


@dataclass(frozen=True)
class Problem:
    """`cap` is the highest rate worth trying: `lr_max`, or less where no optimum can reach it.

    Without "batch" in `optimize`, `samples` and `batch_max` just describe the model's batch.
    """

    model: Model
    steps: int
    cap: float
    optimize: str
    samples: int
    batch_max: int
    smooth: bool
    tolerance: float

    @property
    def unit(self) -> float:
        """1/λ₁, the natural scale of rates."""
        return 1 / self.model.spectrum.top_eigenvalue

    def dynamics(self, level: int, reach: float | None = None) -> Dynamics:
        modes = compress(self.model.spectrum, reach or self.cap * self.steps, level)
        return Dynamics(modes, self.model.noise_floor)

    def grid(self, ratio: float, stepwise_up_to: int) -> Counts:
        if self.steps <= stepwise_up_to:
            return np.ones(self.steps, dtype=np.int64)
        return block_lengths(self.steps, ratio)

    def controls(self, lr: Floats, lengths: Counts) -> Controls:
        """These rates, with the samples spread evenly."""
        return Controls(lr, np.full(len(lr), self.steps / self.samples), lengths)


def pose(
    model: Model,
    steps: int,
    lr_max: float | None = None,
    optimize: str = "lr",
    samples: int | None = None,
    batch_max: int | None = None,
    smooth: bool = True,
    tolerance: float = 1e-4,
) -> Problem:
    """Check the arguments of `solve`."""
    steps = check_count("steps", steps, at_most=MAX_STEPS)
    check_number("tolerance", tolerance, above=0, at_most=1)
    if optimize not in OPTIMIZE:
        raise InputError(f"`optimize` must be one of {' | '.join(OPTIMIZE)}, not {optimize!r}.")
    unit = 1 / model.spectrum.top_eigenvalue
    cap = unit if lr_max is None else check_number("lr_max", lr_max, above=0)
    check_number("lr_max", cap, at_least=1e-30 * unit)
    if optimize == "lr,momentum":
        if steps > MAX_MOMENTUM_STEPS:
            raise InputError(f"With momentum, `steps` must be at most {MAX_MOMENTUM_STEPS:,}.")
        cap = min(cap, _MOMENTUM_LIMIT * steps * unit)
    else:
        cap = min(cap, (_SMOOTH_LIMIT if smooth else 1e6) * unit)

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
