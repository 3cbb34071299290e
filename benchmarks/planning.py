"""Forecast larger models from smaller ones: python benchmarks/planning.py CURVES.

CURVES holds the folders steplaw (Li et al., arXiv:2503.04715) and marin (the Marin project), each
with a runs.csv, as distributed by LossCast-Bench. Every split fits the smaller sizes, and forecasts
each run of the larger ones. With --larger FOLDER, whose steplaw/runs.csv and marin/runs.csv list
larger models, everything in CURVES is fitted and those are forecast: the protocol of Zhang, Wen
and Ma (arXiv:2602.10300).

Beside each score stands a peer's: Chinchilla's law, refitted to the same runs, for the error, and
Step Law's rule for the regret. That rule was fitted to all of Step Law's sizes, those scored too.
"""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

from optsched.forecast.models.across_sizes.fit import TableFit
from optsched.forecast.models.across_sizes.fitting import fit_finished
from optsched.forecast.plans import prediction
from optsched.forecast.runs.from_table import finished_run
from optsched.forecast.runs.run import Run
from optsched.forecast.runs.table import read_rows

COLUMNS = ["error", "Chinchilla", "curve error", "regret %", "Step Law %", "covered %", "width"]
FEW, DRAWS = 40, 5
# A grid is the runs of one size and token budget. A smaller one offers no real choice.
SMALLEST_GRID = 10

Split = tuple[Sequence[Run], Sequence[Run]]


def read(folder: Path) -> list[Run]:
    """Every run of the table in `folder`."""
    return [finished_run(row) for row in read_rows(folder / "runs.csv")[1]]


def sized(runs: Sequence[Run], low: float, high: float) -> list[Run]:
    """The runs with between `low` and `high` million parameters."""
    return [run for run in runs if low < run.settings.parameters / 1e6 < high]


def grids(runs: Sequence[Run]) -> list[list[int]]:
    """The indices of the runs of each size and token budget."""
    found = defaultdict(list)
    for i, run in enumerate(runs):
        found[run.settings.parameters, f"{run.row.steps * run.settings.batch:.1e}"].append(i)
    return list(found.values())


def draws(runs: Sequence[Run]) -> list[list[Run]]:
    """Five random choices of 40 runs."""
    picks = (np.random.default_rng(seed).choice(len(runs), FEW, False) for seed in range(DRAWS))
    return [[runs[i] for i in pick] for pick in picks]


def ladder(runs: Sequence[Run]) -> list[Run]:
    """One run for each size and budget, with about one rate and one batch for each size."""

    def distance(run: Run) -> float:
        size = run.settings.parameters / 215e6
        rate, batch = 0.002 * size**-0.5, 2**18 * max(size, 1) ** 0.6
        return np.abs(np.log([run.settings.peak_lr / rate, run.settings.batch / batch])).sum()

    return [min((runs[i] for i in grid), key=distance) for grid in grids(runs)]


def regret(runs: Sequence[Run], costs: np.ndarray) -> float:
    """How far the run of lowest cost ends above the best of its grid, in percent, on average."""
    truth = np.array([run.final_loss for run in runs])
    each = [
        truth[grid][np.argmin(costs[grid])] / truth[grid].min() - 1
        for grid in grids(runs)
        if len(grid) >= SMALLEST_GRID
    ]
    return 100 * float(np.mean(each)) if each else np.nan


def chinchilla(fitted: Sequence[Run], wanted: Sequence[Run]) -> np.ndarray:
    """L = E + A/N^α + B/D^β, fitted with Huber's loss from the published values."""

    def law(x: np.ndarray, runs: Sequence[Run]) -> np.ndarray:
        size, tokens = np.log(
            [(r.settings.parameters / 1e8, r.settings.tokens / 1e10) for r in runs]
        ).T
        return x[0] + np.exp(x[1] - x[2] * size) + np.exp(x[3] - x[4] * tokens)

    truth = np.array([run.final_loss for run in fitted])
    start = [1.69, -0.26, 0.34, -0.43, 0.28]
    bounds = ([0, -9, 0, -9, 0], [9, 9, 2, 9, 2])
    found = least_squares(
        lambda x: np.log(law(x, fitted) / truth), start, bounds=bounds, loss="huber", f_scale=1e-3
    )
    return law(found.x, wanted)


