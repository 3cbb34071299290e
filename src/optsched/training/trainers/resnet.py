"""The paper's ResNet, parameterised so that features move equally at every width, and its SGD."""

import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, conv2d, cross_entropy, layer_norm, relu

from optsched.schedules.schedule import Counts, Schedule
from optsched.training.data.images import CLASSES, ImageSet
from optsched.training.data.order import ExampleOrder, check_one_pass, examples_needed
from optsched.training.runs.checkpoint import State
from optsched.training.runs.history import DIVERGED_LOSS
from optsched.training.trainers.device import choose_device, device_name
from optsched.training.trainers.recipe import Machine, ResNetRecipe

_POOLED_SIDE = 4
# Images reach the device, and losses leave it, in blocks of about this many images.
_BLOCK = 2048
_EVALUATION_BATCH = 250


class ResNet(nn.Module):
    """At width n: weights start as N(0, 1), and the logits are 8/(16n) times the readout."""

    def __init__(self, width: int, depth: int, channels: int, seed: int) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(seed)

        def weights(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.randn(shape, generator=generator))

        self.pooled = _POOLED_SIDE**2 * width
        self.stem = weights(width, channels, 3, 3)
        self.inner = nn.ParameterList(weights(width, width, 3, 3) for _ in range(depth))
        self.outer = nn.ParameterList(weights(width, width, 3, 3) for _ in range(depth))
        self.readout = weights(self.pooled, CLASSES)

    def features(self, images: Tensor) -> Tensor:
        x = _norm(_convolve(images, self.stem))
        for inner, outer in zip(self.inner, self.outer, strict=True):
            x = x + _convolve(relu(_convolve(_norm(x), inner)), outer)
        return x

    def forward(self, images: Tensor) -> Tensor:
        pooled = avg_pool2d(self.features(images), images.shape[-1] // _POOLED_SIDE)
        return relu(pooled).flatten(1) @ self.readout * (8 / self.pooled)


def _convolve(x: Tensor, weight: Tensor) -> Tensor:
    return conv2d(x, weight / math.sqrt(weight.shape[1] * 9), padding=1)


def _norm(x: Tensor) -> Tensor:
    """Over channel, height and width. Convolutions are faster with channels last in memory."""
    x = x.permute(0, 2, 3, 1)
    return layer_norm(x, x.shape[1:]).permute(0, 3, 1, 2)


class ResNetLearner:
    """SGD at 16n times the schedule's rate, with the schedule's batch and momentum if it has any.

    It stays in fp32: at a batch of 32 a GPU waits for kernel launches, so bf16 gains nothing.
    """

    def __init__(
        self, recipe: ResNetRecipe, schedule: Schedule, data: Path, machine: Machine
    ) -> None:
        self.images = ImageSet(data)
        needed = examples_needed(recipe, schedule)
        check_one_pass(needed, self.images.count, "images", self.images.label)
        self.order = ExampleOrder(recipe, schedule, self.images.count)
        self.device = choose_device(machine)
        self.device_name = device_name(self.device)
        self.model = ResNet(recipe.width, recipe.depth, len(self.images.mean), recipe.seed)
        self.weights = list(self.model.to(self.device).parameters())
        self.optimizer = torch.optim.SGD(self.weights, lr=0.0, foreach=True)
        self.rates = (np.repeat(schedule.lr, schedule.lengths) * self.model.pooled).tolist()
        self.betas: list[float] = []
        self.velocity: list[Tensor] = []
        if schedule.beta is not None:
            self.betas = np.repeat(schedule.beta, schedule.lengths).tolist()
            self.velocity = [torch.zeros_like(weight) for weight in self.weights]
        self._mean, self._deviation = (
            255 * torch.tensor(values, device=self.device).view(-1, 1, 1)
            for values in (self.images.mean, self.images.deviation)
        )

    def advance(self, start: int, stop: int) -> list[float]:
        losses: list[float] = []
        while start < stop and all(loss < DIVERGED_LOSS for loss in losses[-_BLOCK:]):
            end = int(np.searchsorted(self.order.offsets, self.order.offsets[start] + _BLOCK))
            end = min(end, stop)
            images, labels = self.fetch("train", self.order.indices(start, end))
            sizes = self.order.batches[start:end].tolist()
            batches = zip(range(start, end), images.split(sizes), labels.split(sizes), strict=True)
            losses += torch.stack([self._step(*batch) for batch in batches]).tolist()
            start = end
        return losses

    def gradients(self, images: Tensor, labels: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        loss = cross_entropy(self.model(images), labels)
        return loss.detach(), torch.autograd.grad(loss, self.weights)

    def _step(self, step: int, images: Tensor, labels: Tensor) -> Tensor:
        loss, direction = self.gradients(images, labels)
        if self.betas:
            # torch's own momentum would skip the dampening on its first step.
            torch._foreach_lerp_(self.velocity, direction, self.betas[step])
            direction = tuple(self.velocity)
        for weight, gradient in zip(self.weights, direction, strict=True):
            weight.grad = gradient
        self.optimizer.param_groups[0]["lr"] = self.rates[step]
        self.optimizer.step()
        return loss

    def fetch(self, split: str, indices: Counts) -> tuple[Tensor, Tensor]:
        pixels, labels = (
            torch.from_numpy(array).to(self.device) for array in self.images.take(split, indices)
        )
        return pixels.float().sub_(self._mean).div_(self._deviation), labels.long()

    @torch.no_grad()
    def evaluate(self) -> float:
        total, count = (
            torch.zeros((), dtype=torch.float64, device=self.device),
            self.images.held_out,
        )
        for first in range(0, count, _EVALUATION_BATCH):
            indices = np.arange(first, min(first + _EVALUATION_BATCH, count))
            images, labels = self.fetch("held_out", indices)
            total += cross_entropy(self.model(images), labels, reduction="sum")
        return total.item() / count

    def _tensors(self) -> dict[str, Tensor]:
        return self.model.state_dict() | {f"velocity.{i}": v for i, v in enumerate(self.velocity)}

    def state(self) -> State:
        return {name: tensor.cpu().numpy() for name, tensor in self._tensors().items()}

    def load(self, state: State) -> None:
        for name, tensor in self._tensors().items():
            tensor.copy_(torch.from_numpy(state[name]))
