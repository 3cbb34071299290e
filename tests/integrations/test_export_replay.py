"""The text that `export` prints, read by each trainer and replayed through its real scheduler."""

import json
import os
import shlex
from argparse import ArgumentParser
from dataclasses import replace
from importlib import metadata
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from deepspeed.runtime import lr_schedules
from megatron.core.optimizer_param_scheduler import OptimizerParamScheduler
from olmo.config import TrainConfig
from olmo.optim import build_scheduler
from olmo.util import clean_opt
from torchtitan.components.optim import AdamW, Optim, OptimizersContainer
from torchtitan.config.configs import TrainingConfig
from transformers import HfArgumentParser, Trainer, TrainingArguments

from optsched.export import nearest_builtin
from optsched.export.nearest import _TRAINERS
from optsched.export.trainer import Knobs
from optsched.schedules import cosine, polynomial, warmup_stable_decay

STEPS = 60
DEFAULTS = os.devnull  # An empty config.


def sgd(lr):
    return torch.optim.SGD([torch.zeros(1, requires_grad=True)], lr=lr)


def applied(optimizer, advance, steps):
    """Each of these trainers steps its scheduler after an update."""
    rates = []
    for _ in range(steps):
        rates.append(optimizer.param_groups[0]["lr"])
        optimizer.step()
        advance()
    return rates


def words(text):
    return shlex.split(text.replace("\\\n", ""))


def transformers(text, settings):
    (args,) = HfArgumentParser(TrainingArguments).parse_args_into_dataclasses(
        [*words(text), "--use_cpu", "--report_to", "none"]
    )
    optimizer = sgd(args.learning_rate)
    trainer = SimpleNamespace(args=args, lr_scheduler=None)
    scheduler = Trainer.create_scheduler(trainer, args.max_steps, optimizer)
    return applied(optimizer, scheduler.step, args.max_steps)


def megatron(text, settings):
    """The flags' parser is not in the package, so they are multiplied out here as it does."""
    parser, batch = ArgumentParser(), 4
    for name in ("train-iters", "lr-warmup-iters", "lr-decay-iters", "lr-wsd-decay-iters"):
        parser.add_argument(f"--{name}", type=int, default=0)
    for name in ("lr", "min-lr", "lr-warmup-init"):
        parser.add_argument(f"--{name}", type=float)
    for name in ("lr-decay-style", "lr-wsd-decay-style"):
        parser.add_argument(f"--{name}")
    args = parser.parse_args(words(text))
    scheduler = OptimizerParamScheduler(
        optimizer := sgd(1.0),
        init_lr=args.lr_warmup_init,
        max_lr=args.lr,
        min_lr=args.min_lr,
        lr_warmup_steps=args.lr_warmup_iters * batch,
        lr_decay_steps=args.lr_decay_iters * batch,
        lr_decay_style=args.lr_decay_style,
        start_wd=0,
        end_wd=0,
        wd_incr_steps=args.train_iters * batch,
        wd_incr_style="constant",
        wsd_decay_steps=args.lr_wsd_decay_iters * batch,
        lr_wsd_decay_style=args.lr_wsd_decay_style,
    )
    return applied(optimizer, lambda: scheduler.step(batch), args.train_iters)


def torchtitan(text, settings):
    optimizers = OptimizersContainer.Config(optimizers=[AdamW.Config(pattern=".*")])
    config = SimpleNamespace(training=TrainingConfig(), optim=Optim.Config(optimizer=optimizers))
    exec(text, {"config": config})  # The configs have slots, so a wrong name fails here.
    optimizer, steps = sgd(optimizers.optimizers[0].lr), config.training.steps
    scheduler = config.optim.lr_scheduler.build(optimizers=[optimizer], training_steps=steps)
    return applied(optimizer, scheduler.step, steps)


def deepspeed(text, settings):
    block, optimizer = json.loads(text)["scheduler"], sgd(settings["lr"])
    scheduler = getattr(lr_schedules, block["type"])(optimizer, **block["params"])
    return applied(optimizer, scheduler.step, settings["steps"])


def olmo(text, settings):
    config = TrainConfig.load(DEFAULTS, list(map(clean_opt, words(text))), validate_paths=False)
    scheduler, peak = build_scheduler(config), config.optimizer.learning_rate
    return [
        scheduler.get_lr(peak, step, config.max_duration) for step in range(1, config.stop_at + 1)
    ]


REPLAYS = {run.__name__: run for run in (transformers, megatron, torchtitan, deepspeed, olmo)}


@pytest.mark.parametrize(
    ("name", "shape"),
    [(name, shape) for name, host in _TRAINERS.items() for shape in host.shapes],
    ids=str,
)
def test_every_built_in_shape_is_described_to_the_last_step(name, shape):
    host = _TRAINERS[name]
    bend = {None: {}, "decay_steps": {"decay_steps": 17}, "power": {"power": 1.7}}[shape.free]
    knobs = Knobs(shape.curve, STEPS, 7, 3e-5, **bend)
    for changes in ({}, {"floor": 0.1}, {"warmup": 0}, {"warmup": 2, "floor": 0.3}):
        settings = host.settings(replace(knobs, **changes))
        described = host.rates(settings, np.arange(float(STEPS)))
        replayed = REPLAYS[name](host.text(settings), settings)
        assert replayed == pytest.approx(described, rel=1e-9, abs=1e-18), changes


@pytest.mark.parametrize("name", REPLAYS)
@pytest.mark.parametrize(
    "plan",
    [
        cosine(400, 3e-4, warmup=40, floor=0.1),
        warmup_stable_decay(400, 1e-3, 77, warmup=10, decay="one_minus_sqrt"),
        polynomial(400, 0.5, 3),
    ],
)
def test_the_stated_distance_is_that_of_the_real_scheduler(name, plan):
    export = nearest_builtin(plan, name)
    gaps = np.abs(REPLAYS[name](export.text, export.settings) - plan.lr) / plan.lr.max()
    assert export.typical_gap == pytest.approx(np.sqrt(np.mean(gaps**2)), abs=1e-9)
    assert export.largest_gap == pytest.approx(gaps.max(), abs=1e-9)


@pytest.mark.parametrize("name", REPLAYS)
def test_the_version_named_is_the_one_replayed(name):
    package = {"megatron": "megatron-core", "olmo": "ai2-olmo"}.get(name, name)
    assert _TRAINERS[name].version.endswith(metadata.version(package))
