"""A checked request for an optimal schedule."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np

from optsched.control.constraints import Constraints, check_caps, check_constraints
from optsched.control.tolerances import DEFAULT_GAP
from optsched.errors import InputError, check_choice, check_count, check_number, check_type
from optsched.model.dynamics import Controls, Dynamics
from optsched.model.model import Model
from optsched.model.modes import compress
from optsched.schedules.file import ScheduleLike
from optsched.schedules.grid import block_lengths
from optsched.schedules.schedule import MAX_BATCH, MAX_ROWS, MAX_STEPS, Counts, Floats

Optimize = Literal["lr", "lr,batch", "lr,momentum", "lr,average", "lr,momentum,direct"]
# The column that each word of `Optimize` sets free.
_FREED = {
    "lr": "lr",
    "batch": "batch",
    "momentum": "beta",
    "direct": "direct_lr",
    "average": "average_weight",
}

MAX_MOMENTUM_STEPS = 10**8
# Constraints are imposed a step at a time. With a second control that is slow past this.
MAX_JOINT_CONSTRAINED_STEPS = 10**4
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
        constraints: Whatever else was asked of the schedule.
    """

    model: Model
    steps: int
    cap: float
    optimize: Optimize
    samples: int
    batch_max: int
    smooth: bool
    tolerance: float
    constraints: Constraints | None = None

    @property
    def free(self) -> list[str]:
        """The columns that are searched."""
        return free_columns(self.optimize)

    def highest(self, name: str) -> float:
        """The greatest value of the column `name`. With a second rate, the cap is on that."""
        if name == capped_column(self.optimize):
            return self.cap
        return _MOMENTUM_LIMIT * self.steps * self.unit if name == "lr" else 1.0

    def ceiling(self, name: str) -> Floats | float:
        """The `highest` value of the column `name`, or one for each step if its cap varies."""
        most = self.highest(name)
        return self.constraints.ceiling(name, most) if self.constraints else most

    @property
    def unit(self) -> float:
        """1/λ₁, the natural scale of rates."""
        return 1 / self.model.spectrum.top_eigenvalue

    def dynamics(self, level: int, reach: float | None = None) -> Dynamics:
        """The recursions at a `level` of `compress`. The default `reach` is cap × T."""
        modes = compress(self.model.spectrum, reach or self.cap * self.steps, level)
        objective = self.constraints.objective if self.constraints else None
        return Dynamics(modes, self.model.noise_floor, objective=objective)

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


def free_columns(optimize: Optimize) -> list[str]:
    """The columns that `optimize` sets free."""
    return [_FREED[word] for word in optimize.split(",")]


def capped_column(optimize: Optimize) -> str:
    """The column that `lr_max` caps under `optimize`."""
    return "direct_lr" if "direct" in optimize else "lr"


def pose(
    model: Model,
    steps: int,
    lr_max: float | ScheduleLike | None = None,
    optimize: Optimize = "lr",
    samples: int | None = None,
    batch_max: int | None = None,
    smooth: bool = True,
    tolerance: float = DEFAULT_GAP,
    **asked: Any,
) -> Problem:
    """Check the arguments, which are those of `solve`. `asked` are its constraints."""
    check_type("model", model, Model)
    steps = check_count("steps", steps, at_most=MAX_STEPS)
    check_number("tolerance", tolerance, above=0, at_most=1)
    check_choice("optimize", optimize, get_args(Optimize))
    unit = 1 / model.spectrum.top_eigenvalue
    free, caps = free_columns(optimize), {}
    if not (lr_max is None or isinstance(lr_max, float | int | Real)):
        caps[capped_column(optimize)] = each = check_caps(lr_max, steps)
        lr_max = float(each.max())
    constraints = check_constraints(steps, free, caps, **asked)
    most = MAX_ROWS if optimize == "lr" else MAX_JOINT_CONSTRAINED_STEPS
    if constraints and steps > most:
        raise InputError(
            f"With `warmup`, `prefix`, `start`, `objective` or a cap for each step, `steps` must "
            f"be at most {most:,} when `optimize` is {optimize}."
        )
    cap = unit if lr_max is None else check_number("lr_max", lr_max, above=0)
    check_number("lr_max", cap, at_least=_LOWEST_CAP * unit)
    if "beta" in free and steps > MAX_MOMENTUM_STEPS:
        raise InputError(f"With momentum, `steps` must be at most {MAX_MOMENTUM_STEPS:,}.")
    if optimize == "lr,momentum":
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
    return Problem(model, steps, cap, optimize, samples, batch_max, smooth, tolerance, constraints)
