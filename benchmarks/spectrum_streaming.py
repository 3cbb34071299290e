"""The peak memory of `optsched spectrum` on 10⁶ examples of 2,048 features.

    python benchmarks/spectrum_streaming.py [EXAMPLES]

It writes a temporary .npz of half-precision numbers, which takes 4 GB at the full size.
"""

import resource
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np

FEATURES, BLOCK, TARGET_MB = 2048, 10_000, 1000


def main(examples: int = 10**6) -> None:
    random = np.random.default_rng(0)
    block = (random.normal(size=(BLOCK, FEATURES)) / np.arange(1, FEATURES + 1) ** 0.6).astype("f2")
    blocks = examples // BLOCK
    header = {"descr": "<f2", "fortran_order": False, "shape": (blocks * BLOCK, FEATURES)}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "features.npz")
        with zipfile.ZipFile(path, "w") as archive:
            with archive.open("features.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array_header_1_0(member, header)
                for _ in range(blocks):
                    member.write(block.data)
            with archive.open("labels.npy", "w") as member:
                np.save(member, np.tile(block[:, :10].argmax(1), blocks))
        program = "from optsched.cli.main import main; main()"
        subprocess.run([sys.executable, "-c", program, "spectrum", path], check=True)
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(f"{used.ru_maxrss / 1024:.0f} MB (target {TARGET_MB}), {used.ru_utime:.0f} CPU seconds")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
