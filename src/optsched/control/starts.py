"""First guesses, from the paper's conservation law on the actual spectrum.

The law leaves one number to scan, and scanning it also finds the separate minima that a sparse
spectrum has.
"""

import math

import numpy as np

from optsched.asymptotics.continuum import conserving_rates, noise_weight
from optsched.control.problem import Problem
from optsched.control.stability import stable_rate
from optsched.model.dynamics import Controls, Dynamics
from optsched.schedules.grid import midpoints
from optsched.schedules.schedule import Counts, Floats

_SCAN_POINTS = 14
# A second minimum is followed up if its guess is within this much of the best one's log loss.
_RIVAL_MARGIN = 0.02


def rate_guesses(problem: Problem, dynamics: Dynamics, lengths: Counts) -> list[Controls]:
    """The best guess, and a rival from another basin if there is one."""
    stable = stable_rate(dynamics.modes, problem.steps / problem.samples)
    plateau = min(problem.cap, 0.8 * stable)
    chi, root = noise_weight(dynamics.modes, plateau * problem.steps)
    remaining = problem.steps - midpoints(lengths)
    base = problem.controls(remaining, lengths)

    def guess(log_final_rate: float) -> Controls:
        final = math.exp(log_final_rate)
        return base._replace(lr=conserving_rates(chi, root, final, plateau, remaining))

    scan = math.log(plateau) - np.linspace(0, math.log(problem.steps) + 3, _SCAN_POINTS)
    values = np.log([dynamics.loss(guess(point)) + 1e-300 for point in scan])
    padded = np.concatenate([[np.inf], values, [np.inf]])
    dips = np.flatnonzero((values < padded[:-2]) & (values <= padded[2:]))
    guesses = []
    for dip in sorted(dips, key=lambda index: values[index])[:2]:
        if values[dip] <= values.min() + _RIVAL_MARGIN:
            left, middle, right = padded[dip : dip + 3]
            inside = math.isfinite(left + right)
            shift = (left - right) / (left - 2 * middle + right) / 2 if inside else 0.0
            guesses.append(guess(scan[dip] + shift * (scan[1] - scan[0])))
    return guesses or [base._replace(lr=np.zeros(len(lengths)))]


def regrid(controls: Controls, lengths: Counts) -> Controls:
    """The same schedule on other blocks."""
    steps = lengths.sum()
    old, new = (-np.log(steps - midpoints(each)) for each in (controls.lengths, lengths))

    def resample(values: Floats) -> Floats:
        return np.minimum(np.exp(np.interp(new, old, np.log(values + 1e-300))), values.max())

    beta = None if controls.beta is None else resample(controls.beta)
    return Controls(resample(controls.lr), resample(controls.inverse_batch), lengths, beta)
