"""The CPU time of `at_checkpoint` in training steps, and its memory in copies of the parameters.

    PYTHONPATH=src .venv-training/bin/python benchmarks/measurement_cost.py [NAME ...]

The data are random, and made beforehand. A step is a bare forward, backward and update, timed
before and after the measurement. The large networks get a tenth of the default budget.
"""

import resource
import sys
import time
from itertools import cycle, islice

import torch
import yaml
from torch import nn

from optsched.config.load import load_config
from optsched.measure import at_checkpoint
from optsched.measure.losses import cross_entropy
from optsched.training.runs.sweep import Experiment
from optsched.training.trainers.resnet import ResNet

# The first one's peak memory is that of the process.
BUDGETS = {"wide": 200, "wide_resnet": 200, "resnet": 2000, "transformer": 2000, "tiny": 2000}


def build(name: str) -> tuple[nn.Module, torch.optim.Optimizer, list[tuple[torch.Tensor, ...]]]:
    labels = torch.randint(10, (32, 8))
    if name == "transformer":
        from optsched.training.trainers.language import OLMo, train_config

        with open("config.yaml", encoding="utf-8") as stream:
            recipe = Experiment(load_config(yaml.safe_load(stream)), "laptop", "lm").recipe(0)
        network = OLMo(train_config(recipe, 1, recipe.batch, False).model)
        inputs, labels = torch.randint(recipe.vocabulary, (2, 32, recipe.batch, recipe.context))
    elif name == "resnet":
        network, inputs = ResNet(8, 2, 1, 0, 2), torch.randn(32, 8, 1, 16, 16)
    elif name == "wide_resnet":
        network, inputs = ResNet(32, 3, 3, 0), torch.randn(32, 8, 3, 32, 32)
    else:
        width = 3000 if name == "wide" else 32
        layers = [nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 10)]
        network, inputs = nn.Sequential(*layers), torch.randn(32, 8, width)
    kind = torch.optim.SGD if "resnet" in name else torch.optim.AdamW
    return network, kind(network.parameters(), 1e-4), list(zip(inputs, labels, strict=True))


def step_seconds(network: nn.Module, optimizer: torch.optim.Optimizer, batches: list) -> float:
    began = time.process_time()
    for inputs, labels in batches:
        optimizer.zero_grad()
        output = network(inputs)
        cross_entropy(getattr(output, "logits", output), labels).backward()
        optimizer.step()
    return (time.process_time() - began) / len(batches)


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def main(*names: str) -> None:
    torch.set_num_threads(1)
    at_checkpoint(*build("resnet"), budget=200, progress=False)  # Imports are no part of the cost.
    for name in names or BUDGETS:
        network, optimizer, batches = build(name)
        budget, timed = BUDGETS[name], list(islice(cycle(batches), BUDGETS[name] // 10))
        step_seconds(network, optimizer, batches[:2])
        before, peak = step_seconds(network, optimizer, timed), peak_bytes()
        began = time.process_time()
        at_checkpoint(network, optimizer, cycle(batches), budget=budget, progress=False)
        seconds, size = time.process_time() - began, sum(w.nbytes for w in network.parameters())
        step = (before + step_seconds(network, optimizer, timed)) / 2
        line = f"{name}, {size // 4:,} parameters: {seconds / step:,.0f} steps of {budget:,}"
        if name == "wide":
            line += f"; {(peak_bytes() - peak) / size:.1f} copies above training's peak"
        print(line, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