def step_law_distances(runs: Sequence[Run]) -> np.ndarray:
    """How far each run is from η = 1.79·N^−0.713·D^0.307 and B = 0.58·D^0.571."""
    size, tokens, rate, batch = np.array(
        [(s.parameters, s.tokens, s.peak_lr, s.batch) for s in (run.settings for run in runs)]
    ).T
    rule = 1.79 * size**-0.713 * tokens**0.307, 0.58 * tokens**0.571
    return np.hypot(np.log(rate / rule[0]), np.log(batch / rule[1]))


def fit_quietly(runs: Sequence[Run]) -> TableFit:
    """The fit to `runs`, without its warnings."""
    with warnings.catch_warnings(action="ignore"):
        return fit_finished(runs)


def score(fitted: Sequence[Run], wanted: Sequence[Run]) -> list[float]:
    """The `COLUMNS` for one split. The curve error is the mean of each run's mean."""
    fit = fit_quietly(fitted)
    finals = prediction.finals(fit, wanted)
    value, low, high = np.array([(loss.value, loss.low, loss.high) for loss in finals]).T
    truth = np.array([run.final_loss for run in wanted])
    along = [np.abs(np.exp(fit.log_curve(r, r.loss_steps)) - r.losses).mean() for r in wanted]
    return [
        np.abs(value - truth).mean(),
        np.abs(chinchilla(fitted, wanted) - truth).mean(),
        np.mean(along),
        regret(wanted, value),
        regret(wanted, step_law_distances(wanted)),
        100 * np.mean((low <= truth) & (truth <= high)),
        np.median(high - low),
    ]


def left_out(steplaw: list[Run], marin: list[Run]) -> Iterator[tuple[str, list[Split]]]:
    """Splits that leave out the largest of the sizes at hand."""
    for name, top, bottom in (("268M", 300, 300), ("215M", 250, 250), ("120M", 130, 130)):
        small, large = sized(steplaw, 0, top), sized(steplaw, bottom, np.inf)
        yield f"steplaw to {name}", [(small, large)]
        if name != "120M":
            yield f"{FEW} runs of it", [(draw, large) for draw in draws(small)]
            yield "a ladder of it", [(ladder(small), ladder(large))]
    yield "marin, 134M alone", [(sized(marin, 0, 200), sized(marin, 200, np.inf))]


def published(
    steplaw: list[Run], marin: list[Run], larger: Path
) -> Iterator[tuple[str, list[Split]]]:
    """Splits that fit every size at hand, and forecast the tables in `larger`."""
    large = read(larger / "steplaw")
    yield "steplaw", [(steplaw, large)]
    yield f"{FEW} runs of it", [(draw, large) for draw in draws(steplaw)]
    yield "marin", [(marin, read(larger / "marin"))]


def report(cases: Iterator[tuple[str, list[Split]]]) -> None:
    """Print a row for each case: the median, where it has several draws."""
    print("| fitted to | runs | " + " | ".join(COLUMNS) + " |\n|" + " --- |" * (len(COLUMNS) + 2))
    for name, splits in cases:
        medians = np.median([score(*split) for split in splits], axis=0)
        digits = (4, 4, 4, 3, 3, 0, 3)
        cells = ["" if np.isnan(x) else f"{x:.{n}f}" for x, n in zip(medians, digits, strict=True)]
        print(f"| {name} | {len(splits[0][0]):,} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("curves", type=Path)
    parser.add_argument("--larger", type=Path)
    given = parser.parse_args()
    labs = read(given.curves / "steplaw"), read(given.curves / "marin")
    report(published(*labs, given.larger) if given.larger else left_out(*labs))
