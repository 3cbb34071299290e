"""Each trainer that `export` knows, set up from the printed text and run on a tiny model.

A host takes an export and a folder. With `stop` it ends there and saves a checkpoint, and with
`resume` it loads that one first. `updates` gives what its optimizer then applied.
"""

import json
import os
import shlex
from argparse import ArgumentParser
from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

import deepspeed as ds
import numpy as np
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as checkpoint
from megatron.core import num_microbatches_calculator as batches
from megatron.core.optimizer import FP32Optimizer, OptimizerConfig, _get_param_groups
from megatron.core.optimizer_param_scheduler import OptimizerParamScheduler
from olmo.config import TrainConfig
from olmo.data import IterableDataset
from olmo.model import OLMo
from olmo.optim import build_optimizer, build_scheduler
from olmo.train import Trainer as OlmoTrainer
from olmo.util import clean_opt
from olmo_core.data import NumpyDataLoaderConfig, NumpyFSLDatasetConfig, TokenizerConfig
from olmo_core.distributed import parallel
from olmo_core.nn.transformer import TransformerConfig
from olmo_core.optim import AdamWConfig, OptimGroupOverride
from olmo_core.train import Duration, TrainerConfig
from olmo_core.train.callbacks import Callback, CheckpointerCallback, GarbageCollectorCallback
from olmo_core.train.train_module import TransformerDataParallelConfig, TransformerTrainModuleConfig
from torch.nn.parallel import DistributedDataParallel
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)
from torch.utils.data import DataLoader
from torchtitan.components.optim import AdamW, Optim, OptimizersContainer
from torchtitan.config.configs import TrainingConfig
from transformers import HfArgumentParser, Trainer, TrainerCallback, TrainingArguments

SEQUENCE = 4


def join_one_process():
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    if not dist.is_initialized():
        dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)


@contextmanager
def recording():
    """The rate of each group, and the weight decay, at every update of any optimizer."""
    seen, open_calls = SimpleNamespace(groups=[], rates=[], decays=[]), []

    def before(optimizer, *_):
        open_calls.append(optimizer)

    def after(optimizer, *_):
        open_calls.pop()
        groups = optimizer.param_groups
        gradients = [p.grad for group in groups for p in group["params"] if p.grad is not None]
        # OLMo's AdamW calls torch's, and a checkpointer makes a call with no gradient.
        if not open_calls and any(gradient.any() for gradient in gradients):
            seen.groups.append([float(group["lr"]) for group in groups])
            seen.rates.append(max(seen.groups[-1]))
            seen.decays.append(max(group["weight_decay"] for group in groups))

    with register_optimizer_step_pre_hook(before), register_optimizer_step_post_hook(after):
        yield seen


def updates(host, export, folder, **options):
    """`rates`, `decays` and, where the host takes one setting for it, `batches` in tokens."""
    with recording() as seen:
        seen.batches = HOSTS[host](export, folder, **options)
    return seen


class Slope(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.zeros(2, 2))

    def forward(self, x=None):
        return {"loss": 10 - self.weight.sum()}


def words(text):
    return shlex.split(text.replace("\\\n", ""))


def training_arguments(text, *more):
    parser = HfArgumentParser(TrainingArguments)
    flags = [*words(text), "--use_cpu", "--report_to", "none", "--disable_tqdm", "true", *more]
    return parser.parse_args_into_dataclasses(flags)[0]


