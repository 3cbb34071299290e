"""A GPT-2 style model, trained by ai2-olmo's own `Trainer` under any schedule."""

import os

# Importing OLMo may otherwise query a cloud metadata address, or report to Weights & Biases.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ.setdefault("WANDB_MODE", "disabled")

import warnings
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from olmo import config
from olmo.model import OLMo
from olmo.optim import build_optimizer, get_param_groups
from olmo.train import Trainer, cross_entropy_loss
from torch.nn.parallel import DistributedDataParallel

from optsched.errors import InputError
from optsched.integrations.olmo import OlmoScheduler
from optsched.schedules.schedule import Counts, Schedule
from optsched.training.data.tokens import open_tokens
from optsched.training.trainers.device import choose_device, device_name, join_processes
from optsched.training.trainers.recipe import LanguageRecipe, Machine
from optsched.training.trainers.stack import DIVERGED_LOSS, State

# Others import OLMo from here, so that the settings above come first.
__all__ = ["OLMo", "OlmoTrainer", "get_param_groups", "open_tokens", "train_config"]
_NEVER = 10**12


def train_config(recipe: LanguageRecipe, steps: int, microbatch: int, cuda: bool) -> Any:
    """OLMo's defaults (dropout, LionW, its β and ε, FSDP) are not the paper's, so all are set."""
    precision = "amp_bf16" if cuda and recipe.precision == "bf16" else "fp32"
    return config.TrainConfig(
        model=config.ModelConfig(
            d_model=recipe.width,
            n_heads=recipe.width // recipe.head_width,
            n_layers=recipe.depth,
            activation_type=config.ActivationType.gelu,
            attention_dropout=0.0,
            residual_dropout=0.0,
            embedding_dropout=0.0,
            max_sequence_length=recipe.context,
            vocab_size=recipe.vocabulary,
            embedding_size=recipe.embeddings,
            weight_tying=recipe.weight_tying,
            init_device="cpu",
            precision=precision,
        ),
        optimizer=config.OptimizerConfig(
            name=config.OptimizerType.adamw,
            betas=(recipe.beta1, recipe.beta2),
            eps=recipe.epsilon,
            weight_decay=recipe.weight_decay,
        ),
        max_grad_norm=recipe.clip,
        max_duration=steps,
        device_train_microbatch_size=microbatch,
        precision=precision,
        distributed_strategy=config.DistributedStrategy.ddp,
        ddp=config.DDPConfig(),
        fsdp=None,
        # The loop in `optsched.training.runs.loop` evaluates, saves and reports.
        eval_interval=_NEVER,
        console_log_interval=_NEVER,
        canceled_check_interval=_NEVER,
        gen1_gc_interval=None,
    )


def _loss_in_fp32(logits: torch.Tensor, labels: torch.Tensor, **options: Any) -> Any:
    """Under CUDA's autocast the logits are bf16, and their log-softmax would be too."""
    return cross_entropy_loss(logits.float(), labels, **options)


class _DivergedError(Exception):
    pass


class _RecordingTrainer(Trainer):
    """Keeps each step's loss, and stops every process together when it diverges."""

    losses: list[float]
    max_epochs = 1

    def system_metrics(self) -> dict[str, float]:
        """OLMo's would touch a GPU that is present, even in a run on the CPU."""
        return {}

    def train_batch(self, batch: dict[str, Any]) -> Any:
        loss, auxiliary = super().train_batch(batch)
        total = loss.clone()
        dist.all_reduce(total)
        # OLMo divides by all of a sequence's tokens, though the first is not predicted.
        context = self.cfg.model.max_sequence_length
        self.losses.append(total.item() / dist.get_world_size() * context / (context - 1))
        if not self.losses[-1] < DIVERGED_LOSS:
            raise _DivergedError
        # OLMo takes exp() of this, which could overflow in one process alone.
        return total / dist.get_world_size(), auxiliary


