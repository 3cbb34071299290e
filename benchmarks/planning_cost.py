"""Time a fit to Step Law's whole table: python benchmarks/planning_cost.py DATA.

It runs the commands as a user would, and prints each one's CPU time, wall time and peak memory. The
forecast is of 700 of the table's runs, the largest, with their curves. Last comes the exponent ξ by
which the best rate falls with the run's length, which the paper puts near 0.28 for its transformer.
"""

import csv
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from optsched import forecast
from optsched.forecast.plans.space import Choice, space_of

FORECAST_RUNS = 700
# Sizes and batches that the table has at several lengths.
XI_CASES = [(214_663_680, 2**16), (268_304_384, 2**16), (268_304_384, 2**18), (268_304_384, 2**20)]


def timed(*arguments: str | Path) -> None:
    """Run a command of optsched with `arguments`, and print what it cost."""
    command = [sys.executable, "-c", "from optsched.cli.main import main; main()", *arguments]
    began = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(command).pid, 0)
    if status:
        sys.exit(f"optsched {arguments[0]} failed")
    print(
        f"{arguments[0]}: {usage.ru_utime + usage.ru_stime:.1f} s of CPU, "
        f"{time.perf_counter() - began:.1f} s in all, {usage.ru_maxrss / 1024:.0f} MB\n",
        flush=True,
    )


def write_largest(table: Path, path: Path) -> None:
    """Copy the largest models' rows of `table` to `path`."""
    with table.open(newline="") as file:
        rows = sorted(csv.DictReader(file), key=lambda row: -float(row["parameters"]))
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(row | {"log": table.parent / row["log"]} for row in rows[:FORECAST_RUNS])


def print_exponents(fit: forecast.TableFit) -> None:
    """Print ξ for each case, over the budgets that `fit` has for it, at the table's warm-up."""
    for size, batch in XI_CASES:
        seen = [run.tokens for run in fit.stable if (run.parameters, run.batch) == (size, batch)]
        budgets = np.geomspace(min(seen), max(seen), 6)
        space = replace(space_of(fit, size, budgets[0], batch), warmup=fit.stable[0].warmup)
        rates = [replace(space, tokens=x).tuned(Choice(1, batch, 0.1))[1].peak_lr for x in budgets]
        xi = -np.polyfit(np.log(budgets), np.log(rates), 1)[0]
        span = f"{min(seen):.2g} to {max(seen):.2g} tokens"
        print(f"{size / 1e6:.0f}M, batch {batch:,}, {span}: ξ = {xi:.2f}")


def main(table: Path, scratch: Path) -> None:
    fit, runs, out = scratch / "fit.json", scratch / "runs.csv", scratch / "out.csv"
    write_largest(table, runs)
    timed("fit", "--runs", table, "--out", fit)
    timed("predict", fit, "--runs", runs, "--out", out, "--curves", scratch / "curves")
    timed("recommend", fit, "--parameters", "1B", "--tokens", "20B", "--out", out)
    print_exponents(forecast.read_fit(fit))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(sys.argv[1]).resolve() / "curves" / "steplaw" / "runs.csv", Path(folder))
