"""A user's own torch network, on images or on text, under an optimizer of `torch.optim`."""

import json
import math
import random
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from optsched.errors import InputError
from optsched.schedules.schedule import Schedule
from optsched.training.trainers.device import choose_device, device_name
from optsched.training.trainers.examples import ImageExamples, TextExamples, blocks
from optsched.training.trainers.network_source import blamed_on, load_builder
from optsched.training.trainers.recipe import LanguageRecipe, Machine, Recipe
from optsched.training.trainers.stack import DIVERGED_LOSS, State, rates_by_step

_EVALUATION_IMAGES = 50
# What stands for the step in the seeds of building and evaluating. No run is this long.
_BUILDING, _EVALUATING = 2**31, 2**31 + 1


class NetworkStack:
    """A `Stack` of separate networks, which share their batches and take turns.

    The random numbers of a step, such as dropout's, follow from the seed and the step. So a
    member trains as it would alone, and a checkpoint needs no generator's state.
    """

    def __init__(
        self, recipe: Recipe, schedules: Sequence[Schedule], data: Path, machine: Machine
    ) -> None:
        assert recipe.network is not None
        if schedules[0].beta is not None:
            raise InputError(f"{recipe.network} follows a schedule's lr and batch, but not beta.")
        self.recipe, self.name, self.device = recipe, recipe.network, choose_device(machine)
        self.device_name, self.rates = device_name(self.device), rates_by_step(schedules)
        self.examples: ImageExamples | TextExamples
        if isinstance(recipe, LanguageRecipe):
            self.examples = TextExamples(recipe, schedules[0], data, self.device)
            self.microbatch = self.evaluation_batch = machine.microbatch
            self.clip = recipe.clip
            self.bf16 = recipe.precision == "bf16" and self.device.type == "cuda"
            shape = {key: getattr(recipe, key) for key in ("vocabulary", "context", "head_width")}
        else:
            self.examples = ImageExamples(recipe, schedules[0], data, self.device)
            # Batch norm needs the whole batch.
            self.microbatch = int(self.examples.order.batches.max())
            self.evaluation_batch, self.clip, self.bf16 = _EVALUATION_IMAGES, None, False
            _, channels, side, _ = self.examples.training(0, 1)[0].shape
            shape = {"classes": self.examples.classes, "channels": channels, "image_size": side}
            shape["stem_stride"] = recipe.stem_stride
        offered = {"width": recipe.width, "depth": recipe.depth, **shape}
        builder = load_builder(self.name, recipe.network_digest, offered)
        with blamed_on(self.name):
            self.networks = [self._build(builder) for _ in schedules]
            if isinstance(recipe, LanguageRecipe):
                self._check_causal()
        self.optimizers = [_optimizer(recipe, network) for network in self.networks]
        self.alive = np.ones(len(schedules), bool)

    def _seed(self, step: int) -> None:
        seed = int(np.random.SeedSequence([self.recipe.seed, step]).generate_state(1)[0])
        torch.default_generator.manual_seed(seed)
        if self.device.type == "cuda":
            torch.cuda.manual_seed(seed)
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002 (a user's network may draw from it)

    def _build(self, builder: Callable[[], Any]) -> nn.Module:
        self._seed(_BUILDING)
        if not isinstance(network := builder(), nn.Module):
            raise InputError(f"{self.name} gave a {type(network).__name__}, not a torch.nn.Module.")
        with torch.no_grad():  # Lazy layers take their shapes, and a wrong output shows at once.
            self._loss(network.to(self.device).eval(), *self.examples.training(0, 1))
        if not any(weight.requires_grad for weight in network.parameters()):
            raise InputError(f"{self.name} has no weights to train.")
        return network

    @torch.no_grad()
    def _check_causal(self) -> None:
        tokens = self.examples.training(0, 1)[0][:1]
        changed = torch.cat([tokens[:, :-1], (tokens[:, -1:] + 1) % self.examples.classes], dim=1)
        logits = []
        for each in (tokens, changed):
            self._seed(_EVALUATING)
            logits.append(self._logits(self.networks[0], each)[:, :-1])
        if not torch.allclose(logits[0], logits[1], atol=1e-2 if self.bf16 else 1e-5):
            raise InputError(f"{self.name} sees the tokens that it is to predict; mask later ones.")

    def _logits(self, network: nn.Module, inputs: Tensor) -> Tensor:
        with torch.autocast(self.device.type, torch.bfloat16, self.bf16):
            output = network(inputs)
        # Transformers' models wrap their logits.
        if not isinstance(logits := getattr(output, "logits", output), Tensor):
            raise InputError(f"{self.name} gave a {type(output).__name__}, not a tensor of logits.")
        return logits.float()

    def _loss(self, network: nn.Module, inputs: Tensor, targets: Tensor) -> Tensor:
        # The copy keeps a network that works in place from changing the next member's batch.
        logits, wanted = (
            self._logits(network, inputs.clone()),
            (*targets.shape, self.examples.classes),
        )
        if logits.shape != wanted:
            raise InputError(
                f"{self.name} gave logits of shape {tuple(logits.shape)} for inputs of shape "
                f"{tuple(inputs.shape)}; the data needs {wanted}."
            )
        return cross_entropy(logits.flatten(0, -2), targets.flatten())

    def advance(self, start: int, stop: int) -> list[list[float]]:
        """See `Stack`."""
        done = []
        for block in blocks(self.examples, start, stop):
            losses = np.full((len(self.networks), len(block)), math.nan)
            for member in np.flatnonzero(self.alive).tolist():
                with blamed_on(self.name):
                    self.networks[member].train()
                    losses[member] = torch.stack([self._step(member, *b) for b in block]).tolist()
            done.append(losses)
            self.alive &= (losses < DIVERGED_LOSS).all(axis=1)
            if not self.alive.any():
                break
        return np.concatenate(done, axis=1).tolist()

    def _step(self, member: int, step: int, inputs: Tensor, targets: Tensor) -> Tensor:
        network, optimizer = self.networks[member], self.optimizers[member]
        self._seed(step)
        optimizer.zero_grad()
        total = torch.zeros((), device=self.device)
        for part in zip(inputs.split(self.microbatch), targets.split(self.microbatch), strict=True):
            loss = self._loss(network, *part) * (len(part[0]) / len(inputs))
            loss.backward()
            total += loss.detach()
        if self.clip is not None:
            nn.utils.clip_grad_norm_(network.parameters(), self.clip)
        for group in optimizer.param_groups:
            group["lr"] = float(self.rates[step, member])
        optimizer.step()
        return total

    @torch.no_grad()
    def evaluate(self) -> list[float]:
        """See `Stack`."""
        inputs, targets = self.examples.held_out()
        size, losses = self.evaluation_batch, []
        parts = list(zip(inputs.split(size), targets.split(size), strict=True))
        for network in self.networks:
            self._seed(_EVALUATING)
            with blamed_on(self.name):
                network.eval()
                total = torch.stack([self._loss(network, *p).double() * len(p[0]) for p in parts])
            losses.append(total.sum().item() / len(inputs))
        return losses

    def state(self, member: int) -> State:
        """See `Stack`."""
        values = {f"model/{k}": v for k, v in self.networks[member].state_dict().items()}
        for index, moments in self.optimizers[member].state_dict()["state"].items():
            values |= {f"optimizer/{index}/{k}": v for k, v in moments.items() if v is not None}
        tensors = {name: torch.as_tensor(value).cpu() for name, value in values.items()}
        # NumPy has no bf16. Loading rounds back to it exactly.
        return {
            k: (v.float() if v.dtype == torch.bfloat16 else v).numpy() for k, v in tensors.items()
        }

    def load(self, member: int, state: State) -> None:
        """See `Stack`."""
        weights: dict[str, Tensor] = {}
        moments: dict[int, dict[str, Tensor]] = {}
        for key, array in state.items():
            kind, name = key.split("/", 1)
            if kind == "model":
                weights[name] = torch.tensor(array)
            else:
                index, name = name.split("/", 1)
                moments.setdefault(int(index), {})[name] = torch.tensor(array)
        self.networks[member].load_state_dict(weights)
        optimizer = self.optimizers[member]
        optimizer.load_state_dict(optimizer.state_dict() | {"state": moments})


def _optimizer(recipe: Recipe, network: nn.Module) -> torch.optim.Optimizer:
    weights = [weight for weight in network.parameters() if weight.requires_grad]
    if isinstance(recipe, LanguageRecipe):
        tables = {id(m.weight) for m in network.modules() if isinstance(m, nn.Embedding)}
        decayed = {id(weight) for weight in weights if weight.ndim > 1} - tables
        groups = [
            {"params": [w for w in weights if id(w) in decayed]},
            {"params": [w for w in weights if id(w) not in decayed], "weight_decay": 0.0},
        ]
        adam = (recipe.beta1, recipe.beta2), recipe.epsilon, recipe.weight_decay
        return torch.optim.AdamW(groups, 1.0, *adam)
    name, options = json.loads(recipe.optimizer) if recipe.optimizer else ("SGD", {})
    # LBFGS searches for its own step, and SparseAdam takes no dense gradient.
    usable = set(torch.optim.__all__) - {"Optimizer", "LBFGS", "SparseAdam"}
    classes = {each.lower(): each for each in sorted(usable) if each[0].isupper()}
    if name.lower() not in classes:
        raise InputError(f"The optimizer {name} is none of {', '.join(classes.values())}.")
    try:
        return getattr(torch.optim, classes[name.lower()])(weights, lr=1.0, **options)
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot make the optimizer {name}: {error}.") from error
