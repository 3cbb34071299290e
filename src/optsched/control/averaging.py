"""Rates and the weights of an average together, with a control for each step or block."""

import math
from dataclasses import replace

import numpy as np

from optsched.control.candidate import Candidate, Cause, Doubt, best
from optsched.control.problem import Problem
from optsched.control.rates import improve_rates, solve_rates
from optsched.control.refinement import refine_by_halving, refine_spectrum
from optsched.control.stability import stable_rate
from optsched.control.starts import rate_guesses, regrid
from optsched.control.tolerances import NOTABLE_GAP
from optsched.model.dynamics import Controls, Dynamics
from optsched.model.sgd_kernels import final_only
from optsched.schedules.grid import in_powers_of_two, midpoints
from optsched.schedules.schedule import Counts

# Neighbouring weights do nearly the same, so a search on each of many steps would crawl.
_STEPWISE_UP_TO = 1000
# The first blocks span this share of the remaining steps.
_BLOCK_RATIO = 0.25
# A start stays at this share of the stable rate. The rates and the averaged shares of the run
# that are scanned for it are this factor apart.
_PLATEAU_SHARE, _SCAN_FACTOR = 0.8, 3.0
# The last iterate's optimum is only needed as a rival, so its search stops at this tolerance.
_RIVAL_GAP = 1.0


def solve_average(problem: Problem) -> Candidate:
    """The best rates and weights for `problem`, which are never worse than the last iterate."""
    dynamics, lengths = problem.dynamics(0), problem.grid(_BLOCK_RATIO, _STEPWISE_UP_TO)
    rough = replace(problem, tolerance=_RIVAL_GAP)
    found = improve_rates(problem, dynamics, _guess(problem, dynamics, lengths))
    sgd = improve_rates(rough, dynamics, rate_guesses(problem, dynamics)[0])
    if sgd.log_loss < found.log_loss + NOTABLE_GAP:  # With little noise, averaging does little.
        last = regrid(sgd.controls, lengths)._replace(average_weight=final_only(len(lengths)))
        found = best(found, improve_rates(problem, dynamics, last))
        # With none, the loss can fall so fast that any weight on an earlier step is too much.
        plain = last_iterate(solve_rates(problem))
        if plain.log_loss < found.log_loss - NOTABLE_GAP or found.has(Cause.UNFINISHED):
            return plain.after(found).doubting(Doubt(Cause.RESTRICTED))
    found, dynamics = refine_spectrum(problem, dynamics, found, improve_rates)
    return refine_by_halving(problem, dynamics, found, improve_rates)


def last_iterate(sgd: Candidate) -> Candidate:
    """The run of `sgd`, as an average that has all its weight on the last step."""
    controls, _ = sgd.controls.cut_at(np.array([sgd.controls.lengths.sum() - 1]))
    controls, _ = controls.cut_at(in_powers_of_two(controls.lengths).cumsum())
    return replace(sgd, controls=controls._replace(average_weight=final_only(len(controls.lr))))


def _guess(problem: Problem, dynamics: Dynamics, lengths: Counts) -> Controls:
    """The best of some constant rates, with weights that rise from 0 over the end of the run."""
    steps = problem.steps
    remaining = steps - 1 - midpoints(lengths)

    def guess(rate: float, share: float) -> Controls:
        weights = np.sqrt(np.maximum(1 - remaining / (share * steps), 0))
        return problem.controls(np.full(len(lengths), rate), lengths)._replace(
            average_weight=weights / (weights @ lengths)
        )

    factors = _SCAN_FACTOR ** -np.arange(math.ceil(math.log(steps, _SCAN_FACTOR)) + 1)
    highest = min(
        problem.cap, _PLATEAU_SHARE * stable_rate(dynamics.modes, 1 / problem.model.batch)
    )
    rate = min(highest * factors, key=lambda rate: dynamics.loss(guess(rate, 1 / 2)))
    return min((guess(rate, share) for share in factors), key=dynamics.loss)
