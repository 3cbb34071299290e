"""First guesses, from the paper's conservation law on the actual spectrum.

Call the sum of the rates so far the progress s, and its final value χ₀. A step adds noise in
proportion to η² L(s), of which the share A(χ₀ − s) lasts to the end. By Noether's theorem

    η² L(s) A(χ₀ − s) is constant wherever η is below the cap.

The paper takes L for σ². Keeping the bias in L adds a warm-up, which with little noise can take
a large part of the run. The law leaves one number, χ₀, to scan. Scanning it also finds the
separate minima that a sparse spectrum has.
"""

import math
from dataclasses import dataclass

import numpy as np

from optsched.control.problem import Problem
from optsched.control.stability import stable_rate
from optsched.files.jit import kernel
from optsched.model.dynamics import Controls, Dynamics
from optsched.model.precision import TRICKLE
from optsched.model.sgd_kernels import final_only
from optsched.schedules.grid import midpoints
from optsched.schedules.schedule import Counts, Floats

# A guess stays at this share of the stable rate, to leave the descent room on both sides.
_PLATEAU_SHARE = 0.8
# The scan is over the log odds of χ₀ against the most that the plateau allows. It is coarse
# everywhere, then fine around the best point.
_COARSE_STEP, _FINE_STEP = 2.0, 0.5
# It goes this far past the range in which the paper's optima lie.
_SCAN_MARGIN = 3.0
# A second minimum is followed up if its guess is within this much of the best one's log loss.
_RIVAL_MARGIN = 0.02
# Blocks are evenly spaced in the log odds of s/χ₀, so they are short wherever the rate changes.
_SCAN_SPACING, _GUESS_SPACING = 0.5, 0.2
# Over less progress than this, in units of 1/λ₁, neither L nor A changes.
_LEAST_PROGRESS = 0.02
# L and A are tabulated at this many points for each factor of e.
_TABLE_DENSITY = 6
# Keeps exp(−2λs) from underflow.
_LARGEST_DECAY = 200


@dataclass(frozen=True)
class _Law:
    """Tables of log L and log A against the log of the progress, for one problem."""

    problem: Problem
    plateau: float
    log_progress: Floats
    log_loss: Floats
    log_lasting: Floats

    @classmethod
    def tabulate(cls, problem: Problem, dynamics: Dynamics) -> "_Law":
        modes = dynamics.modes
        stable = stable_rate(modes, problem.steps / problem.samples)
        plateau = float(min(problem.cap, _PLATEAU_SHARE * stable))
        most = math.log(plateau * problem.steps)
        least = min(math.log(_LEAST_PROGRESS * problem.unit), most) - 1
        log_progress = np.linspace(least, most, math.ceil(_TABLE_DENSITY * (most - least)))
        exponent = 2 * np.outer(np.exp(log_progress), modes.eigenvalue)
        decay = np.exp(-np.minimum(exponent, _LARGEST_DECAY))
        loss, lasting = decay @ modes.start + dynamics.floor, decay @ modes.gain
        return cls(problem, plateau, log_progress, np.log(loss), np.log(lasting))

    def schedule(self, log_odds: float, spacing: float) -> Controls:
        """The law's schedule whose χ₀ has these odds, on blocks of its own."""
        total = self.plateau * self.problem.steps / (1 + math.exp(-log_odds))
        span = max(math.log(total / (_LEAST_PROGRESS * self.problem.unit)), 1.0)
        tables = self.log_progress, self.log_loss, self.log_lasting
        progress, noise = _noise_by_progress(total, span, 2 * math.ceil(span / spacing), *tables)
        time = _conserving_time(progress, noise, self.problem.steps, self.plateau)
        return self.problem.controls(*_whole_blocks(progress, time, self.plateau))


@kernel
def _noise_by_progress(
    total: float,
    span: float,
    blocks: int,
    log_progress: Floats,
    log_loss: Floats,
    log_lasting: Floats,
) -> tuple[Floats, Floats]:
    """The edges of blocks in s, with log odds from −`span` to `span`, and √(L A) in each."""
    progress, noise = np.zeros(blocks + 1), np.empty(blocks)
    for block in range(blocks):
        progress[block + 1] = total / (1 + np.exp(span * (1 - 2 * (block + 1) / blocks)))
        odds = np.exp(span * (2 * (block + 0.5) / blocks - 1))
        loss = _look_up(log_progress, log_loss, np.log(total * odds / (1 + odds)))
        lasting = _look_up(log_progress, log_lasting, np.log(total / (1 + odds)))
        noise[block] = np.exp((loss + lasting) / 2)
    progress[blocks] = total
    return progress, noise


@kernel
def _look_up(even_grid: Floats, values: Floats, at: float) -> float:
    place = max(at - even_grid[0], 0.0) / (even_grid[1] - even_grid[0])
    left = min(int(place), len(values) - 2)
    return values[left] + (place - left) * (values[left + 1] - values[left])


