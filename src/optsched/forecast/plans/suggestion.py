"""Name the cheap runs that would most improve a plan.

A plan is a choice among rates, batches and weight decays. What is in doubt is how the plausible
choices compare. A run is worth the share of that doubt which its final loss would remove, and the
runs suggested are those worth most for their compute, each given the ones before it.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from optsched.cautions import Caution, warn
from optsched.errors import InputError, check_count
from optsched.files.results import PathLike
from optsched.forecast.form import ACCEPTED_RISK, Form
from optsched.forecast.numerics.posterior import Posterior, draws
from optsched.forecast.plans.prediction import read_planned
from optsched.forecast.plans.recommendation import check_plannable
from optsched.forecast.plans.space import Choice, Space, space_of
from optsched.forecast.results.suggestions import Suggestion, Suggestions
from optsched.forecast.runs.checks import SHARED_COLUMNS
from optsched.forecast.runs.run import Run
from optsched.forecast.runs.table import Frame
from optsched.schedules.schedule import Floats

MAX_CANDIDATES = 3000

_RATE_FACTORS = 2 ** np.linspace(-2.5, 2.5, 11)
# A run of our own devising costs at most this share of the planned one.
_DEAREST = 0.1
_DEVISED_BATCHES = 4
# A plausible plan is at most this many times as uncertain as the surest.
_PLAUSIBLE = 3


def suggest(
    fit: Form,
    parameters: float | None = None,
    tokens: float | None = None,
    *,
    batch: float | None = None,
    steps: int | None = None,
    candidates: PathLike | Frame | None = None,
    count: int = 5,
) -> Suggestions:
    """The runs that would most improve the plan for a size and a budget, for their compute.

    Args:
        fit: A fit of either kind.
        parameters: The planned model's size. It is needed if the table varied it.
        tokens: The planned budget.
        batch: The planned batch, if it is fixed.
        steps: The planned updates, if they are fixed.
        candidates: A table of the runs to choose among. By default they are cosine runs near the
            fitted sizes and lengths, each of at most a tenth of the planned run's compute.
        count: How many runs to name.

    Examples:
        ```python
        for run in suggest(read_fit("fit.json"), parameters=1e9, tokens=20e9).runs:
            print(run.settings, run.cost)
        ```
    """
    count = check_count("count", count, at_most=MAX_CANDIDATES)
    check_plannable(fit)
    if not fit.knows_rates:
        raise InputError(
            "The fitted table has no rates, so no run that is added to it could show the best one. "
            "Add a column peak_lr, with three rates at one size, and fit again."
        )
    space = space_of(fit, parameters, tokens, batch, steps)
    if candidates is None:
        return choose(space, _devised(space), count)
    table, runs, notes = read_planned(fit, candidates, {}, None, None)
    if len(runs) > MAX_CANDIDATES:
        raise InputError(f"{table.path} has {len(runs):,} runs; the limit is {MAX_CANDIDATES:,}.")
    return choose(space, runs, count, notes)


def choose(
    space: Space, candidates: Sequence[Run], count: int, notes: Sequence[Caution] = ()
) -> Suggestions:
    """The `count` of the `candidates` that do most for the choice in `space`.

    Any `notes` on them are given with the result's own warnings.
    """
    plans = _plausible_plans(space, best := space.best())
    posterior, split = space.fit.posterior([*plans, *candidates]), len(plans)
    odds, regret = _odds_of_being_best(posterior, split)
    # Only differences between plans matter, so each is taken relative to their weighted mean.
    contrasts = np.sqrt(odds)[:, None] * (np.eye(split) - odds)
    doubt = first = float(np.trace(contrasts @ posterior.covariance[:split, :split] @ contrasts.T))
    across = contrasts @ posterior.covariance[:split, split:]
    among, variances = posterior.covariance[split:, split:], posterior.deviation[split:] ** 2
    costs = np.array([run.settings.compute for run in candidates]) / plans[0].settings.compute
    # A run that diverges has no final loss to give.
    chances = 1 - np.array([space.fit.risk(run.settings) for run in candidates])
    absent = dict.fromkeys(set(SHARED_COLUMNS) - set(space.fit.columns))
    values = {x.name: space.fit.factor_values[x.name] for x in space.fit.factors}
    found, is_open = [], np.ones(len(candidates), dtype=bool)
    learnt = np.empty((0, len(candidates)))
    for _ in range(min(count, len(candidates))):
        gains = (across**2).sum(axis=0) / variances
        pick = int(np.argmax(np.where(is_open, chances * gains / costs, -1)))
        doubt, is_open[pick] = doubt - gains[pick], False
        run = candidates[pick]
        row = replace(run.row, **absent, factors=(*(values | dict(run.row.factors)).items(),))  # type: ignore[arg-type]
        if "batch" in absent and space.fit.knows_tokens:
            row = replace(row, tokens=round(run.settings.tokens), steps=None)
        found.append(Suggestion(row, run.settings, float(costs[pick]), float(doubt / first)))
        # Condition everything on that run: a step of Cholesky's factorisation.
        root = np.sqrt(variances[pick])
        news = (among[pick] - learnt[:, pick] @ learnt) / root
        across -= np.outer(across[:, pick] / root, news)
        variances = np.maximum(variances - news**2, posterior.noise_variance[split:])
        learnt = np.vstack([learnt, news])
    beyond = space.fit.beyond(space.parameters, space.tokens)
    said = [*notes, *space.fit.cautions(space.run(best))]
    return Suggestions(tuple(found), regret, beyond=beyond, warnings=warn(said))


def _plausible_plans(space: Space, best: Choice) -> list[Run]:
    """A grid around today's plan. It goes past the cap, as a new run may show that to be safe."""
    batches = space.batches
    if "batch" in space.fit.choices.assumed and "batch" in space.fit.columns and not space.is_fixed:
        batches = tuple(filter(space.allows, best.batch * 2.0 ** np.arange(-2, 3)))
    near = sorted(batches, key=lambda batch: abs(np.log(batch / best.batch)))[:9]
    decays = sorted(space.weight_decays, key=lambda decay: abs(decay - best.weight_decay))[:5]
    plans: list[Run] = []
    for batch, decay in itertools.product(near, decays):
        tuned = space.run(space.tuned(best, batch=batch, weight_decay=decay)[1])
        plans += map(tuned.scaled, _RATE_FACTORS)
    # Near divergence a forecast's error is no longer Gaussian, and its lower tail is not real.
    deviations = space.fit.posterior(plans).deviation
    return list(itertools.compress(plans, deviations < _PLAUSIBLE * deviations.min()))


