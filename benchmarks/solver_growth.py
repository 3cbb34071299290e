"""How the time and memory of `optsched solve` grow with T and N, and how fast it starts.

    python benchmarks/solver_growth.py

Each row is the whole command in a fresh process, with its four baselines and the written file.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

COMMAND = Path(sys.executable).with_name("optsched")
SIZES = [
    ("3162", "1000"),
    ("31620", "1000"),
    ("3162", "10000"),
    ("31620", "10000"),
    ("1e6", "1000"),
    ("1e6", "inf"),
    ("1e7", "inf"),
    ("1e8", "inf"),
    ("1e9", "1000"),
    ("1e9", "1e6"),
    ("1e9", "1e9"),
    ("1e9", "inf"),
]


def measure(*arguments: str) -> tuple[str, float, float]:
    """The command's output, wall-clock seconds and peak megabytes."""
    began = time.perf_counter()
    with subprocess.Popen([COMMAND, *arguments], stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"optsched {' '.join(arguments)} failed.")
    return output, time.perf_counter() - began, usage.ru_maxrss / 1024


def main() -> None:
    measure("solve", "--a=3.5", "--b=2", "--steps=1e7")  # Compiles the kernels.
    starts = [measure("--help")[1] for _ in range(9)]
    print(f"optsched --help: {statistics.median(starts):.2f} s\n")
    print("| T | N | optimise | solve, easy | solve, hard | command, slower phase | memory |")
    print("| --- " * 7 + "|")
    cases = [(*size, "lr") for size in SIZES]
    cases += [(steps, "inf", "lr,batch") for steps in ("1e6", "1e9")]
    with tempfile.TemporaryDirectory() as folder:
        for steps, features, optimize in cases:
            options = [f"--steps={steps}", f"--features={features}", f"--optimize={optimize}"]
            options += ["--json", f"--out={folder}/schedule.csv"]
            outputs, seconds, memory = zip(
                *(measure("solve", "--a=3.5", f"--b={b}", *options) for b in (2, 5)), strict=True
            )
            easy, hard = (json.loads(output)["seconds"] for output in outputs)
            print(
                f"| {steps} | {features} | {optimize} | {easy:.3f} s | {hard:.3f} s "
                f"| {max(seconds):.1f} s | {max(memory):.0f} MB |",
                flush=True,
            )


if __name__ == "__main__":
    main()
