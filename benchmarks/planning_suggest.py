"""Replay `suggest` on Step Law's sweep: python benchmarks/planning_suggest.py DATA.

Each trial plans one budget of the 429M model. It starts from six random short runs of the smaller
models, and adds more of those models' runs until a budget of compute is spent. Then it refits, and
takes the regret of the run that it would pick from the 429M grid. Budgets are multiples of the
planned run's compute, and double from round to round.

Each trial has its own 400 candidates. The rivals pick at random: among all of those, or among those
of up to 8B tokens.
"""

import sys
from pathlib import Path

import numpy as np
from planning import fit_quietly, regrets, split
from planning_tables import grids, table

from optsched.forecast.models.across_sizes.fit import TableFit
from optsched.forecast.plans.space import space_of
from optsched.forecast.plans.suggestion import choose
from optsched.forecast.runs.run import Run

BUDGETS = 0.25 * 2.0 ** np.arange(6)
STRATEGIES = ("suggest", "random", "random, short")
FIRST_RUNS, SEEDS, MOST_PICKS = 6, 2, 100
FULL_GRID, POOL = 90, 400


def ranked(strategy: str, fit: TableFit, pool: list[Run], target: list[Run]) -> list[Run]:
    """The runs of `pool`, which is shuffled, in the order that `strategy` would train them."""
    if strategy != "suggest":
        return [run for run in pool if strategy == "random" or run.settings.tokens < 8.1e9]
    space = space_of(fit, target[0].settings.parameters, target[0].settings.tokens)
    by_line = {run.row.line: run for run in pool}
    return [by_line[pick.row.line] for pick in choose(space, pool, MOST_PICKS).runs]


def replay(strategy: str, small: list[Run], target: list[Run], seed: int) -> list[float]:
    """The regret on `target` at the start, and after each of `BUDGETS`."""
    pool = [small[i] for i in np.random.default_rng([seed, len(target)]).permutation(len(small))]
    pool = pool[:POOL]
    known = [run for run in pool if run.settings.tokens < 4.1e9][:FIRST_RUNS]
    fit, spent, found = fit_quietly(known), 0.0, []
    for budget in (0, *BUDGETS):
        before = len(known)
        for run in (
            ranked(strategy, fit, [r for r in pool if r not in known], target) if budget else []
        ):
            cost = run.settings.compute / target[0].settings.compute
            if spent + cost > budget:
                break
            known.append(run)
            spent += cost
        if len(known) > before:
            fit = fit_quietly(known)
        found += regrets(target, fit.log_finals([run.blocks for run in target]))
    return found


def main(runs: list[Run]) -> None:
    small, large = split(runs, "parameters", 3e8)
    targets = [[large[i] for i in grid] for grid in grids(large) if len(grid) >= FULL_GRID]
    print(f"Mean regret in percent, over {len(targets)} grids and {SEEDS} seeds\n")
    print("| compute | 0 | " + " | ".join(f"{budget:g}" for budget in BUDGETS) + " |")
    print("|" + " --- |" * (len(BUDGETS) + 2))
    for strategy in STRATEGIES:
        trials = [replay(strategy, small, grid, seed) for grid in targets for seed in range(SEEDS)]
        cells = " | ".join(f"{value:.2f}" for value in np.mean(trials, axis=0))
        print(f"| {strategy} | {cells} |", flush=True)


if __name__ == "__main__":
    main(table(Path(sys.argv[1]), "steplaw"))
