"""`at_checkpoint` on four small networks of other kinds, against their real cooldowns.

    PYTHONPATH=src .venv-training/bin/python benchmarks/cooldown_networks.py IMAGES TEXT [NAME ...]

IMAGES and TEXT are the folders of Debian's dataset-fashion-mnist and python3-doc. Each network
trains at a constant rate, on batches drawn at random. Its loss is scored on further such batches.
"""

import copy
import gzip
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss

from optsched import schedules
from optsched.measure import at_checkpoint

STEPS, WARMUP, TARGET = 1500, 50, 0.15
ON_TEXT, ON_IMAGES = ("lstm", "llama"), ("batch_norm", "autoencoder")
SHAPES = ("linear", "cosine", "one_minus_sqrt")


@dataclass
class Case:
    """A network in training. `draw` makes a batch from a generator and a size."""

    network: nn.Module
    optimizer: torch.optim.Optimizer
    loss: str
    draw: Callable[[np.random.Generator, int], Any]
    batch: int
    scored_batches: int

    def batches(self, seed: int) -> Iterator[Any]:
        random = np.random.default_rng(seed)
        while True:
            yield self.draw(random, self.batch)

    def loss_on(self, batch: Any) -> torch.Tensor:
        if isinstance(batch, dict):
            return self.network(**batch).loss
        function = cross_entropy if self.loss == "cross_entropy" else mse_loss
        return function(self.network(batch[0]), batch[1])

    def train(self, rates: np.ndarray, seed: int) -> None:
        for rate, batch in zip(rates.tolist(), self.batches(seed), strict=False):
            self.optimizer.param_groups[0]["lr"] = rate
            self.optimizer.zero_grad()
            self.loss_on(batch).backward()
            self.optimizer.step()

    @torch.no_grad()
    def score(self) -> float:
        """In training mode, as the measurement is. Batch norm's record is never used."""
        batches = islice(self.batches(99), self.scored_batches)
        return float(np.mean([self.loss_on(batch).item() for batch in batches]))


class Recurrent(nn.Module):
    """An LSTM that predicts the next letter."""

    def __init__(self) -> None:
        super().__init__()
        self.embedding, self.readout = nn.Embedding(128, 16), nn.Linear(48, 128)
        self.lstm = nn.LSTM(16, 48, batch_first=True)

    def forward(self, tokens: torch.Tensor) -> torch.Tensor:
        return self.readout(self.lstm(self.embedding(tokens))[0]).transpose(1, 2)


def on_text(name: str, folder: Path) -> Case:
    raw = b"".join(path.read_bytes() for path in sorted(folder.glob("*/*.txt")))
    letters = torch.from_numpy(np.frombuffer(raw, np.uint8).clip(max=127)).long()

    def passages(random: np.random.Generator, size: int) -> Any:
        tokens = letters[random.integers(len(letters) - 32, size=(size, 1)) + np.arange(32)]
        if name == "lstm":
            return tokens[:, :-1], tokens[:, 1:]
        return {"input_ids": tokens, "labels": tokens}

    if name == "lstm":
        network = Recurrent()
        optimizer: Any = torch.optim.Adam(network.parameters(), 1e-2)
    else:
        from transformers import LlamaConfig, LlamaForCausalLM

        sizes = {"hidden_size": 32, "intermediate_size": 64, "num_attention_heads": 2}
        network = LlamaForCausalLM(LlamaConfig(vocab_size=128, num_hidden_layers=1, **sizes))
        optimizer = torch.optim.AdamW(network.parameters(), 5e-3, (0.9, 0.95), weight_decay=0.1)
    return Case(network, optimizer, "cross_entropy", passages, 8, 200)


def on_images(name: str, images: Path) -> Case:
    raw = [gzip.decompress(p.read_bytes()) for p in sorted(images.glob("train-*-ubyte.gz"))]
    pixels = np.frombuffer(raw[0], np.uint8, offset=16).reshape(-1, 1, 14, 2, 14, 2)
    inputs = torch.from_numpy(pixels.mean((3, 5), dtype=np.float32) / 255)
    if name == "batch_norm":
        layers = [nn.Conv2d(1, 8, 3, 2), nn.BatchNorm2d(8), nn.ReLU()]
        layers += [nn.Conv2d(8, 16, 3), nn.BatchNorm2d(16), nn.ReLU()]
        network = nn.Sequential(*layers, nn.Flatten(), nn.Linear(256, 10))
        optimizer: Any = torch.optim.SGD(network.parameters(), 0.03, 0.9, weight_decay=5e-4)
        loss, targets = "cross_entropy", torch.tensor(np.frombuffer(raw[1], np.uint8)[8:]).long()
    else:
        layers = [nn.Linear(196, 64), nn.GELU(), nn.Linear(64, 16), nn.Linear(16, 64), nn.GELU()]
        network = nn.Sequential(nn.Flatten(), *layers, nn.Linear(64, 196))
        optimizer = torch.optim.Adam(network.parameters(), 3e-3)
        loss, targets = "squared_error", inputs.flatten(1)

    def pictures(random: np.random.Generator, size: int) -> tuple[torch.Tensor, torch.Tensor]:
        rows = torch.from_numpy(random.integers(len(inputs), size=size))
        return inputs[rows], targets[rows]

    return Case(network, optimizer, loss, pictures, 32, 600)


def main(images: str, text: str, *names: str) -> None:
    torch.set_num_threads(1)
    for name in names or (*ON_TEXT, *ON_IMAGES):
        torch.manual_seed(0)
        case = on_text(name, Path(text)) if name in ON_TEXT else on_images(name, Path(images))
        rate, began = case.optimizer.param_groups[0]["lr"], time.process_time()
        case.train(schedules.constant(STEPS, rate, warmup=WARMUP).lr, seed=0)
        trained = time.process_time()
        local = at_checkpoint(case.network, case.optimizer, case.batches(1), case.loss)
        cost = (time.process_time() - trained) / (trained - began) * STEPS
        before, errors = case.score(), []
        print(f"{name}: loss {before:.4g}; measured for {cost:,.0f} steps' CPU time")
        runs = {}
        for steps in (STEPS // 10, STEPS // 3):
            runs |= {(shape, steps): getattr(schedules, shape)(steps, rate) for shape in SHAPES}
            runs["best_cooldown", steps] = local.best_cooldown(steps)
        within = list(runs)
        runs["constant", STEPS // 3] = schedules.constant(STEPS // 3, rate)
        runs["linear", 2 * STEPS] = schedules.linear(2 * STEPS, rate)
        for (shape, steps), schedule in runs.items():
            branch = copy.deepcopy(case)
            branch.train(schedule.lr, seed=2)
            real, forecast = branch.score() - before, local.loss_change(schedule)
            errors.append(forecast / real - 1)
            low, high = local.interval(schedule)
            missed = "" if low < real < high else " outside"
            print(
                f"  {shape:<15}{steps:>6,}  real {real:+.4g}  forecast {forecast:+.4g} "
                f"({low:+.3g} to {high:+.3g})  {errors[-1]:+.0%}{missed}"
            )
        mean = np.abs(errors[: len(within)]).mean()
        print(f"  up to a third of the steps: {mean:.0%} (target {TARGET:.0%})", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
