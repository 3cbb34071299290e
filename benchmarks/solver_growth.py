"""How the time and memory of `optsched solve` grow with T and N, and how its corners fare.

    python benchmarks/solver_growth.py

Each row is the whole command in a fresh process, with its four baselines and the written file.
Times are by the clock, and the median of three, so run it on an idle machine.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

COMMAND = Path(sys.executable).with_name("optsched")
LONG = "--steps 1e9 --features inf"
MOMENTUM = "--a 1.3 --b 2.8 --noise 0.7 --batch 4 --steps 1e7 --features inf --optimize lr,momentum"
CASES = [
    "--a 3.5 --b 2 --steps 3162",
    "--a 3.5 --b 2 --steps 1e4 --features 1e5",
    "--a 3.5 --b 2 --steps 1e6",
    "--a 3.5 --b 2 --steps 1e6 --features inf --optimize lr,batch",
    f"--a 3.5 --b 2 {LONG}",
    f"--a 3.5 --b 5 {LONG}",
    f"--a 3.5 --b 5 {LONG} --optimize lr,batch --batch 2",
    f"--a 6 --b 1.5 {LONG} --noise 0 --batch 1000",
    "--spectrum million_rows.csv --steps 1000",
    "--spectrum million_rows.csv --steps 1e9",
    MOMENTUM,
    f"{MOMENTUM} --lr-max 1e12",
]


def measure(arguments: str, folder: str) -> tuple[str, float, float]:
    """The command's output, seconds and peak megabytes."""
    command = [str(COMMAND), *arguments.split()]
    start = time.perf_counter()
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"optsched {arguments} failed.")
    return output, time.perf_counter() - start, usage.ru_maxrss / 1024


def write_spectrum(path: Path) -> None:
    """A power law with scatter, in no order, at full precision."""
    random = np.random.default_rng(0)
    rank = random.permutation(10**6) + 1.0
    columns = rank[:, None] ** [-1.5, -2.0] * random.lognormal(0, 0.3, (len(rank), 2))
    np.savetxt(path, columns, "%.17g", ",", header="eigenvalue,target_power", comments="")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_spectrum(Path(folder, "million_rows.csv"))
        for options in (MOMENTUM, CASES[0]):  # Compiles the kernels.
            measure(f"solve {options}", folder)
        starts = [measure("--help", folder)[1] for _ in range(5)]
        print(f"optsched --help: {statistics.median(starts):.2f} s\n")
        print("| options of `optsched solve` | time | memory | excess loss | status | gap |")
        print("| --- " * 6 + "|")
        for options in CASES:
            trials = [measure(f"solve {options} --json --out s.csv", folder) for _ in range(3)]
            output, seconds, memory = sorted(trials, key=lambda trial: trial[1])[1]
            facts = json.loads(output)
            gap = "" if facts["optimality_gap"] is None else f"{facts['optimality_gap']:.3%}"
            print(
                f"| `{options}` | {seconds:.1f} s | {memory:.0f} MB | {facts['excess_loss']:.6g} "
                f"| {facts['status']} | {gap} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