@kernel
def _conserving_time(progress: Floats, noise: Floats, steps: int, plateau: float) -> Floats:
    """The step at each edge if 1/η = max(1/plateau, κ·noise), with the κ that fills `steps`.

    The whole time is convex and piecewise linear in κ, so Newton's method from above ends on it.
    """
    kappa, time = np.inf, np.zeros(len(progress))
    for _ in range(len(noise)):
        spare, weight = float(steps), 0.0
        for block in range(len(noise)):
            gained = progress[block + 1] - progress[block]
            if kappa * noise[block] * plateau > 1:
                weight += gained * noise[block]
            else:
                spare -= gained / plateau
        if not spare / weight < kappa:
            break
        kappa = spare / weight
    for block in range(len(noise)):
        gained = progress[block + 1] - progress[block]
        time[block + 1] = time[block] + gained * max(1 / plateau, kappa * noise[block])
    time[-1] = steps
    return time


@kernel
def _whole_blocks(progress: Floats, time: Floats, plateau: float) -> tuple[Floats, Counts]:
    """Rates and lengths of blocks that end on whole steps, and keep to the same progress."""
    lr, lengths = np.empty(len(time)), np.empty(len(time), np.int64)
    count, done, reached, piece = 0, 0, 0.0, 0
    for edge in range(1, len(time)):
        end = int(time[edge] + 0.5)
        if end > done:
            while time[piece + 1] < end:
                piece += 1
            share = (end - time[piece]) / (time[piece + 1] - time[piece])
            then = progress[piece] + share * (progress[piece + 1] - progress[piece])
            lr[count], lengths[count] = min((then - reached) / (end - done), plateau), end - done
            count, done, reached = count + 1, end, then
    return lr[:count], lengths[:count]


def rate_guesses(problem: Problem, dynamics: Dynamics) -> list[Controls]:
    """The best guess for `problem` on `dynamics`, and a rival from another basin if there is one.

    Each comes on blocks of its own.
    """
    law, log_steps = _Law.tabulate(problem, dynamics), math.log(problem.steps)

    def score(log_odds: float) -> float:
        return dynamics.log_loss(law.schedule(log_odds, _SCAN_SPACING))

    coarse = np.arange(-log_steps - _SCAN_MARGIN, log_steps / 2 + 2 * _SCAN_MARGIN, _COARSE_STEP)
    scores = {point: score(point) for point in coarse.tolist()}
    centre = min(scores, key=scores.__getitem__)
    for offset in np.arange(_FINE_STEP, _COARSE_STEP, _FINE_STEP).tolist():
        scores |= {point: score(point) for point in (centre - offset, centre + offset)}
    if min(scores.values()) == math.inf:
        return [problem.controls(np.zeros(1), np.array([problem.steps]))]
    return [law.schedule(point, _GUESS_SPACING) for point in _dips(scores)[:2]]


def _dips(scores: dict[float, float]) -> list[float]:
    """The local minima that are near the lowest, best first, each placed by a parabola."""
    points = [(-math.inf, math.inf), *sorted(scores.items()), (math.inf, math.inf)]
    lowest, dips = min(scores.values()), []
    for (x0, y0), (x1, y1), (x2, y2) in zip(points, points[1:], points[2:], strict=False):
        if y0 > y1 <= y2 and y1 <= lowest + _RIVAL_MARGIN:
            place = x1
            if math.isfinite(y0 + y2):
                fall, rise = (y0 - y1) / (x1 - x0), (y2 - y1) / (x2 - x1)
                place = (x0 + x1) / 2 + fall / (fall + rise) * (x2 - x0) / 2
            dips.append((y1, place))
    return [place for _, place in sorted(dips)]


def given_start(problem: Problem) -> Controls | None:
    """The start that the user gave for `problem`, with any free column that it lacks idle."""
    if not (problem.constraints and problem.constraints.start):
        return None
    given, steps = dict(problem.constraints.start), problem.steps
    even = problem.controls(given["lr"], problem.single_steps())
    idle = {
        "beta": np.ones(steps),
        "direct_lr": np.zeros(steps),
        "average_weight": final_only(steps),
    }
    if "batch" in given:
        given["inverse_batch"] = 1 / given.pop("batch")
    return even.replacing({name: idle[name] for name in problem.free if name in idle} | given)


def regrid(controls: Controls, lengths: Counts) -> Controls:
    """The schedule of `controls` on blocks of these `lengths`, interpolated in its logarithm."""
    steps = lengths.sum()
    old, new = (-np.log(steps - midpoints(each)) for each in (controls.lengths, lengths))

    def resample(values: Floats) -> Floats:
        if (values == values[0]).all():
            return np.full(len(lengths), values[0])
        return np.minimum(np.exp(np.interp(new, old, np.log(values + TRICKLE))), values.max())

    columns = {**controls.columns, "inverse_batch": controls.inverse_batch}
    return controls.replacing({n: resample(v) for n, v in columns.items()} | {"lengths": lengths})
