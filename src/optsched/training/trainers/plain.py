"""A run's checkpoint as a plain torch network and optimizer, which is what `measure` takes."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor, nn

from optsched import schedules
from optsched.measure.losses import cross_entropy
from optsched.training.trainers.device import choose_device
from optsched.training.trainers.examples import Batch, ImageExamples, TextExamples, blocks
from optsched.training.trainers.recipe import LanguageRecipe, Machine, Recipe
from optsched.training.trainers.stack import State

# Scoring keeps no activations, so it can take more images at once than training does.
_SCORED_IMAGES = 128


class _Logits(nn.Module):
    def __init__(self, model: nn.Module, pick: Callable[..., Tensor]) -> None:
        super().__init__()
        self.model, self.pick = model, pick

    def forward(self, inputs: Tensor) -> Tensor:
        return self.pick(self.model(inputs))


class PlainNetwork:
    """A recipe's network and optimizer, and the examples of a run of `steps` steps.

    Attributes:
        rate_unit: The optimizer's rate, for a schedule's rate of 1.
        accumulation: How many of `batches` make one update.
        clip: The norm to which training clips gradients, if it does.
    """

    network: nn.Module
    optimizer: torch.optim.Optimizer

    def __init__(self, recipe: Recipe, steps: int, data: Path, machine: Machine) -> None:
        schedule, device = schedules.constant(steps, 1.0), choose_device(machine)
        self.rate_unit, self._size, self.clip = 1.0, recipe.batch, None
        self._examples: ImageExamples | TextExamples
        if isinstance(recipe, LanguageRecipe):
            self._examples = TextExamples(recipe, schedule, data, device)
            self._size, self.clip = math.gcd(recipe.batch, machine.microbatch), recipe.clip
            self._scored_size = machine.microbatch
        else:
            self._examples = ImageExamples(recipe, schedule, data, device)
            self._scored_size = max(_SCORED_IMAGES, recipe.batch)
        self.accumulation = recipe.batch // self._size
        self._load: Callable[[int, State], None]
        # Each import takes seconds, so a job pays only for its own model's.
        if recipe.network is not None:
            from optsched.training.trainers.network import NetworkStack

            own = NetworkStack(recipe, [schedule], data, machine)
            self.network, self.optimizer, self._load = own.networks[0], own.optimizers[0], own.load
        elif isinstance(recipe, LanguageRecipe):
            from optsched.training.trainers.language import OlmoTrainer

            olmo = OlmoTrainer(recipe, schedule, data, replace(machine, stack=1))
            self.network = _Logits(olmo.model, lambda output: output.logits)
            self.optimizer, self._load = olmo.optimizer, olmo.load
        else:
            from optsched.training.trainers.resnet import ResNetStack

            stack = ResNetStack(recipe, [schedule], data, machine)
            self.network = _Logits(stack.model, lambda members: members[0])
            self.optimizer, self._load = torch.optim.SGD(stack.weights), stack.load
            self.rate_unit = stack.model.pooled

    def load(self, state: State, rate: float) -> None:
        """Take a checkpoint's weights and optimizer, at a schedule's `rate`."""
        self._load(0, state)
        self.network.train()
        for group in self.optimizer.param_groups:
            group["lr"] = rate * self.rate_unit

    def batches(self, start: int, stop: int) -> Iterator[Batch]:
        """The examples of the updates start .. stop − 1."""
        for block in blocks(self._examples, start, stop):
            for _, inputs, targets in block:
                yield from zip(inputs.split(self._size), targets.split(self._size), strict=True)

    @torch.no_grad()
    def score(self, start: int, stop: int, most_targets: int) -> float:
        """The mean loss on the first targets of the updates start .. stop − 1."""
        each = self._examples.training(start, start + 1)[1].numel()
        examples = self._examples.training(start, min(stop, start + math.ceil(most_targets / each)))
        self.network.eval()
        total = 0.0
        for inputs, targets in zip(*(t.split(self._scored_size) for t in examples), strict=True):
            output = self.network(inputs)
            total += float(cross_entropy(getattr(output, "logits", output), targets)) * len(inputs)
        return total / len(examples[0])
