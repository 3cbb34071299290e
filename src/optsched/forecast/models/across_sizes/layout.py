"""The recursion as it is set up for one table."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from optsched.forecast.models.across_sizes.recursion import AT, Typical, past_edge
from optsched.forecast.models.across_sizes.residuals import Points
from optsched.forecast.runs.blocks import Settings, Value
from optsched.forecast.runs.design import INPUTS, inputs_of
from optsched.forecast.runs.factors import Factor
from optsched.forecast.runs.recipe import USUAL_STEPS, Recipe
from optsched.schedules.schedule import Floats

TRAITS = ("any", "rated", "strain", "small", "tiny", "short", "brief", "repeats")

# The same things happen to a larger model at a rate that is lower by this power of the size.
_RATE_BY_SIZE = 1 / 3
# The best rate falls by about this power of the size, and the priors' rate where none is stated.
_BEST_RATE_BY_SIZE, _UNSTATED_RATE = 0.4, 0.002


@dataclass(frozen=True)
class Layout:
    """The units of a table, and what its columns say.

    The parameters are an array. Its first row holds for all runs, and each further row is the
    effect of one of the factors' terms.

    Attributes:
        typical: The recursion's units.
        factors: The table's factors.
        unstated: Which of `INPUTS` the table says nothing of.
    """

    typical: Typical
    factors: tuple[Factor, ...] = ()
    unstated: tuple[str, ...] = ()

    def terms(self, runs: Sequence[Settings]) -> Floats:
        """How much each of `runs` takes of each row of the parameters."""
        each = [factor.terms(_values(runs, factor)) for factor in self.factors]
        return np.concatenate([np.ones((len(runs), 1)), *each], axis=1)

    def points(self, runs: Sequence[Settings], parameters: Floats) -> Points:
        """`runs` as the process sees them, under these `parameters`."""
        typical, vectors = self.typical, self.terms(runs) @ parameters
        inputs = dict(zip(INPUTS, inputs_of(runs).T, strict=True))
        size = inputs["parameters"] - math.log(typical.parameters)
        tokens = inputs["tokens"] - math.log(typical.batch * typical.steps)
        steps, epochs, decays = np.array([(r.steps, r.epochs, r.weight_decay) for r in runs]).T
        # An optimizer that wants a tenth of the rate wants ten times the weight decay.
        shift = vectors[:, AT["log_shift"]] - parameters[0, AT["log_shift"]]
        inputs["rate"] = inputs["rate"] + _RATE_BY_SIZE * inputs["parameters"] + shift
        inputs["weight_decay"] = np.log(decays * np.exp(-shift) + 0.03)
        inputs |= dict.fromkeys(self.unstated, np.zeros(len(runs)))
        places = [factor.places(_values(runs, factor)) for factor in self.factors]
        is_rated = np.full(len(runs), float("rate" not in self.unstated))
        past = vectors[:, AT["edge_sharpness"]] * past_edge(vectors, typical, runs)
        crowding = np.exp(size - tokens) * epochs / 10
        traits = {
            "any": np.ones(len(runs)),
            "rated": is_rated,
            "strain": is_rated * (1 + np.tanh(past / 2)) / 2,
            "small": np.exp(-size / 4),
            "tiny": np.exp(-size / 2),
            "short": np.exp(-tokens / 2),
            "brief": 1 / (0.3 + 125 * steps / typical.steps),
            "repeats": np.log1p((epochs - 1) / 20 * crowding**0.5) * crowding**0.25,
        }
        own = np.array([*inputs.values(), np.log(epochs)]).T
        return Points(np.concatenate([own, *places], axis=1), traits)


def typical_run(runs: Sequence[Settings], recipe: Recipe, unstated: Sequence[str]) -> Typical:
    """The units for `runs`, but for the loss.

    Language models are much alike from lab to lab, so theirs are those of one usual run, and only
    the rate is the table's own. Other tables are taken to be like that run at their middle.
    """
    size, batch, steps = np.exp(np.log([(r.parameters, r.batch, r.steps) for r in runs]).mean(0))
    if recipe.is_language_model:
        size, batch, steps = recipe.parameters, recipe.tokens / USUAL_STEPS, USUAL_STEPS
    rate = _UNSTATED_RATE if "rate" in unstated else math.exp(moved_rates(runs, size).mean())
    return Typical(float(size), float(batch), rate, float(steps), 1.0)


def moved_rates(runs: Sequence[Settings], parameters: float) -> Floats:
    """The log of the rate that would be to a size of `parameters` as each run's is to its own."""
    return np.log([r.level * (r.parameters / parameters) ** _BEST_RATE_BY_SIZE for r in runs])


def spread(terms: Floats, slopes: Floats, free: np.ndarray) -> Floats:
    """Slopes along each `free` entry of the parameters, from `slopes` along each run's own."""
    rows, columns = np.nonzero(free)
    return terms[:, rows] * slopes[:, columns]


def _values(runs: Sequence[Settings], factor: Factor) -> list[Value]:
    return [dict(run.factors).get(factor.name) for run in runs]
