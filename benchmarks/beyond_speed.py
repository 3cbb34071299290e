"""Time averaging and two rates: beside IPOPT at T = 316, and as whole commands at 10⁶ steps.

    python benchmarks/beyond_speed.py [OPTIMIZE ...]

IPOPT is `solve(..., solver="ipopt")`: the same recursion in CasADi, on every feature. It takes a
minute or two. All times are CPU seconds.
"""

import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings

from optsched import Model, PowerLaw, Solution, SolverWarning, solve
from optsched.control.problem import Optimize

# What is optimised, then a, b, the noise and the batch.
CASES: list[tuple[Optimize, float, float, float, int]] = [
    ("lr,average", 3.5, 2, 0.5, 5),
    ("lr,momentum,direct", 1.3, 2.8, 0.7, 4),
]
COMMAND = [sys.executable, "-c", "from optsched.cli.main import main; main()", "solve"]


def timed(model: Model, optimize: Optimize, solver: str) -> tuple[float, Solution]:
    began = time.process_time()
    found = solve(model, 316, optimize=optimize, solver=solver)
    return time.process_time() - began, found


def whole_command(options: str) -> tuple[float, float]:
    """The CPU seconds and peak megabytes of `optsched solve`, with its rivals and its file."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = [*COMMAND, *options.split(), "--out", f"{folder}/schedule.csv"]
        process = subprocess.Popen(arguments, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"optsched solve {options} failed.")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6


def main() -> None:
    warnings.simplefilter("ignore", SolverWarning)
    print("| optimize | IPOPT | its loss | native | its loss | ratio | at 10⁶ steps | memory |")
    print("| --- " * 8 + "|")
    for optimize, a, b, noise, batch in CASES:
        if sys.argv[1:] and optimize not in sys.argv[1:]:
            continue
        solve(Model(PowerLaw(a, b, math.inf), noise, batch), 10**4, optimize=optimize)  # Compiles.
        options = f"--a {a} --b {b} --noise {noise} --batch {batch} --optimize {optimize}"
        seconds, megabytes = min(
            whole_command(f"{options} --steps 1e6 --features inf") for _ in range(2)
        )
        model = Model(PowerLaw(a, b, 1000), noise, batch)
        runs = [timed(model, optimize, "native") for _ in range(21)]
        fast, ours = statistics.median(spent for spent, _ in runs), runs[0][1]
        slow, theirs = timed(model, optimize, "ipopt")
        print(
            f"| `{optimize}` | {slow:.1f} s | {theirs.excess_loss:.6e} | {fast * 1e3:.1f} ms "
            f"| {ours.excess_loss:.6e} | {slow / fast:,.0f} "
            f"| {seconds:.1f} s | {megabytes:.0f} MB |",
            flush=True,
        )


if __name__ == "__main__":
    main()
