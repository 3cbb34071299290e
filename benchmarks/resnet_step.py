"""The share of a ResNet step that is spent outside the model, and its parameterisation.

    PYTHONPATH=src .venv-training/bin/python benchmarks/resnet_step.py

The model's time is its forward and backward pass; gathering and normalising images, the
optimizer and the bookkeeping are outside. Both are timed in the same run of the real loop.
"""

import sys
import tempfile
import time
from itertools import product
from pathlib import Path

import numpy as np
import torch

from optsched import schedules
from optsched.training.data.images import prepare_images
from optsched.training.trainers.recipe import Machine, ResNetRecipe
from optsched.training.trainers.resnet import ResNetStack

TARGET = 0.05
STEPS = 128


def random_images(folder: Path, side: int, data: str = "cifar5m") -> Path:
    rng, part = np.random.default_rng(0), folder / "part0.npz"
    shape = (8192, 32, 32, 3 if data == "cifar5m" else 1)
    np.savez(part, X=rng.integers(256, size=shape, dtype="u1"), Y=np.arange(8192) % 10)
    prepare_images(str(folder / f"{side}"), data, [str(part)], [str(part)], side, 64, 8192)
    return folder / f"{side}"


def build(data: Path, width: int, rate: float, seed: int = 0) -> ResNetStack:
    recipe = ResNetRecipe("random", width, 5, 32, seed, 65536, 1000)
    return ResNetStack(recipe, [schedules.constant(2 * STEPS, rate)], data, Machine())


def share_outside(learner: ResNetStack) -> tuple[float, float]:
    """The share, and the milliseconds of a step."""
    inside, gradients = 0.0, learner.gradients

    def timed(*batch: torch.Tensor) -> object:
        nonlocal inside
        began = time.process_time()
        result = gradients(*batch)
        inside += time.process_time() - began
        return result

    learner.advance(0, 4)
    learner.gradients = timed
    began = time.process_time()
    learner.advance(4, 4 + STEPS)
    total = time.process_time() - began
    return 1 - inside / total, 1e3 * total / STEPS


def feature_update(learner: ResNetStack, zero_logits: bool) -> float:
    """The root mean square change of the last block's output, over five steps.

    The first logits are random, of size 1/√width, and unlearning them moves the features too.
    `zero_logits` takes that part away.
    """
    if zero_logits:
        learner.model.register_forward_hook(lambda _, __, logits: logits - logits.detach())
    images = learner.held_out_images()[0][:32]
    before = learner.model.features(images).detach()
    learner.advance(0, 5)
    return (learner.model.features(images) - before).square().mean().sqrt().item()


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        data = {side: random_images(Path(scratch), side) for side in (8, 16, 32)}
        shares = []
        for side, width in [(16, 8), (32, 8), (32, 32)]:
            share, milliseconds = share_outside(build(data[side], width, 0.01))
            shares.append(share)
            print(f"{side}x{side}, width {width}: {share:.1%} of {milliseconds:.0f} ms is outside")
        for zero_logits, width in product((False, True), (8, 16, 32, 64, 128)):
            learners = (build(data[8], width, 0.003, seed) for seed in range(8))
            sizes = [feature_update(learner, zero_logits) for learner in learners]
            moved = f"{np.mean(sizes):.3f} ± {np.std(sizes, ddof=1) / len(sizes) ** 0.5:.3f}"
            print(f"width {width}, {zero_logits=}: features move by {moved}")
    sys.exit(f"Missed the target of {TARGET:.0%}." if max(shares) >= TARGET else 0)


if __name__ == "__main__":
    main()
