"""A sweep's rates as one stack against one run at a time, and the time outside the model.

    PYTHONPATH=src .venv-training/bin/python benchmarks/stacks.py

It trains the laptop's models of config.yaml on random data, and counts CPU time. The model's time
is its forward and backward pass; fetching data, the optimizer and the bookkeeping are outside.
"""

import statistics
import sys
import tempfile
import time
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from resnet_step import random_images

from optsched import schedules
from optsched.config.load import load_config
from optsched.files.results import provenance, write_json
from optsched.training.runs.sweep import Experiment
from optsched.training.trainers.build import build_stack

TARGET = 3.0
ROUNDS, STEPS = 7, 60


def random_tokens(folder: Path) -> Path:
    """Prepared text, as `prepare_tokens` would leave it."""
    counts = {"train": 2**19, "held_out": 2**10}
    write_json(folder / "dataset.json", provenance("dataset", {}, digest="", **counts))
    for split, count in counts.items():
        np.random.default_rng(0).integers(256, size=count, dtype="<u2").tofile(
            folder / f"{split}.bin"
        )
    return folder


class Timed:
    """A stack that notes the milliseconds of a member's step, in all and in the model."""

    def __init__(self, experiment: Experiment, data: Path, members: int) -> None:
        plans = [schedules.constant((ROUNDS + 1) * STEPS, experiment.sweep.rates[0])] * members
        machine = replace(experiment.machine, stack=members)
        self.stack: Any = build_stack(experiment.recipe(0), plans, data, machine)
        self.members, self.inside, self.times = members, 0.0, defaultdict(list)
        # OLMo's own pass includes DDP's bookkeeping, so its share outside is at least this.
        olmo = hasattr(self.stack, "trainer")
        owner, name = (self.stack.trainer, "train_batch") if olmo else (self.stack, "gradients")
        passes = getattr(owner, name)

        def timed(*arguments: Any) -> Any:
            began = time.process_time()
            result = passes(*arguments)
            self.inside += time.process_time() - began
            return result

        setattr(owner, name, timed)
        self.stack.advance(0, STEPS)

    def run(self, first: int) -> None:
        self.inside, began = 0.0, time.process_time()
        self.stack.advance(first, first + STEPS)
        total = time.process_time() - began
        self.times["step"].append(1e3 * total / STEPS / self.members)
        self.times["outside"].append(1e3 * (total - self.inside) / STEPS / self.members)

    def median(self, kind: str) -> float:
        return statistics.median(self.times[kind])


def main() -> None:
    config = load_config(yaml.safe_load((Path(__file__).parents[1] / "config.yaml").read_text()))
    missed = []
    with tempfile.TemporaryDirectory() as scratch:
        images = random_images(Path(scratch), 16, "fashion_mnist")
        for model, data in {"resnet": images, "lm": random_tokens(Path(scratch, "text"))}.items():
            experiment = Experiment(config, "laptop", model)
            alone, stacked = (Timed(experiment, data, n) for n in (1, experiment.sweep.stack))
            # Taking turns lets both meet the same load.
            for first in range(STEPS, (ROUNDS + 1) * STEPS, STEPS):
                alone.run(first)
                stacked.run(first)
            for each in (alone, stacked):
                step, outside = each.median("step"), each.median("outside")
                print(
                    f"{model}, {each.members} at once: {step:.2f} ms a step for each, "
                    f"{outside:.2f} ms ({outside / step:.0%}) of it outside the model"
                )
            gain = alone.median("step") / stacked.median("step")
            print(f"{model}: {gain:.1f} times the throughput")
            missed += [model] * (gain < TARGET)
    sys.exit(f"Under {TARGET:g} times: {', '.join(missed)}." if missed else 0)


if __name__ == "__main__":
    main()
