"""Make the example logs: python examples/make_logs.py [FOLDER].

They are sampled SGD on the random-feature model, so the truth is known: a = 2 and b = 4, in the
hard phase. Each loss is the mean over 200 students, as one student's is far noisier than the
held-out loss of a large network.
"""

import sys
from pathlib import Path

import optsched
from optsched.model import sample_runs
from optsched.schedules import cosine, warmup_stable_decay

MODEL = optsched.Model(optsched.PowerLaw(a=2, b=4, features=64), noise=1.0, batch=4)
STUDENTS = 200
EVERY = 10
RUNS = {
    "short_cosine": cosine(2000, 0.5, warmup=50),
    "short_wsd": warmup_stable_decay(2000, 0.5, 400, warmup=50),
    "short_wsd_low": warmup_stable_decay(2000, 0.15, 400, warmup=50),
    "long_cosine": cosine(8000, 0.5, warmup=50),
}


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for seed, (name, schedule) in enumerate(RUNS.items()):
        losses = sample_runs(schedule, MODEL, STUDENTS, seed).excess_loss + MODEL.noise_floor
        rates = [*(f"{rate:.6g}" for rate in schedule.lr), ""]
        rows = [f"{t},{rates[t]},{losses[t]:.5f}\n" for t in range(0, schedule.steps + 1, EVERY)]
        (folder / f"{name}.csv").write_text("step,lr,loss\n" + "".join(rows), newline="\n")
        print(f"Wrote {folder / name}.csv")
        if name == "long_cosine":  # The same run, as it stood half-way.
            half = "step,lr,loss\n" + "".join(rows[: len(rows) // 2 + 1])
            (folder / "under_way.csv").write_text(half, newline="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
