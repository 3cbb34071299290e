"""Time `collect` on copies of the example runs: python benchmarks/collecting.py.

The target for 1,000 folders is a minute. Linear cost means a growth of at most 4 from a quarter as
many. Times are CPU seconds.
"""

import argparse
import shutil
import tempfile
import time
from itertools import cycle, islice
from pathlib import Path

from optsched.logs import collect_runs

EXAMPLES = sorted((Path(__file__).parents[1] / "examples/runs").glob("*/"))


def measure(count: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        for number, run in enumerate(islice(cycle(EXAMPLES), count)):
            shutil.copytree(run, Path(folder, "runs", str(number)))
        start = time.process_time()
        found = collect_runs([Path(folder, "runs")])
        found.save(Path(folder, "runs.csv"))
        assert len(found.runs) == count
        return time.process_time() - start


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folders", type=int, default=1000)
    folders = parser.parse_args().folders
    quarter, whole = measure(folders // 4), measure(folders)
    print(f"{folders:,} folders: {whole:.1f} s, a growth of {whole / quarter:.1f}")
