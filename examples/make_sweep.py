"""Make the example table of runs: python examples/make_sweep.py [FOLDER].

The runs are SGD on the random-feature model, with `parameters` features and `batch` examples an
update. Each loss is the exact expected one. `runs.csv` lists the small models, and `larger.csv`
a model twice their size, with its true final losses to check a forecast against.
"""

import itertools
import sys
from pathlib import Path

import numpy as np

import optsched
from optsched.errors import DivergenceError
from optsched.schedules import cosine

HEADER = "log,parameters,batch,steps,peak_lr,warmup,schedule,final_loss\n"
WARMUP, LOGGED_LOSSES = 20, 10
BATCHES, RATES = (4, 16), (0.1, 0.4, 1.2)


def losses(features: int, batch: int, steps: int, rate: float) -> np.ndarray | None:
    """The loss after 0 to `steps` updates, or None if the run diverges."""
    spectrum = optsched.PowerLaw(a=1.4, b=1.2, features=features, total_features=np.inf)
    model = optsched.Model(spectrum, noise=1.0, batch=batch)
    try:
        curve = optsched.loss_curve(cosine(steps, rate, warmup=WARMUP), model)
    except DivergenceError:
        return None
    return curve.excess_loss + model.noise_floor


def row(folder: Path, features: int, examples: int, batch: int, rate: float, *, log: bool) -> str:
    """A line of the table. With `log`, the run's curve is written too."""
    steps = examples // batch
    curve, name = losses(features, batch, steps, rate), ""
    if log and curve is not None:
        name = f"logs/n{features}_batch{batch}_lr{rate}.csv"
        logged = range(steps // LOGGED_LOSSES, steps + 1, steps // LOGGED_LOSSES)
        lines = [f"{step},{curve[step]:.5f}\n" for step in logged]
        (folder / name).write_text("step,loss\n" + "".join(lines), newline="\n")
    final = "nan" if curve is None else f"{curve[-1]:.5f}"
    return f"{name},{features},{batch},{steps},{rate},{WARMUP},cosine,{final}\n"


def main(folder: Path) -> None:
    (folder / "logs").mkdir(parents=True, exist_ok=True)
    small = [
        row(folder, features, examples, batch, rate, log=(examples, rate) == (16_000, 0.4))
        for features, examples, batch, rate in itertools.product(
            (32, 64, 128), (4_000, 16_000), BATCHES, RATES
        )
    ]
    small.append(row(folder, 128, 4_000, 4, 3.0, log=False))
    larger = [
        row(folder, 256, 32_000, *run, log=False) for run in itertools.product(BATCHES, RATES)
    ]
    for name, rows in (("runs.csv", small), ("larger.csv", larger)):
        (folder / name).write_text(HEADER + "".join(rows), newline="\n")
        print(f"Wrote {folder / name}")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent / "sweep")
