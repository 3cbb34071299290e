"""Name the cheap runs that would most improve a plan.

A plan is a choice among rates, batches and weight decays. What is in doubt is how the plausible
choices compare. A run is worth the share of that doubt which its final loss would remove, and the
runs suggested are those worth most for their compute, each given the ones before it.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from optsched.errors import InputError, check_count
from optsched.files.results import PathLike
from optsched.forecast.planning.checks import SHARED_COLUMNS
from optsched.forecast.planning.course import Course, Settings
from optsched.forecast.planning.prediction import read_planned
from optsched.forecast.planning.result import Belief, TableFit
from optsched.forecast.planning.runs import Run, planned_run
from optsched.forecast.planning.space import Choice, Space, space_of
from optsched.forecast.planning.stability import ACCEPTED_RISK
from optsched.forecast.planning.table import Row
from optsched.logs import LogOptions
from optsched.schedules.schedule import Floats

MAX_CANDIDATES = 3000

_SAMPLES = 4000
_RATE_FACTORS = 2 ** np.linspace(-2.5, 2.5, 11)
# A run of our own devising costs at most this share of the planned one.
_DEAREST = 0.1
_DEVISED_BATCHES = 4


@dataclass(frozen=True)
class Suggestion:
    """A run to add to the table.

    Attributes:
        row: The run as a table states it. Its line is 0 unless it came from a file of candidates.
        settings: Its size, batch, length and schedule.
        cost: Its compute, over that of the planned run.
        doubt_left: The share of today's variance, in how the plausible plans compare, that would
            remain after this run and those before it.
    """

    row: Row
    settings: Settings
    cost: float
    doubt_left: float


@dataclass(frozen=True)
class Suggestions:
    """What `suggest` found.

    Attributes:
        runs: The runs, with the best value first.
        regret: How far above the best choice today's plan is expected to end, as a share of its
            loss.
    """

    runs: tuple[Suggestion, ...]
    regret: float


def suggest(
    fit: TableFit,
    parameters: float | None = None,
    tokens: float | None = None,
    *,
    batch: float | None = None,
    steps: int | None = None,
    candidates: PathLike | None = None,
    count: int = 5,
) -> Suggestions:
    """The runs that would most improve the plan for a size and a budget, for their compute.

    Args:
        fit: What `fit_runs` returned.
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
    space = space_of(fit, parameters, tokens, batch, steps)
    if candidates is None:
        return choose(space, _devised(space), count)
    runs = read_planned(fit, candidates, {}, None, None)[1]
    if len(runs) > MAX_CANDIDATES:
        raise InputError(f"{candidates} has {len(runs):,} runs; the limit is {MAX_CANDIDATES:,}.")
    return choose(space, runs, count)


def choose(space: Space, candidates: Sequence[Run], count: int) -> Suggestions:
    """The `count` of the `candidates` that do most for the choice in `space`."""
    plans = _plausible_plans(space)
    belief, split = space.fit.belief([*plans, *(run.course for run in candidates)]), len(plans)
    odds, regret = _odds_of_being_best(belief, split)
    # Only differences between plans matter, so each is taken relative to their weighted mean.
    contrasts = np.sqrt(odds)[:, None] * (np.eye(split) - odds)
    doubt = first = float(np.trace(contrasts @ belief.covariance[:split, :split] @ contrasts.T))
    across = contrasts @ belief.covariance[:split, split:]
    among, variances = belief.covariance[split:, split:], belief.deviation[split:] ** 2
    costs = np.array([run.settings.compute for run in candidates]) / plans[0].settings.compute
    # A run that diverges has no final loss to give.
    chances = 1 - np.array([_risk(space.fit, run) for run in candidates])
    absent = dict.fromkeys(set(SHARED_COLUMNS) - set(space.fit.columns))
    found, is_open = [], np.ones(len(candidates), dtype=bool)
    learnt = np.empty((0, len(candidates)))
    for _ in range(min(count, len(candidates))):
        gains = (across**2).sum(axis=0) / variances
        pick = int(np.argmax(np.where(is_open, chances * gains / costs, -1)))
        doubt, is_open[pick] = doubt - gains[pick], False
        run = candidates[pick]
        row = replace(run.row, **absent)  # type: ignore[arg-type]
        found.append(Suggestion(row, run.settings, float(costs[pick]), float(doubt / first)))
        # Condition everything on that run: a step of Cholesky's factorisation.
        root = np.sqrt(variances[pick])
        news = (among[pick] - learnt[:, pick] @ learnt) / root
        across -= np.outer(across[:, pick] / root, news)
        variances = np.maximum(variances - news**2, belief.luck[split:])
        learnt = np.vstack([learnt, news])
    return Suggestions(tuple(found), regret)


def _risk(fit: TableFit, run: Run) -> float:
    return fit.stability.risk(fit.margin(run.settings)) or 0.0


def _plausible_plans(space: Space) -> list[Course]:
    """A grid around today's plan. It goes past the cap, as a new run may show that to be safe."""
    best = space.best()
    batches = space.batches
    if "batch" in space.design.assumed and "batch" in space.fit.columns and not space.is_fixed:
        batches = tuple(filter(space.allows, best.batch * 2.0 ** np.arange(-2, 3)))
    near = sorted(batches, key=lambda batch: abs(np.log(batch / best.batch)))[:9]
    decays = sorted(space.weight_decays, key=lambda decay: abs(decay - best.weight_decay))[:5]
    plans = []
    for batch, decay in itertools.product(near, decays):
        rates = space.best_rate(batch, decay).peak_lr * _RATE_FACTORS
        plans += space.courses(rates.tolist(), batch, decay)
    return plans


def _odds_of_being_best(belief: Belief, count: int) -> tuple[Floats, float]:
    """For the first `count` runs of `belief`; and the expected regret of the forecast's pick."""
    values, axes = np.linalg.eigh(belief.covariance[:count, :count])
    noise = np.random.default_rng(0).standard_normal((_SAMPLES, count))
    worlds = belief.mean[:count] + noise @ (axes * np.sqrt(values.clip(min=0))).T
    wins = np.bincount(worlds.argmin(axis=1), minlength=count) + 1 / count
    regret = np.mean(worlds[:, np.argmin(belief.mean[:count])] - worlds.min(axis=1))
    return wins / wins.sum(), float(regret)


def _devised(space: Space) -> list[Run]:
    """Runs around the best settings of each of a few cheap sizes and budgets."""
    fit, ranges = space.fit, space.design.ranges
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
            best = smaller.best_rate(batch, decay).peak_lr
            for factor in (0.25, 0.5, 1, 2):
                choice = Choice(float(f"{best * factor:.2g}"), batch, decay)
                runs.append(planned_run(smaller.row(choice), LogOptions()))
    runs = [run for run in runs if _risk(fit, run) <= 2 * ACCEPTED_RISK]
    if not runs:
        raise InputError("The planned run is too short for a cheaper one; give `candidates`.")
    return runs[:MAX_CANDIDATES]
