"""Smooth schedules: log η and log β, linear between knots that crowd toward both ends."""

import math
from dataclasses import dataclass

import numpy as np

from optsched.control import newton
from optsched.control.problem import Problem
from optsched.control.solution import Candidate
from optsched.model.dynamics import Controls, Dynamics
from optsched.schedules.grid import midpoints
from optsched.schedules.schedule import Counts, Floats

# Knots are evenly spaced in log((t + offset)/(T − t + offset)) + middle·t/T.
_OFFSET, _MIDDLE = 3.0, 8.0
# Short runs are cheap, so they get as many knots as a run with this span.
_LEAST_SPAN = 26.0
# Charges on the log loss for the integrated square of a log control's curvature. The light one
# only picks the smoothest of equal optima. The firm one holds back the cycles of blow-up and
# reset that momentum prefers when its rate may pass 1/λ₁; their gain grows with the run.
_LIGHT_CHARGE, _FIRM_CHARGE, _FIRM_FROM_STEPS = 2e-7, 1e-4, 4000


@dataclass(frozen=True)
class Knots:
    """`count` knots over `steps`. The variables are log η at each, then log β at each."""

    steps: int
    count: int

    @classmethod
    def spaced(cls, steps: int, spacing: float) -> "Knots":
        span = max(_span(steps), _LEAST_SPAN)
        return cls(steps, max(2, min(math.ceil(span / spacing), (steps + 1) // 2)))

    def position(self, lengths: Counts) -> Floats:
        """Where the middle of each block falls, from 0 to count − 1."""
        last = max(self.steps - 1, 1)
        t = midpoints(lengths)
        place = np.log((t + _OFFSET) / (last - t + _OFFSET)) + _MIDDLE * (t / last - 0.5)
        return np.maximum(place / _span(last) + 0.5, 0) * (self.count - 1)

    def sample(self, controls: Controls) -> Floats:
        """The variables that follow `controls`."""
        at = self.position(controls.lengths)
        columns = [controls.lr] if controls.beta is None else [controls.lr, controls.beta]
        logs = [np.log(np.maximum(values, 1e-12 * values.max() + 1e-300)) for values in columns]
        return np.concatenate([np.interp(np.arange(self.count), at, each) for each in logs])

    def bounds(self, problem: Problem, momentum: bool) -> tuple[Floats, Floats]:
        least_rate = 1e-6 * min(problem.cap, problem.unit) / self.steps
        limits = [(least_rate, problem.cap), (0.01 / self.steps, 1.0)][: 1 + momentum]
        low, high = np.log(limits).repeat(self.count, axis=0).T
        return low, high

    def controls(self, problem: Problem, x: Floats, like: Controls, at: Floats) -> Controls:
        """The schedule of `x` on the blocks of `like`, which lie at the positions `at`."""
        lr, *beta = (
            np.exp(np.interp(at, np.arange(self.count), row)) for row in x.reshape(-1, self.count)
        )
        return like._replace(lr=np.minimum(lr, problem.cap), beta=beta[0] if beta else None)

    def bending(self, problem: Problem) -> Floats:
        """The matrix R of the roughness charge xᵀRx."""
        charge = _LIGHT_CHARGE
        if problem.smooth and problem.optimize == "lr,momentum" and problem.cap > problem.unit:
            charge += _FIRM_CHARGE * min(1, self.steps / _FIRM_FROM_STEPS)
        second = np.diff(np.eye(self.count), 2, axis=0)
        return charge * ((self.count - 1) / _span(self.steps)) ** 3 * second.T @ second


def _span(steps: int) -> float:
    return 2 * math.log(1 + steps / _OFFSET) + _MIDDLE


def improve_knots(
    problem: Problem, dynamics: Dynamics, knots: Knots, start: Controls, tolerance: float
) -> Candidate:
    """The best smooth schedule near `start`, on its blocks and at its batches."""
    at = knots.position(start.lengths)
    left = np.minimum(at.astype(int), knots.count - 2)
    right_share, bending = at - left, knots.bending(problem)

    def objective(x: Floats) -> tuple[float, Floats]:
        controls = knots.controls(problem, x, start, at)
        value, rows = dynamics.log_derivatives(controls)
        if not math.isfinite(value):
            return value, x
        by_log = [rows[0] * controls.lr]
        if controls.beta is not None:
            by_log.append(rows[1] * controls.beta)
        bend = (x.reshape(-1, knots.count) @ bending).ravel()
        gradient = [
            np.bincount(left, row * (1 - right_share), knots.count)
            + np.bincount(left + 1, row * right_share, knots.count)
            for row in by_log
        ]
        return value + float(x @ bend), np.concatenate(gradient) + 2 * bend

    x = knots.sample(start)
    for _ in range(20):  # Resampling can tip a schedule that was on the edge of stability.
        if objective(x)[0] < math.log(10 * (dynamics.modes.start.sum() + dynamics.floor)):
            break
        x[: knots.count] -= 0.1
    bounds = knots.bounds(problem, momentum=start.beta is not None)
    x, _, converged, iterations = newton.minimize(objective, x, *bounds, tolerance)
    controls = knots.controls(problem, x, start, at)
    value = dynamics.log_derivatives(controls)[0]
    return Candidate(controls, value, converged, iterations, f"{knots.count} knots")
