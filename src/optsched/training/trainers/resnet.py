"""The paper's ResNet, parameterised so that features move equally at every width, and its SGD."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, conv2d, cross_entropy, group_norm, layer_norm, relu

from optsched.schedules.schedule import Schedule
from optsched.training.data.images import CLASSES
from optsched.training.trainers.device import choose_device, device_name
from optsched.training.trainers.examples import ImageExamples, blocks
from optsched.training.trainers.recipe import Machine, ResNetRecipe
from optsched.training.trainers.stack import DIVERGED_LOSS, State, rates_by_step

_POOLED_SIDE = 4
_EVALUATION_BATCH = 50


class ResNet(nn.Module):
    """At width n: weights start as N(0, 1), and the logits are 8/(16n) times the readout.

    Several `members` start from the same weights, and lie side by side along the channels, where
    grouped convolutions keep them apart. A weight's first axis holds one member after another.
    """

    def __init__(
        self,
        width: int,
        depth: int,
        channels: int,
        seed: int,
        stride: int = 1,
        members: int = 1,
        classes: int = CLASSES,
    ) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(seed)

        def weights(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.cat([torch.randn(shape, generator=generator)] * members))

        self.stride, self.members, self.pooled = stride, members, _POOLED_SIDE**2 * width
        self.stem = weights(width, channels, 3, 3)
        self.inner = nn.ParameterList(weights(width, width, 3, 3) for _ in range(depth))
        self.outer = nn.ParameterList(weights(width, width, 3, 3) for _ in range(depth))
        self.readout = weights(self.pooled, classes)

    def features(self, images: Tensor) -> Tensor:
        """The last block's output."""
        x = self._norm(_convolve(images, self.stem, self.stride))
        for inner, outer in zip(self.inner, self.outer, strict=True):
            x = x + _convolve(relu(_convolve(self._norm(x), inner)), outer)
        return x

    def forward(self, images: Tensor) -> Tensor:
        """Logits, of shape (members, images, classes)."""
        features = self.features(images)
        pooled = relu(avg_pool2d(features, features.shape[-1] // _POOLED_SIDE))
        by_member = pooled.reshape(len(images), self.members, -1).transpose(0, 1)
        return by_member @ self.readout.view(self.members, self.pooled, -1) * (8 / self.pooled)

    def _norm(self, x: Tensor) -> Tensor:
        """Over a member's channels, height and width. Convolutions are faster channels last."""
        if self.members > 1:
            return group_norm(x.contiguous(memory_format=torch.channels_last), self.members)
        x = x.permute(0, 2, 3, 1)
        return layer_norm(x, x.shape[1:]).permute(0, 3, 1, 2)


def _convolve(x: Tensor, weight: Tensor, stride: int = 1) -> Tensor:
    inputs = weight.shape[1]
    scaled = weight / math.sqrt(inputs * 9)
    return conv2d(x, scaled, stride=stride, padding=1, groups=x.shape[1] // inputs)


class ResNetStack:
    """A `Stack` under SGD at 16n times each schedule's rate, with their batch and momentum.

    It stays in fp32: at a batch of 32 a GPU waits for kernel launches, so bf16 gains nothing.
    """

    def __init__(
        self, recipe: ResNetRecipe, schedules: Sequence[Schedule], data: Path, machine: Machine
    ) -> None:
        self.recipe, self.members, schedule = recipe, len(schedules), schedules[0]
        self.device = choose_device(machine)
        self.device_name = device_name(self.device)
        self.examples = ImageExamples(recipe, schedule, data, self.device)
        self.images, self.order = self.examples.images, self.examples.order
        shape = (recipe.width, recipe.depth, len(self.images.mean))
        self.model = ResNet(
            *shape, recipe.seed, recipe.stem_stride, self.members, self.images.classes
        )
        self.weights = list(self.model.to(self.device).parameters())
        rates = rates_by_step(schedules)[..., None] * self.model.pooled
        self.rates = torch.tensor(rates, dtype=torch.float32, device=self.device)
        self.betas: list[float] = []
        self.velocity: list[Tensor] = []
        if schedule.beta is not None:
            self.betas = np.repeat(schedule.beta, schedule.lengths).tolist()
            self.velocity = [torch.zeros_like(weight) for weight in self.weights]

    def advance(self, start: int, stop: int) -> list[list[float]]:
        """See `Stack`."""
        done, alive = [], np.ones(self.members, bool)
        for block in blocks(self.examples, start, stop):
            done.append(np.array(torch.stack([self._step(*batch) for batch in block]).tolist()))
            alive &= (done[-1] < DIVERGED_LOSS).all(axis=0)
            if not alive.any():
                break
        return np.concatenate(done).T.tolist()

    def gradients(self, images: Tensor, labels: Tensor) -> tuple[Tensor, Sequence[Tensor]]:
        """Each member's loss on a batch, and the weights' gradients."""
        losses = self._losses(images, labels).mean(dim=1)
        return losses.detach(), torch.autograd.grad(losses.sum(), self.weights)

    def _losses(self, images: Tensor, labels: Tensor) -> Tensor:
        logits, targets = self.model(images).flatten(0, 1), labels.repeat(self.members)
        return cross_entropy(logits, targets, reduction="none").view(self.members, -1)

    def _step(self, step: int, images: Tensor, labels: Tensor) -> Tensor:
        losses, direction = self.gradients(images, labels)
        if self.betas:
            # torch's own momentum would skip the dampening on its first step.
            torch._foreach_lerp_(self.velocity, direction, self.betas[step])
            direction = self.velocity
        rates, by_member = self.rates[step], (self.members, -1)
        for weight, change in zip(self.weights, direction, strict=True):
            weight.data.view(by_member).addcmul_(rates, change.reshape(by_member), value=-1)
        return losses

    def training_images(self, start: int, stop: int) -> tuple[Tensor, Tensor]:
        """The images and labels of the updates start .. stop − 1, on the device."""
        return self.examples.training(start, stop)

    def held_out_images(self) -> tuple[Tensor, Tensor]:
        """The held-out images, which are never augmented, and their labels, on the device."""
        return self.examples.held_out()

    @torch.no_grad()
    def evaluate(self) -> list[float]:
        """See `Stack`."""
        batches = zip(*(t.split(_EVALUATION_BATCH) for t in self.held_out_images()), strict=True)
        return torch.cat([self._losses(*batch) for batch in batches], 1).double().mean(1).tolist()

    def _tensors(self, member: int) -> dict[str, Tensor]:
        stacked = self.model.state_dict()
        stacked |= {f"velocity.{index}": value for index, value in enumerate(self.velocity)}
        return {name: tensor.chunk(self.members)[member] for name, tensor in stacked.items()}

    def state(self, member: int) -> State:
        """See `Stack`."""
        return {name: tensor.cpu().numpy() for name, tensor in self._tensors(member).items()}

    def load(self, member: int, state: State) -> None:
        """See `Stack`."""
        for name, tensor in self._tensors(member).items():
            tensor.copy_(torch.from_numpy(state[name]))
