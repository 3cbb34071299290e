"""Smooth schedules: the log of each control, linear between knots that crowd toward both ends."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from optsched.control import newton
from optsched.control.candidate import Candidate, Cause, Doubt, unfinished_unless
from optsched.control.constraints import RATES, Columns
from optsched.control.problem import Problem
from optsched.model.dynamics import Controls, Dynamics
from optsched.model.precision import TRICKLE
from optsched.schedules.grid import midpoints
from optsched.schedules.schedule import Counts, Floats

# A search on knots stops here. Their spacing costs more than this anyway.
KNOT_DESCENT = 1e-6
# Knots are evenly spaced in log((t + offset)/(T − t + offset)) + middle·t/T.
_LEAST_OFFSET, _MIDDLE = 3.0, 8.0
# In a long run the very first and last steps matter too little to deserve knots. So the offset
# grows to T over this at the start, and to the root of that at the end, where the rate anneals.
_OFFSET_DIVISOR = 2000
# Within this share of either end, little of the loss is decided, so blocks are this much wider.
_OUTER_SHARE, _OUTER_WIDENING = 0.005, 3
# Short runs are cheap, so they get as many knots as a run with this span.
_LEAST_SPAN = 26.0
# Charges on the log loss for the integrated square of a log control's curvature. The light one
# only picks the smoothest of equal optima. The firm one holds back the cycles of blow-up and
# reset that momentum prefers when its rate may pass 1/λ₁; their gain grows with the run.
_LIGHT_CHARGE, _FIRM_CHARGE, _FIRM_FROM_STEPS = 2e-7, 1e-4, 4000
# A log needs a lower bound. At these values over T, a rate (in units of the cap or 1/λ₁) does
# nothing in the whole run, a β forgets nothing, and a weight counts for nothing.
_LEAST = {"lr": 1e-6, "direct_lr": 1e-6, "beta": 0.01, "average_weight": 1e-6}
# Resampling can tip a schedule that was on the edge of stability. While its loss is this many
# times the first, its log rates are lowered by this step, at most this many times.
_BLOWN_UP, _RETREAT, _MOST_RETREATS = 10, 0.1, 20


@dataclass(frozen=True)
class Knots:
    """Knots over a run. The variables are the first control's log at each, then the next's.

    Attributes:
        steps: T.
        count: The number of knots.
    """

    steps: int
    count: int

    @classmethod
    def spaced(cls, steps: int, spacing: float) -> "Knots":
        """Knots over `steps`, about `spacing` apart on the scale above."""
        span = max(_span(steps), _LEAST_SPAN)
        return cls(steps, max(2, min(math.ceil(span / spacing), (steps + 1) // 2)))

    def position(self, lengths: Counts) -> Floats:
        """Where the middle of each block of these `lengths` falls, from 0 to count − 1."""
        last = max(self.steps - 1, 1)
        return _place(midpoints(lengths), last) / _span(last) * (self.count - 1)

    def sample(self, controls: Controls) -> Floats:
        """The variables that follow `controls`."""
        at = self.position(controls.lengths)
        logs = [np.log(values + TRICKLE) for values in controls.columns.values()]
        return np.concatenate([np.interp(np.arange(self.count), at, each) for each in logs])

    def bounds(self, problem: Problem, names: Collection[str]) -> tuple[Floats, Floats]:
        """The least and greatest variables for `problem`, of the controls with these `names`."""
        units = {name: min(problem.cap, problem.unit) if name in RATES else 1 for name in names}
        limits = [(_LEAST[n] * units[n] / self.steps, problem.highest(n)) for n in names]
        low, high = np.log(limits).repeat(self.count, axis=0).T
        return low, high

    def basis(self, lengths: Counts) -> Floats:
        """The share of each knot in each block of these `lengths`."""
        return np.maximum(1 - np.abs(self.position(lengths) - np.arange(self.count)[:, None]), 0)

    def columns(
        self, problem: Problem, x: Floats, names: Collection[str], basis: Floats
    ) -> Columns:
        """The controls of `x` for `problem`, with these `names`, on the blocks of a `basis`."""
        values = np.exp(x.reshape(-1, self.count) @ basis)
        np.minimum(values, [[problem.highest(name)] for name in names], out=values)
        return dict(zip(names, values, strict=True))

    def bending(self, problem: Problem) -> Floats:
        """The matrix R of the roughness charge xᵀRx for `problem`."""
        charge = _LIGHT_CHARGE
        if problem.smooth and problem.optimize == "lr,momentum" and problem.cap > problem.unit:
            charge += _FIRM_CHARGE * min(1, self.steps / _FIRM_FROM_STEPS)
        second = np.diff(np.eye(self.count), 2, axis=0)
        return charge * ((self.count - 1) / _span(self.steps)) ** 3 * second.T @ second


def even_blocks(steps: int, width: float) -> Counts:
    """Powers of two that sum to `steps`, each at most `width` wide on the scale of the knots."""
    (early, late), lengths, done = _offsets(steps), [], 0
    while done < steps:
        slope = 1 / (done + early) + 1 / (steps - done + late) + _MIDDLE / steps
        outer = min(done, steps - done) < _OUTER_SHARE * steps
        limit = min(int(width * (_OUTER_WIDENING if outer else 1) / slope), steps - done)
        lengths.append(1 << max(limit.bit_length() - 1, 0))
        done += lengths[-1]
    return np.array(lengths, dtype=np.int64)


def _offsets(steps: int) -> tuple[float, float]:
    early = max(steps / _OFFSET_DIVISOR, _LEAST_OFFSET)
    return early, max(math.sqrt(early), _LEAST_OFFSET)


def _place(t: Floats, steps: int) -> Floats:
    """Step t on the scale of the knots, from 0 to `_span`."""
    early, late = _offsets(steps)
    return np.log1p(t / early) - np.log1p(-t / (steps + late)) + _MIDDLE * t / steps


def _span(steps: int) -> float:
    return float(_place(np.array(steps), steps))


def improve_knots(
    problem: Problem, dynamics: Dynamics, knots: Knots, start: Controls, tolerance: float
) -> Candidate:
    """The best smooth schedule near a start.

    Args:
        problem: What is being solved.
        dynamics: The recursions to solve it on.
        knots: Where the schedule may bend.
        start: The start, whose blocks and batches are kept.
        tolerance: That of `newton.minimize`.
    """
    names, constraints = list(start.columns), problem.constraints
    basis, bending = knots.basis(start.lengths), knots.bending(problem)

    def schedule(free: Columns) -> Controls:
        return start.replacing(constraints.impose(free) if constraints else free)

    def objective(x: Floats) -> tuple[float, Floats]:
        free = knots.columns(problem, x, names, basis)
        value, by = dynamics.derivatives(schedule(free))
        if not math.isfinite(value):
            return value, x
        by = constraints.pull_back(free, by) if constraints else by
        bend = (x.reshape(-1, knots.count) @ bending).ravel()
        gradient = np.array([by[name] * free[name] for name in names]) @ basis.T
        return value + float(x @ bend), gradient.ravel() + 2 * bend

    x, bounds = knots.sample(start), knots.bounds(problem, names)
    weight = 1.0 if dynamics.objective is None else dynamics.objective.weights.sum()
    for _ in range(_MOST_RETREATS):
        if objective(x)[0] < math.log(_BLOWN_UP * weight * dynamics.initial_loss):
            break
        x -= _RETREAT * np.repeat([name in RATES for name in names], knots.count)
    minimum = newton.minimize(objective, x, *bounds, tolerance, hasty="direct_lr" in names)
    controls = schedule(knots.columns(problem, minimum.x, names, basis))
    doubts = Doubt(Cause.RESTRICTED), *unfinished_unless(minimum.converged)
    method = f"{knots.count} knots"
    return Candidate(controls, dynamics.log_loss(controls), method, minimum.iterations, doubts)
