"""OLMo's model at several rates at once, for models so small that its `Trainer` is the cost.

The first weights are OLMo's own. The forward pass, the clipping and AdamW repeat what its model
and trainer do, on one matrix with a row a member, and tests hold the two together.
"""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from optsched.schedules.schedule import Counts, Schedule
from optsched.training.trainers.device import choose_device, device_name
from optsched.training.trainers.language import (
    OLMo,
    get_param_groups,
    open_tokens,
    train_config,
)
from optsched.training.trainers.recipe import LanguageRecipe, Machine
from optsched.training.trainers.stack import DIVERGED_LOSS, State, rates_by_step
from optsched.training.trainers.stacked_transformer import stacked_logits

# Tokens reach the device, and losses leave it, in blocks of this many steps.
_BLOCK = 100


class LanguageStack:
    """A `Stack` under AdamW, in one process. Its checkpoints and `OlmoTrainer`'s are alike."""

    def __init__(
        self, recipe: LanguageRecipe, schedules: Sequence[Schedule], data: Path, machine: Machine
    ) -> None:
        schedule = schedules[0]
        self.recipe, self.members, self.microbatch = recipe, len(schedules), machine.microbatch
        self.tokens, self.order = open_tokens(recipe, schedule, data)
        self.device = choose_device(machine)
        self.device_name = device_name(self.device)
        settings = train_config(recipe, schedule.steps, self.microbatch, self.device.type == "cuda")
        self.bf16 = settings.autocast_precision == torch.bfloat16
        torch.manual_seed(recipe.seed)
        self.model = OLMo(settings.model).to(self.device)
        decayed, others = get_param_groups(settings, self.model)
        first = [*decayed["params"], *others["params"]]
        names = [*decayed["param_names"], *others["param_names"]]
        self.shapes = {name: weight.shape for name, weight in zip(names, first, strict=True)}
        self.decayed = sum(weight.numel() for weight in decayed["params"])
        self.weights = torch.cat([w.detach().flatten() for w in first]).repeat(self.members, 1)
        self.mean, self.square = torch.zeros_like(self.weights), torch.zeros_like(self.weights)
        self.views = {k: v.requires_grad_() for k, v in self._by_name(self.weights).items()}
        self.rates = torch.tensor(rates_by_step(schedules)[..., None], device=self.device)
        self.beta1 = np.full(schedule.steps, recipe.beta1)
        if schedule.beta is not None:
            self.beta1 = 1 - np.repeat(schedule.beta, schedule.lengths)
        self.updates = 0

    def _by_name(self, matrix: Tensor) -> dict[str, Tensor]:
        pieces = matrix.split([shape.numel() for shape in self.shapes.values()], dim=1)
        named = zip(self.shapes.items(), pieces, strict=True)
        return {name: piece.unflatten(1, shape).detach() for (name, shape), piece in named}

    def advance(self, start: int, stop: int) -> list[list[float]]:
        """See `Stack`."""
        blocks, alive = [], np.ones(self.members, bool)
        while start < stop and alive.any():
            end = min(start + _BLOCK, stop)
            tokens = self._fetch("train", self.order.indices(start, end))
            batches = enumerate(tokens.split(self.order.batches[start:end].tolist()), start)
            blocks.append(np.array(torch.stack([self._step(*batch) for batch in batches]).tolist()))
            alive &= (blocks[-1] < DIVERGED_LOSS).all(axis=0)
            start = end
        return np.concatenate(blocks).T.tolist()

    def _fetch(self, split: str, indices: Counts) -> Tensor:
        return torch.from_numpy(self.tokens.take(split, indices)).to(self.device)

    def _summed_losses(self, tokens: Tensor) -> Tensor:
        with torch.autocast(self.device.type, torch.bfloat16, self.bf16):
            logits = stacked_logits(self.views, tokens[:, :-1], self.recipe)
        targets = tokens[:, 1:].flatten().repeat(self.members)
        losses = cross_entropy(logits.float().flatten(0, 1), targets, reduction="none")
        return losses.view(self.members, -1).sum(dim=1)

    def gradients(self, tokens: Tensor, divisor: int) -> tuple[Tensor, Sequence[Tensor]]:
        """Each member's summed loss on some sequences, and the gradients of that over `divisor`."""
        losses = self._summed_losses(tokens)
        return losses.detach(), torch.autograd.grad(losses.sum() / divisor, [*self.views.values()])

    def _step(self, step: int, tokens: Tensor) -> Tensor:
        total, gradient = self.weights.new_zeros(self.members), torch.zeros_like(self.weights)
        for part in tokens.split(self.microbatch):
            # OLMo divides by all of a sequence's tokens, though the first is not predicted.
            losses, gradients = self.gradients(part, tokens.numel())
            total += losses
            gradient += torch.cat([each.flatten(1) for each in gradients], dim=1)
        if (clip := self.recipe.clip) is not None:
            gradient *= (clip / (gradient.norm(dim=1, keepdim=True) + 1e-6)).clamp_(max=1)
        self._adamw(step, gradient)
        return total / (tokens.numel() - len(tokens))

    def _adamw(self, step: int, gradient: Tensor) -> None:
        recipe, rates, beta1 = self.recipe, self.rates[step], float(self.beta1[step])
        self.updates = step + 1
        self.weights[:, : self.decayed] *= (1 - rates * recipe.weight_decay).float()
        self.mean.lerp_(gradient, 1 - beta1)
        self.square.mul_(recipe.beta2).addcmul_(gradient, gradient, value=1 - recipe.beta2)
        scale = self.square.sqrt().div_(math.sqrt(1 - recipe.beta2**self.updates))
        sizes = (rates / (1 - beta1**self.updates)).float()
        self.weights.addcdiv_(self.mean * sizes, scale.add_(recipe.epsilon), value=-1)

    @torch.no_grad()
    def evaluate(self) -> list[float]:
        """See `Stack`."""
        tokens = self._fetch("held_out", np.arange(self.tokens.held_out))
        sums = torch.stack([self._summed_losses(part) for part in tokens.split(self.microbatch)])
        return (sums.double().sum(dim=0) / (tokens.numel() - len(tokens))).tolist()

    def _tensors(self, member: int) -> dict[str, Tensor]:
        tensors = {f"model/{k}": v[member] for k, v in self._by_name(self.weights).items()}
        for kind, matrix in (("exp_avg", self.mean), ("exp_avg_sq", self.square)):
            moments = enumerate(self._by_name(matrix).values())
            tensors |= {f"adam/{index}/{kind}": value[member] for index, value in moments}
        return tensors

    def state(self, member: int) -> State:
        """See `Stack`."""
        counts = {f"adam/{i}/step": np.array(self.updates, "f4") for i in range(len(self.shapes))}
        return counts | {name: t.cpu().numpy() for name, t in self._tensors(member).items()}

    def load(self, member: int, state: State) -> None:
        """See `Stack`."""
        self.updates = int(state["adam/0/step"])
        for name, tensor in self._tensors(member).items():
            tensor.copy_(torch.from_numpy(state[name]))
