"""The public tables of runs that the planner's priors are learnt from, and scored on.

DATA has a folder `tables`, with farseer, gemstones, marin_optimizers, nanochat, openlm, repeated
and schaipp as CSV files. Its folder `curves` has steplaw/runs.csv and marin/runs.csv, with their
logs. docs/planning-model.md credits each.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np

from optsched.forecast.runs.from_table import finished_run
from optsched.forecast.runs.run import Run
from optsched.forecast.runs.table import Row, read_rows

# Step Law and Farseer are both StepFun's, so they are left out together.
LABS = {
    "steplaw": "StepFun",
    "farseer": "StepFun",
    "marin": "Marin",
    "marin_optimizers": "Marin",
    "openlm": "OpenLM",
    "repeated": "data-constrained",
    "gemstones": "Gemstones",
    "nanochat": "nanochat",
    "schaipp": "Schaipp",
}


@cache
def table(data: Path, name: str) -> list[Run]:
    """Every run of the table called `name`."""
    path = data / "tables" / f"{name}.csv"
    rows = read_rows(path if path.exists() else data / "curves" / name / "runs.csv").rows
    return [finished_run(row) for row in rows]


def grids(runs: Sequence[Run]) -> list[list[int]]:
    """The indices of the runs of each size and token budget."""
    found = defaultdict(list)
    for i, run in enumerate(runs):
        found[run.settings.parameters, f"{run.settings.tokens:.1e}"].append(i)
    return list(found.values())


def ladder(runs: Sequence[Run]) -> list[Run]:
    """The best run of each size and budget, with nothing but its size, tokens and loss."""
    best = [min((runs[i] for i in grid), key=lambda run: run.final_loss) for grid in grids(runs)]
    cells = ((run.settings.parameters, run.settings.tokens, run.final_loss) for run in best)
    return [finished_run(Row(parameters=n, tokens=d, final_loss=loss)) for n, d, loss in cells]


@cache
def ladders(data: Path) -> dict[str, list[list[Run]]]:
    """Tables of size, tokens and loss, of the kind that a lab would have, by their source."""

    def where(name: str, is_kept: object) -> list[Run]:
        return ladder(list(filter(is_kept, table(data, name))))

    def by_corpus(name: str) -> list[list[Run]]:
        corpora = sorted({run.row.factors for run in table(data, name)})
        return [where(name, lambda run, x=corpus: run.row.factors == x) for corpus in corpora]

    def ratio(run: Run) -> float:
        return run.settings.tokens / run.settings.parameters

    farseer = ladder(table(data, "farseer"))
    few_sizes = sorted({run.parameters for run in farseer})[::3]
    return {
        "farseer": [
            farseer[::3],
            [run for run in farseer if run.parameters in few_sizes and 4 < ratio(run) < 200],
        ],
        "steplaw": [ladder(table(data, "steplaw"))],
        "gemstones": [
            where("gemstones", lambda run: round(run.settings.tokens / 11e9) in (1, 2, 4, 7, 10))
        ],
        "openlm": by_corpus("openlm"),
        "repeated": [where("repeated", lambda run: run.settings.epochs < 4.1)],
        "schaipp": by_corpus("schaipp"),
        "marin": [where("marin", lambda run: (np.log2(ratio(run) / 20) + 0.05) % 1 < 0.1)],
    }