def transformers(export, folder, stop=None, resume=False):
    class Stop(TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            control.should_save = state.global_step == stop
            control.should_training_stop |= control.should_save

    arguments = training_arguments(export.text, "--output_dir", str(folder))
    data = [{"x": torch.zeros(1)}] * 1000
    Trainer(Slope(), arguments, None, data, callbacks=[Stop()]).train(resume)


def megatron_arguments(text):
    """Its parser of flags is not in the package. These are the names and defaults in its source."""
    parser = ArgumentParser(allow_abbrev=False)
    for unit in ("iters", "samples"):
        for name in ("train", "lr-warmup", "lr-decay", "lr-wsd-decay"):
            parser.add_argument(f"--{name}-{unit}", type=int, default=0)
    for name in ("lr", "min-lr", "lr-warmup-init"):
        parser.add_argument(f"--{name}", type=float)
    for name in ("lr-decay-style", "lr-wsd-decay-style"):
        parser.add_argument(f"--{name}")
    parser.add_argument("--weight-decay", type=float, default=0.01)
    parser.add_argument("--global-batch-size", type=int, default=4)
    parser.add_argument("--rampup-batch-size", nargs=3, type=int)
    parser.add_argument("--override-opt_param-scheduler", action="store_true")
    args = parser.parse_args(words(text))
    assert not (args.train_iters and (args.rampup_batch_size or args.train_samples))
    return args


def megatron(export, folder, stop=None, resume=False, adapt=None):
    """Its training loop needs a GPU, so the lines around these real parts follow its source."""

    def samples(name):
        return vars(args)[f"{name}_iters"] * args.global_batch_size + vars(args)[f"{name}_samples"]

    join_one_process()
    args, model = megatron_arguments(export.text), Slope()
    groups = _get_param_groups([model], OptimizerConfig(lr=args.lr, min_lr=args.min_lr), {})
    optimizer = FP32Optimizer.__new__(FP32Optimizer)  # Its constructor asks for a GPU.
    optimizer.optimizer, optimizer.is_stub_optimizer = torch.optim.AdamW(groups), False
    scheduler = OptimizerParamScheduler(
        optimizer,
        init_lr=args.lr_warmup_init,
        max_lr=args.lr,
        min_lr=args.min_lr,
        lr_warmup_steps=samples("lr_warmup"),
        lr_decay_steps=samples("lr_decay"),
        lr_decay_style=args.lr_decay_style,
        start_wd=args.weight_decay,
        end_wd=args.weight_decay,
        wd_incr_steps=samples("train"),
        wd_incr_style="constant",
        use_checkpoint_opt_param_scheduler=False,
        override_opt_param_scheduler=args.override_opt_param_scheduler,
        wsd_decay_steps=samples("lr_wsd_decay"),
        lr_wsd_decay_style=args.lr_wsd_decay_style,
    )
    if adapt:
        adapt(scheduler, args)
    calculator = batches._build_num_microbatches_calculator(
        1, args.rampup_batch_size, args.global_batch_size, 1, 1, False
    )
    step, sizes = 0, []
    if resume:
        step, moments, position = torch.load(folder / "megatron.pt")
        optimizer.load_state_dict(moments)
        scheduler.load_state_dict(position)
    while step != (stop or args.train_iters or -1):
        calculator.update(scheduler.num_steps, True)
        size = calculator.get_current_global_batch_size()
        if args.train_samples and scheduler.num_steps + size > args.train_samples:
            break
        model()["loss"].backward()
        optimizer.optimizer.step()
        scheduler.step(size)
        sizes.append(size * SEQUENCE)
        step += 1
    if stop:
        torch.save([step, optimizer.state_dict(), scheduler.state_dict()], folder / "megatron.pt")
    return sizes


def torchtitan(export, folder, stop=None, resume=False, adapt=None):
    optimizers = OptimizersContainer.Config(optimizers=[AdamW.Config(pattern=".*")])
    config = SimpleNamespace(training=TrainingConfig(), optim=Optim.Config(optimizer=optimizers))
    exec(export.text, {"config": config})  # The configs have slots, so a wrong name fails here.
    model, steps = Slope(), config.training.steps
    optimizer = optimizers.build(model_parts=[model])
    scheduler = config.optim.lr_scheduler.build(optimizers=optimizer, training_steps=steps)
    state = {"optimizer": optimizer, "lr_scheduler": scheduler}
    if resume:
        checkpoint.load(state, checkpoint_id=folder, no_dist=True)
    left = range(scheduler.state_dict()["last_epoch"], stop or steps)
    if adapt:
        adapt(optimizer, left.start)
    for _ in left:
        model()["loss"].backward()
        optimizer.optimizers[0].step()
        scheduler.step()
    if stop:
        checkpoint.save(state, checkpoint_id=folder, no_dist=True)
    return [config.training.num_tokens_per_train_step for _ in left]


def deepspeed(export, folder, stop=None, resume=False, stage=0, scheduler=None):
    join_one_process()
    zero = {"stage": stage, "reduce_bucket_size": 100, "allgather_bucket_size": 100}
    config = {"gradient_accumulation_steps": 1, "zero_optimization": zero} | json.loads(export.text)
    config["optimizer"]["params"]["torch_adam"] = True  # Its own Adam would have to be compiled.
    model = Slope()
    if scheduler:
        del config["scheduler"]
    engine, *_ = ds.initialize(
        model=model, model_parameters=model.parameters(), config=config, lr_scheduler=scheduler
    )
    if resume:
        engine.load_checkpoint(folder, load_lr_scheduler_states=scheduler is None)
    left = range(engine.global_steps, stop or export.settings["steps"])
    for _ in left:
        engine.backward(engine()["loss"])
        engine.step()
    if stop:
        engine.save_checkpoint(folder)
    return [engine.train_batch_size() * SEQUENCE for _ in left]


def olmo_config(text, *more):
    overrides = [*map(clean_opt, words(text)), *more]
    return TrainConfig.load(os.devnull, overrides, validate_paths=False)


def olmo(export, folder, stop=None, resume=False):
    join_one_process()
    shape = {"d_model": 8, "n_heads": 1, "n_layers": 1, "vocab_size": 128, "embedding_size": 128}
    shape |= {"max_sequence_length": SEQUENCE, "init_device": "cpu"}
    own = ["optimizer.name=adamw", "precision=fp32", "distributed_strategy=ddp", "fsdp=null"]
    own += ["ddp.grad_sync_mode=batch", "gen1_gc_interval=null", f"save_folder={folder}"]
    own += [f"model.{name}={value}" for name, value in shape.items()]
    config = olmo_config(export.text, *own, *[f"stop_at={stop}"] * bool(stop))
    config.device_train_batch_size = batch = config.global_train_batch_size
    config.save_num_unsharded_checkpoints_to_keep = 0
    data = IterableDataset([[1] * SEQUENCE] * 2000, batch, num_threads=0)
    replicated = DistributedDataParallel(model := OLMo(config.model))
    trainer = OlmoTrainer(
        cfg=config,
        model=model,
        dist_model=replicated,
        optim=build_optimizer(config, replicated),
        scheduler=build_scheduler(config),
        train_loader=DataLoader(data, batch, collate_fn=_stacked),
        device=torch.device("cpu"),
        evaluators=[],
    )
    if resume:
        moments, position = torch.load(folder / "olmo.pt", weights_only=False)
        trainer.optim.load_state_dict(moments)
        trainer.load_trainer_state_dict(position)
    first = trainer.global_step
    trainer.fit()
    if stop:
        torch.save([trainer.optim.state_dict(), _olmo_position(trainer)], folder / "olmo.pt")
    return [trainer.tokens_per_batch] * (trainer.global_step - first)


def _stacked(items):
    return {"input_ids": torch.tensor([item["input_ids"] for item in items])}


def _olmo_position(trainer):
    """Its own saving asks a GPU for the state of its random numbers."""
    with mock.patch("torch.cuda.get_rng_state"):
        return {k: v for k, v in trainer.trainer_state_dict().items() if k != "rng"}


def olmo_core_config(text, folder):
    embeddings = OptimGroupOverride(["embeddings.weight"], {"weight_decay": 0.0})
    config = SimpleNamespace(
        train_module=TransformerTrainModuleConfig(
            rank_microbatch_size=SEQUENCE,
            max_sequence_length=SEQUENCE,
            dp_config=TransformerDataParallelConfig(name=parallel.DataParallelType.ddp),
            optim=AdamWConfig(group_overrides=[embeddings]),
        ),
        data_loader=NumpyDataLoaderConfig(global_batch_size=2 * SEQUENCE, seed=0),
        trainer=TrainerConfig(save_folder=str(folder), async_bookkeeping=False),
    )
    exec(text, {"config": config})
    for part in vars(config).values():  # These have no slots, so check the names.
        assert vars(part).keys() <= part.__dataclass_fields__.keys()
    return config


def olmo_core(export, folder, stop=None, resume=False, adapt=None):
    sizes = []

    class Count(Callback):
        def pre_step(self, batch):
            sizes.append(batch["input_ids"].numel())

    join_one_process()
    parallel._WORLD_MESH = None  # It expects one run a process.
    config = olmo_core_config(export.text, folder / "run")
    if adapt:
        adapt(config)
    module = config.train_module.merge([])  # As its scripts do, which rebuilds every field.
    json.dumps(module.as_config_dict())
    module.rank_microbatch_size = config.data_loader.global_batch_size
    np.ones(4000, dtype=np.uint16).tofile(folder / "tokens.npy")
    data = NumpyFSLDatasetConfig(
        paths=[str(folder / "tokens.npy")],
        sequence_length=SEQUENCE,
        tokenizer=TokenizerConfig(vocab_size=300, eos_token_id=0, pad_token_id=0),
        work_dir=str(folder / "work"),
    )
    shape = {"d_model": 8, "n_layers": 1, "n_heads": 1, "hidden_size_multiple_of": 8}
    model = TransformerConfig.llama_like(vocab_size=300, **shape).build()
    config.trainer.hard_stop = stop and Duration.steps(stop)
    config.trainer.no_checkpoints = not (stop or resume)
    config.trainer.add_callback("count", Count())
    config.trainer.add_callback("gc", GarbageCollectorCallback(enabled=False))
    saving = CheckpointerCallback(pre_train_checkpoint=False, save_async=False)
    config.trainer.add_callback("checkpointer", saving)
    config.trainer.build(module.build(model), config.data_loader.build(data.build())).fit()
    return sizes


HOSTS = {run.__name__: run for run in (transformers, megatron, torchtitan, deepspeed, olmo)}
HOSTS["olmo-core"] = olmo_core