def _odds_of_being_best(posterior: Posterior, count: int) -> tuple[Floats, float]:
    """For the first `count` runs of `posterior`; and the expected regret of the forecast's pick."""
    worlds = draws(posterior.mean[:count], posterior.covariance[:count, :count])
    wins = np.bincount(worlds.argmin(axis=1), minlength=count) + 1 / count
    regret = np.mean(worlds[:, np.argmin(posterior.mean[:count])] - worlds.min(axis=1))
    return wins / wins.sum(), float(regret)


def _devised(space: Space) -> list[Run]:
    """Runs around the best settings of each of a few cheap sizes and budgets."""
    fit, ranges = space.fit, space.fit.design.ranges
    sizes = sorted({run.parameters for run in fit.stable})
    if "parameters" in fit.columns:
        sizes = [*sizes[:: len(sizes) // 5 + 1], sizes[-1]]
        sizes += [size for size in (2 * sizes[-1], space.parameters) if size <= space.parameters]
    shortest = min(ranges["tokens"][0], space.tokens * _DEAREST)
    budgets = np.geomspace(shortest, max(space.tokens, shortest), 5)
    pairs = sorted(set(itertools.product(sizes, budgets)), key=lambda pair: pair[0] * pair[1])
    dearest = max(_DEAREST * space.parameters * space.tokens, pairs[0][0] * pairs[0][1])
    low, high = ranges["batch"]
    batches = space.batches[:: len(space.batches) // _DEVISED_BATCHES + 1]
    if len(space.batches) == 1 and "batch" in fit.columns and not space.is_fixed:
        batches = tuple({max(low // 2, 1), low, high, 2 * high})
    decays = space.weight_decays[:: len(space.weight_decays) // 3 + 1]
    runs = []
    for size, tokens in (pair for pair in pairs if pair[0] * pair[1] <= dearest * 1.001):
        smaller = replace(space, parameters=size, tokens=float(f"{tokens:.2g}"))
        for batch, decay in itertools.product(filter(smaller.allows, batches), decays):
            best = smaller.tuned(Choice(1.0, batch, decay))[1].peak_lr
            for factor in (0.25, 0.5, 1, 2):
                choice = Choice(float(f"{best * factor:.2g}"), batch, decay)
                runs.append(smaller.run(choice))
    runs = [run for run in runs if fit.risk(run.settings) <= 2 * ACCEPTED_RISK]
    if not runs:
        raise InputError("The planned run is too short for a cheaper one; give `candidates`.")
    return runs[:MAX_CANDIDATES]
