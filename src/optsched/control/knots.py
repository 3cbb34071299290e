"""Smooth schedules: log η and log β, linear between knots that crowd toward both ends."""

import math
from dataclasses import dataclass

import numpy as np

from optsched.control import newton
from optsched.control.candidate import Candidate, Cause, Doubt, unfinished_unless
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
# nothing in the whole run, and a β forgets nothing.
_LEAST_RATE, _LEAST_BETA = 1e-6, 0.01
# Resampling can tip a schedule that was on the edge of stability. While its loss is this many
# times the first, its log rates are lowered by this step, at most this many times.
_BLOWN_UP, _RETREAT, _MOST_RETREATS = 10, 0.1, 20


@dataclass(frozen=True)
class Knots:
    """Knots over a run. The variables are log η at each, then log β at each.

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
        columns = [controls.lr] if controls.beta is None else [controls.lr, controls.beta]
        logs = [np.log(values + TRICKLE) for values in columns]
        return np.concatenate([np.interp(np.arange(self.count), at, each) for each in logs])

    def bounds(self, problem: Problem, momentum: bool) -> tuple[Floats, Floats]:
        """The least and greatest variables for `problem`, with or without `momentum`."""
        least_rate = _LEAST_RATE * min(problem.cap, problem.unit) / self.steps
        limits = [(least_rate, problem.cap), (_LEAST_BETA / self.steps, 1.0)][: 1 + momentum]
        low, high = np.log(limits).repeat(self.count, axis=0).T
        return low, high

    def controls(self, problem: Problem, x: Floats, like: Controls, at: Floats) -> Controls:
        """The schedule of `x` for `problem`, on the blocks of `like` at their positions `at`."""
        lr, *beta = (
            np.exp(np.interp(at, np.arange(self.count), row)) for row in x.reshape(-1, self.count)
        )
        return like._replace(lr=np.minimum(lr, problem.cap), beta=beta[0] if beta else None)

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
    at = knots.position(start.lengths)
    left = np.minimum(at.astype(int), knots.count - 2)
    right_share, bending = at - left, knots.bending(problem)

    def objective(x: Floats) -> tuple[float, Floats]:
        controls = knots.controls(problem, x, start, at)
        value, by_logs = _by_log_controls(dynamics, controls)
        if not math.isfinite(value):
            return value, x
        bend = (x.reshape(-1, knots.count) @ bending).ravel()
        gradient = [
            np.bincount(left, row * (1 - right_share), knots.count)
            + np.bincount(left + 1, row * right_share, knots.count)
            for row in by_logs
        ]
        return value + float(x @ bend), np.concatenate(gradient) + 2 * bend

    x = knots.sample(start)
    for _ in range(_MOST_RETREATS):
        if objective(x)[0] < math.log(_BLOWN_UP * dynamics.initial_loss):
            break
        x[: knots.count] -= _RETREAT
    bounds = knots.bounds(problem, momentum=start.beta is not None)
    minimum = newton.minimize(objective, x, *bounds, tolerance)
    controls = knots.controls(problem, minimum.x, start, at)
    doubts = Doubt(Cause.RESTRICTED), *unfinished_unless(minimum.converged)
    method = f"{knots.count} knots"
    return Candidate(controls, dynamics.log_loss(controls), method, minimum.iterations, doubts)


def _by_log_controls(dynamics: Dynamics, controls: Controls) -> tuple[float, list[Floats]]:
    """The log loss, and its derivatives by each row's log η and, with momentum, log β."""
    if controls.beta is None:
        sgd = dynamics.sgd_derivatives(controls)
        return sgd.log_loss, [sgd.by_lr * controls.lr]
    slopes = dynamics.momentum_derivatives(controls)
    return slopes.log_loss, [slopes.by_lr * controls.lr, slopes.by_beta * controls.beta]
