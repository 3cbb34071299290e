"""Score the planner on labs that it did not learn from: python benchmarks/planning.py DATA.

For each lab, the priors are learnt again from the other labs alone. Each of its tables is fitted
without its largest runs, and those are forecast. Beside the scores stand those of Chinchilla's law
and Farseer's form, refitted to the same runs, and of Step Law's rule, which was fitted to all of
Step Law's sizes. --shipped uses the package's own priors, which have seen every lab. See
planning_tables.py for DATA.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from planning_priors import evidence, learnt
from planning_tables import LABS, grids, ladders, table
from scipy.optimize import least_squares
from scipy.special import exprel

from optsched.forecast import TableFit
from optsched.forecast.models.across_sizes.backtest import chinchilla
from optsched.forecast.models.across_sizes.fitting import fit_finished
from optsched.forecast.models.across_sizes.priors import Priors, shipped_priors
from optsched.forecast.plans.prediction import finals
from optsched.forecast.runs.from_table import completed
from optsched.forecast.runs.recipe import step_law
from optsched.forecast.runs.run import Run

LADDER_COLUMNS = {
    "error %": 2,
    "Chinchilla %": 2,
    "Farseer %": 2,
    "covered %": 0,
    "width %": 1,
    "interval score %": 1,
}
SWEEP_COLUMNS = {"error": 4, **LADDER_COLUMNS, "curve error": 4}
SWEEP_COLUMNS |= {"regret %": 3, "worst regret %": 2, "Step Law's regret %": 3}
FEW, DRAWS = 40, 5
# A grid is the runs of one size and token budget. A smaller one offers no real choice.
SMALLEST_GRID = 10

Split = tuple[Sequence[Run], Sequence[Run]]
Scores = dict[str, float]


def split(runs: Sequence[Run], name: str, most: float, reach: float = np.inf) -> Split:
    """The runs with at `most` so much of the setting `name`, and the rest within `reach`."""
    small = [run for run in runs if getattr(run.settings, name) <= most]
    furthest = reach * max((run.settings.compute for run in small), default=0)
    large = (run for run in runs if getattr(run.settings, name) > most)
    return small, [run for run in large if run.settings.compute <= furthest]


def draws(runs: Sequence) -> list[list]:
    """Five random choices of 40 runs."""
    picks = (np.random.default_rng(seed).choice(len(runs), FEW, False) for seed in range(DRAWS))
    return [[runs[i] for i in pick] for pick in picks]


def regrets(runs: Sequence[Run], costs: np.ndarray) -> list[float]:
    """How far the run of lowest cost ends above the best of each grid, in percent."""
    truth = np.array([run.final_loss for run in runs])
    wide = (grid for grid in grids(runs) if len(grid) >= SMALLEST_GRID)
    return [100 * (truth[x][np.argmin(costs[x])] / truth[x].min() - 1) for x in wide] or [np.nan]


def farseer(fitted: Sequence[Run], wanted: Sequence[Run]) -> np.ndarray:
    """L = E(N) + B(N)·D^−A(N), where the log of each of those is a constant plus a power of N.

    That is Farseer's form (arXiv:2506.10972). It is fitted with Huber's loss, weighted toward large
    runs, and with a weak pull to usual values, without which nine parameters are too many.
    """
    logs = np.log([(run.settings.parameters, run.settings.tokens) for run in (*fitted, *wanted)])
    count, truth = len(fitted), np.log([run.final_loss for run in fitted])
    size, tokens = (logs - logs[:count].mean(axis=0)).T
    weights = np.exp((size + tokens)[:count] / 4)
    start = np.array([truth.mean() - 0.15, -0.09, -0.1, truth.mean() - 2, 0.05, 0, -1, 0, 0])

    def law(x: np.ndarray) -> np.ndarray:
        floor, scale, power = (
            np.exp(a + b * size * exprel(c * size)) for a, b, c in x.reshape(3, 3)
        )
        return floor + scale * np.exp(-power * tokens)

    def misses(x: np.ndarray) -> np.ndarray:
        return np.append(
            weights / weights.max() * (np.log(law(x)[:count]) - truth), 0.01 * (x - start)
        )

    bounds = start - [3, 0.3, 0.3] * 3, start + [3, 0.3, 0.3] * 3
    return law(least_squares(misses, start, bounds=bounds, loss="huber", f_scale=1e-3).x)[count:]


def fit_quietly(runs: Sequence[Run], priors: Priors | None = None) -> TableFit:
    """The fit to `runs`, without its warnings."""
    with warnings.catch_warnings(action="ignore"):
        return fit_finished(runs, priors=priors)


def score(fitted: Sequence[Run], wanted: Sequence[Run], priors: Priors | None = None) -> Scores:
    """The scores of one split. The interval score is the width, plus 20 times any miss."""
    fit = fit_quietly(fitted, priors)
    wanted = [completed(run, fit.recipe) for run in wanted]
    value, low, high = np.array([(x.value, x.low, x.high) for x in finals(fit, wanted)]).T
    truth = np.array([run.final_loss for run in wanted])
    settings = [run.settings for run in (*fitted, *wanted)]
    terms = fit.estimate.layout.terms(settings)[:, 1:]
    laws = {
        "error %": value,
        "Chinchilla %": chinchilla(settings, [run.final_loss for run in fitted], terms),
        "Farseer %": farseer(fitted, wanted),
    }
    outside = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
    along = [
        np.abs(np.exp(fit.log_curve(run, run.loss_steps)) - run.losses).mean()
        for run in wanted
        if len(run.losses) > 1
    ]
    chosen = [(run.settings.peak_lr, run.settings.batch) for run in wanted]
    rule = [step_law(run.parameters, run.settings.tokens) for run in wanted]
    is_for_rule = fit.knows_rates and not fit.factors and "batch" not in fit.design.assumed
    distances = np.hypot(*np.log(np.divide(chosen, rule)).T)
    return {name: 100 * np.mean(np.abs(x / truth - 1)) for name, x in laws.items()} | {
        "error": np.abs(value - truth).mean(),
        "covered %": 100 * np.mean(outside == 0),
        "width %": 100 * np.median((high - low) / truth),
        "interval score %": 100 * np.mean((high - low + 20 * outside) / truth),
        "curve error": np.mean(along or np.nan),
        "regret %": np.mean(regrets(wanted, value)),
        "worst regret %": max(regrets(wanted, value)),
        "Step Law's regret %": np.mean(regrets(wanted, distances)) if is_for_rule else np.nan,
    }


def ladder_splits(runs: Sequence[Run]) -> Iterator[Split]:
    """Cuts by compute and by size, each scored at up to 20 times the fitted compute."""
    for name, gaps in (("compute", (10, 40, 200)), ("parameters", (2.5, 8))):
        for gap in gaps:
            most = max(getattr(run.settings, name) for run in runs) / gap * 1.01
            small, large = split(runs, name, most, 20)
            if len(small) >= 5 and len({run.parameters for run in small}) > 1 and large:
                yield small, large


def size_regrets(runs: Sequence[Run], priors: Priors) -> Iterator[float]:
    """How far the size planned for ten times the fitted compute ends above the best real size.

    Each real size's loss at that compute is interpolated between its runs.
    """
    by_size: dict[float, list] = {}
    for run in sorted(runs, key=lambda run: run.settings.compute):
        by_size.setdefault(run.parameters, []).append(
            np.log([run.settings.compute, run.final_loss])
        )
    curves = {size: np.transpose(points) for size, points in by_size.items()}
    for compute in max(run.settings.compute for run in runs) / np.array([2, 6, 20, 60]):
        at = np.log(compute)
        losses = {n: np.interp(at, *x) for n, x in curves.items() if x[0][0] <= at <= x[0][-1]}
        small = split(runs, "compute", compute / 10)[0]
        if len(losses) >= 3 and len(small) >= 5 and len({run.parameters for run in small}) > 1:
            with warnings.catch_warnings(action="ignore"):
                planned = fit_quietly(small, priors).recommend(compute=compute).parameters
            nearest = min(losses, key=lambda size: abs(np.log(size / planned)))
            yield 100 * np.expm1(losses[nearest] - min(losses.values()))


def sweep_splits(data: Path) -> Iterator[tuple[str, str, list[Split]]]:
    """The table that each case is from, its name, and its splits."""
    for name, setting, most, words in (
        ("steplaw", "parameters", 3e8, "Step Law to 268M"),
        ("steplaw", "parameters", 2.5e8, "Step Law to 215M"),
        ("marin_optimizers", "compute", 1.9e19, "Marin's optimizers to 1.9e19"),
        ("marin_optimizers", "parameters", 2e8, "Marin's optimizers, 134M alone"),
        ("openlm", "parameters", 5e8, "OpenLM to 412M"),
        ("schaipp", "parameters", 1.3e8, "Schaipp to 124M"),
        ("nanochat", "parameters", 3e8, "nanochat to 287M"),
        ("nanochat", "parameters", 1e8, "nanochat to 85M"),
        ("farseer", "parameters", 1.7e9, "Farseer to 1.6B"),
        ("repeated", "compute", 5.5e20, "repeated data to 5.5e20"),
        ("repeated", "epochs", 500, "repeated data to 500 epochs"),
    ):
        small, large = split(table(data, name), setting, most)
        yield name, words, [(small, large)]
        if words == "Step Law to 268M":
            yield name, f"{FEW} runs of that", [(draw, large[::3]) for draw in draws(small)]


def show(first: Sequence[object], scores: Scores, columns: dict[str, int]) -> None:
    """Print a row of a table."""
    cells = ["" if np.isnan(scores[k]) else f"{scores[k]:.{n}f}" for k, n in columns.items()]
    print("|", " | ".join([*map(str, first), *cells]), "|", flush=True)


def heading(*names: str) -> None:
    """Print the head of a table."""
    print("\n|", " | ".join(names), "|\n|" + " --- |" * len(names))


def pooled(scores: Sequence[Scores], average: Callable = np.mean) -> Scores:
    """The `average` of each of `scores`."""
    return {name: average([each[name] for each in scores]) for name in scores[0]}


def report_ladders(data: Path, priors: dict[str, Priors]) -> None:
    """Print the scores on tables of size, tokens and loss. Each source counts once in all."""
    columns, sources = LADDER_COLUMNS | {"size's regret %": 2}, []
    heading("ladders of", "splits", *columns)
    for name, each in ladders(data).items():
        own = priors[LABS[name]]
        if scores := [score(*part, own) for runs in each for part in ladder_splits(runs)]:
            sizes = [regret for runs in each for regret in size_regrets(runs, own)]
            sources.append(pooled(scores) | {"size's regret %": np.mean(sizes or np.nan)})
            show([name, len(scores)], sources[-1], columns)
    show(["all", ""], pooled([{k: x[k] for k in columns} for x in sources], np.nanmean), columns)


def report_sweeps(data: Path, priors: dict[str, Priors]) -> None:
    """Print the scores on whole tables: the median, where there are several draws."""
    heading("fitted to", "runs", *SWEEP_COLUMNS)
    for name, words, splits in sweep_splits(data):
        scores = [score(*each, priors[LABS[name]]) for each in splits]
        show([words, f"{len(splits[0][0]):,}"], pooled(scores, np.median), SWEEP_COLUMNS)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--shipped", action="store_true")
    given = parser.parse_args()
    by_lab = dict.fromkeys(LABS.values(), shipped_priors())
    if not given.shipped:
        tables = evidence(given.data, shipped_priors())
        by_lab = {lab: learnt([each for each in tables if each.lab != lab]) for lab in by_lab}
    report_sweeps(given.data, by_lab)
    report_ladders(given.data, by_lab)
