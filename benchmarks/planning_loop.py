"""Fit narrow transformers, plan a wider one, and train it against a tuned rival.

    python benchmarks/planning_loop.py TOKENS FOLDER

Run it in the training environment. TOKENS is a folder that the workflow has prepared, with at
least 300,000 tokens, and FOLDER takes the runs. Started again, it resumes.

The plan sees only the narrow runs. The rival is the best of a grid of cosine runs at the wide size
itself, so it costs several times the plan's compute. Both are trained with the grid's seed, and
then with another, which chose nothing.
"""

import sys
import warnings
from pathlib import Path

import numpy as np

from optsched import forecast
from optsched.forecast.runs.table import write_rows
from optsched.schedules import Schedule, cosine
from optsched.training.runs.loop import Member, train_together
from optsched.training.trainers.recipe import LanguageRecipe, Machine

DEPTH, CONTEXT, WARMUP, WEIGHT_DECAY = 2, 16, 25, 0.1
NARROW_WIDTHS, NARROW_TOKENS = (16, 32, 48), (64_000, 256_000)
WIDE_WIDTH, WIDE_TOKENS = 64, 256_000
BATCHES = (128, 512)
RATES = (0.001, 0.003, 0.009, 0.027)
RIVAL_RATES = {128: (0.00075, 0.0015, 0.003, 0.006), 512: (0.0015, 0.003, 0.006)}
SEEDS = (0, 1)


def parameters(width: int) -> int:
    """The weights of the blocks, without embeddings."""
    return 12 * DEPTH * width**2


def train(
    data: Path, folder: Path, width: int, batch: int, schedules: dict[str, Schedule], seed: int = 0
) -> dict[Path, float]:
    """The folder and the final held-out loss of each of `schedules`. It is NaN after divergence."""
    steps = next(iter(schedules.values())).steps
    recipe = LanguageRecipe(
        data="docs",
        width=width,
        depth=DEPTH,
        batch=batch // CONTEXT,
        seed=seed,
        shuffle_window=16384,
        evaluate_every=max(steps // 8, 1),
        head_width=16,
        context=CONTEXT,
        vocabulary=256,
        beta1=0.9,
        beta2=0.999,
        epsilon=1e-8,
        weight_decay=WEIGHT_DECAY,
        clip=1.0,
        precision="fp32",
        weight_tying=False,
    )
    members = [
        Member(schedule, folder / f"width{width}_batch{batch}_steps{steps}_{name}_seed{seed}")
        for name, schedule in schedules.items()
    ]
    results = train_together(recipe, members, data, Machine(microbatch=64, stack=8))
    pairs = zip(members, results, strict=True)
    return {member.folder: result["held_out_loss"] or np.nan for member, result in pairs}


def cosines(steps: int, rates: tuple[float, ...]) -> dict[str, Schedule]:
    """A cosine decay from each of `rates`."""
    return {f"cosine{rate}": cosine(steps, rate, warmup=WARMUP) for rate in rates}


def narrow_table(data: Path, folder: Path) -> Path:
    """Train the narrow runs, and write their table."""
    rows = []
    for width in NARROW_WIDTHS:
        for tokens in NARROW_TOKENS:
            for batch in BATCHES:
                steps = tokens // batch
                runs = train(data, folder, width, batch, cosines(steps, RATES))
                for run, rate in zip(runs, RATES, strict=True):
                    settings = [parameters(width), batch, WEIGHT_DECAY, steps, rate, WARMUP]
                    rows.append([f"{run.name}/held_out.csv", *settings, "cosine"])
    names = ["log", "parameters", "batch", "weight_decay", "steps", "peak_lr", "warmup", "schedule"]
    write_rows(folder / "runs.csv", names, rows)
    return folder / "runs.csv"


def main(data: Path, folder: Path) -> None:
    table = narrow_table(data, folder)
    grid = {}
    for batch in BATCHES:
        schedules = cosines(WIDE_TOKENS // batch, RIVAL_RATES[batch])
        losses = train(data, folder, WIDE_WIDTH, batch, schedules)
        for (name, schedule), loss in zip(schedules.items(), losses.values(), strict=True):
            grid[batch, name] = loss, schedule
    fit = forecast.fit_runs(table)
    plan = forecast.plan_run(fit, parameters(WIDE_WIDTH), WIDE_TOKENS)
    print(plan, "\n\nThe rival's grid, with seed 0:")
    warnings.simplefilter("ignore")
    for (batch, name), (loss, schedule) in grid.items():
        expected = forecast.final_loss(fit, schedule, parameters(WIDE_WIDTH), batch)
        print(
            f"batch {batch}, {name}: {loss:.4f}; "
            f"forecast {expected.value:.4f} ({expected.low:.4f} to {expected.high:.4f})"
        )
    batch, name = min(grid, key=lambda key: np.nan_to_num(grid[key][0], nan=np.inf))
    finalists = {
        "plan": (plan.batch, Schedule(plan.schedule.lr)),
        name: (batch, grid[batch, name][1]),
    }
    for seed in SEEDS:
        for label, (size, schedule) in finalists.items():
            (loss,) = train(data, folder, WIDE_WIDTH, size, {label: schedule}, seed).values()
            print(f"Seed {seed}, {label} at batch {size}: {loss:.4f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
