"""The examples of each update, as tensors on the device."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from optsched.schedules.schedule import Counts, Schedule
from optsched.training.data.images import ImageSet, Pixels
from optsched.training.data.order import ExampleOrder, check_one_pass, examples_needed
from optsched.training.data.stream import take_stream
from optsched.training.data.tokens import open_tokens
from optsched.training.trainers.recipe import LanguageRecipe, ResNetRecipe

# Examples reach the device, and losses leave it, in blocks of about this many examples.
_BLOCK = 2048

Batch = tuple[Tensor, Tensor]


class ImageExamples:
    """Standardised images, and their labels."""

    def __init__(
        self, recipe: ResNetRecipe, schedule: Schedule, data: Path, device: torch.device
    ) -> None:
        self.recipe, self.images, self.device = recipe, ImageSet(data), device
        if recipe.stream_shift is None:
            needed = examples_needed(recipe, schedule)
            check_one_pass(needed, self.images.count, "images", self.images.label)
        self.order = ExampleOrder(recipe, schedule, self.images.count)
        self.classes = self.images.classes
        self._mean, self._deviation = (
            255 * torch.tensor(values, device=device).view(-1, 1, 1)
            for values in (self.images.mean, self.images.deviation)
        )

    def training(self, start: int, stop: int) -> Batch:
        """Those of the updates start .. stop − 1."""
        recipe = self.recipe
        if (shift := recipe.stream_shift) is None:
            return self._to_device(*self.images.take("train", self.order.indices(start, stop)))
        first, last = self.order.offsets[[start, stop]].tolist()
        stream = take_stream(self.images, recipe.seed, shift, first, last, recipe.stream_mirror)
        return self._to_device(*stream)

    def held_out(self) -> Batch:
        """They are never augmented."""
        return self._to_device(*self.images.take("held_out", np.arange(self.images.held_out)))

    def _to_device(self, pixels: Pixels, labels: Pixels) -> Batch:
        images, targets = (torch.from_numpy(array).to(self.device) for array in (pixels, labels))
        return images.float().sub_(self._mean).div_(self._deviation), targets.long()


class TextExamples:
    """Sequences less their last token, and the token that follows each place."""

    def __init__(
        self, recipe: LanguageRecipe, schedule: Schedule, data: Path, device: torch.device
    ) -> None:
        self.tokens, self.order = open_tokens(recipe, schedule, data)
        self.classes, self.device = recipe.vocabulary, device

    def training(self, start: int, stop: int) -> Batch:
        """Those of the updates start .. stop − 1."""
        return self._fetch("train", self.order.indices(start, stop))

    def held_out(self) -> Batch:
        """All that are never trained on."""
        return self._fetch("held_out", np.arange(self.tokens.held_out))

    def _fetch(self, split: str, indices: Counts) -> Batch:
        tokens = torch.from_numpy(self.tokens.take(split, indices)).to(self.device)
        return tokens[:, :-1].contiguous(), tokens[:, 1:].contiguous()


def blocks(
    examples: ImageExamples | TextExamples, start: int, stop: int
) -> Iterator[list[tuple[int, Tensor, Tensor]]]:
    """The step, inputs and targets of the updates start .. stop − 1, a block at a time."""
    order = examples.order
    while start < stop:
        end = min(int(np.searchsorted(order.offsets, order.offsets[start] + _BLOCK)), stop)
        sizes = order.batches[start:end].tolist()
        inputs, targets = (tensor.split(sizes) for tensor in examples.training(start, end))
        yield list(zip(range(start, end), inputs, targets, strict=True))
        start = end