class OlmoTrainer:
    """A `Stack` of one, under AdamW. A schedule's `beta` sets β₁ to 1 − beta."""

    def __init__(
        self, recipe: LanguageRecipe, schedule: Schedule, data: Path, machine: Machine
    ) -> None:
        self.tokens, self.order = open_tokens(recipe, schedule, data)
        self.device = choose_device(machine)
        self.device_name = device_name(self.device)
        join_processes(self.device)
        self.rank, self.processes = dist.get_rank(), dist.get_world_size()
        if (uneven := self.order.batches[self.order.batches % self.processes > 0]).size:
            raise InputError(
                f"A batch of {uneven[0]} does not divide among {self.processes} processes."
            )
        self.schedule = schedule
        cuda = self.device.type == "cuda"
        settings = train_config(recipe, schedule.steps, machine.microbatch, cuda)
        # OLMo asks for CUDA's autocast on every device and at every precision.
        warnings.filterwarnings("ignore", message=".*(autocast|Autocast)")
        torch.manual_seed(recipe.seed)
        self.model = OLMo(settings.model).to(self.device)
        # Searching for unused parameters stops DDP from regrouping gradients after its first
        # step, which would change the order of sums, and so the last bits, on a resume.
        fixed_order = not cuda and self.processes > 1
        replicated = DistributedDataParallel(self.model, find_unused_parameters=fixed_order)
        self.optimizer = build_optimizer(settings, replicated)
        self.trainer = _RecordingTrainer(
            cfg=settings,
            model=self.model,
            dist_model=replicated,
            optim=self.optimizer,
            scheduler=OlmoScheduler(Schedule(schedule.lr, lengths=schedule.lengths)),
            train_loader=None,
            device=self.device,
            evaluators=[],
            loss_fn=_loss_in_fp32,
        )

    def advance(self, start: int, stop: int) -> list[list[float]]:
        """See `Stack`."""
        trainer = self.trainer
        trainer.losses, trainer.global_step = [], start
        try:
            # `fit` insists on one batch size, so it is called for each stretch that has one.
            for batch, stretch in groupby(range(start, stop), self.order.batches.__getitem__):
                steps = list(stretch)
                trainer.cfg.device_train_batch_size = int(batch) // self.processes
                trainer.cfg.stop_at = steps[-1] + 1
                trainer.train_loader = self._batches(steps)
                trainer.fit()
        except _DivergedError:
            pass
        return [trainer.losses]

    def _batches(self, steps: list[int]) -> Iterator[dict[str, torch.Tensor]]:
        for step in steps:
            if self.schedule.beta is not None:
                beta1 = 1 - float(self.schedule.beta[self.schedule.row_at(step)])
                for group in self.optimizer.param_groups:
                    group["betas"] = (beta1, group["betas"][1])
            indices = self.order.indices(step, step + 1)
            yield self._fetch("train", indices[self.rank :: self.processes])

    def _fetch(self, split: str, indices: Counts) -> dict[str, torch.Tensor]:
        return {"input_ids": torch.from_numpy(self.tokens.take(split, indices)).to(self.device)}

    @torch.no_grad()
    def evaluate(self) -> list[float]:
        """See `Stack`."""
        total = torch.zeros((), dtype=torch.float64, device=self.device)
        share = np.arange(self.rank, self.tokens.held_out, self.processes)
        size = self.trainer.cfg.device_train_microbatch_size
        for first in range(0, len(share), size):
            losses, _ = self.trainer.eval_batch(
                self._fetch("held_out", share[first : first + size])
            )
            total += losses.double().sum()
        dist.all_reduce(total)
        return [total.item() / self.tokens.held_out]

    def state(self, member: int) -> State:
        """See `Stack`."""
        tensors = {f"model/{name}": value for name, value in self.model.state_dict().items()}
        for index, moments in self.optimizer.state_dict()["state"].items():
            tensors |= {f"adam/{index}/{name}": value for name, value in moments.items()}
        return {name: tensor.cpu().numpy() for name, tensor in tensors.items()}

    def load(self, member: int, state: State) -> None:
        """See `Stack`."""
        weights: dict[str, torch.Tensor] = {}
        moments: dict[int, dict[str, torch.Tensor]] = {}
        for key, array in state.items():
            match key.split("/"):
                case ["model", name]:
                    weights[name] = torch.from_numpy(array)
                case ["adam", index, name]:
                    moments.setdefault(int(index), {})[name] = torch.from_numpy(array)
        self.model.load_state_dict(weights)
        self.optimizer.load_state_dict(self.optimizer.state_dict() | {"state": moments})
