"""Run the adapters on two gloo processes, on loopback, and write what each process saw.

    python two_ranks.py FOLDER

The hosts take long to import, so they are imported once, and the two processes are forked.
"""

import json
import multiprocessing
import os
import sys
import traceback
import warnings
from datetime import timedelta
from functools import partial
from pathlib import Path

import lightning.pytorch as lightning
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as checkpoint
from accelerate import Accelerator, DataLoaderConfiguration
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, RandomSampler
from transformers import Trainer, TrainingArguments

from optsched import InputError
from optsched.integrations.lightning import ScheduleCallback
from optsched.integrations.torch import ScheduleBatchSampler, ScheduleLR
from optsched.integrations.transformers import use_schedule
from optsched.schedules import Schedule

RATES = [0.125, 0.5, 0.4, 0.3, 0.2, 0.1]
RAMP = Schedule(RATES, batch=[4, 4, 5, 7, 8, 13])
DATA = range(41)  # One epoch, of an odd length.


class Slope(lightning.LightningModule):
    """Its gradients are −1, so SGD and Adam both move each weight by the rate."""

    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.zeros(2))
        self.bias = torch.nn.Parameter(torch.zeros(2))
        self.seen = {"path": [], "batches": [], "held_out": []}

    def forward(self, x):
        self.seen["path"].append(self.weight[0].item())
        self.seen["batches"].append(x.tolist())
        return {"loss": 10 - self.weight.sum() - self.bias.sum()}

    def training_step(self, batch):
        return self(batch)

    def validation_step(self, batch):
        self.seen["held_out"] += batch.tolist()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters())

    def report(self):
        weight = self.weight.full_tensor() if hasattr(self.weight, "to_local") else self.weight
        return self.seen | {"path": [*self.seen["path"], weight[0].item()]}


def ramped(sampler, **options):
    return DataLoader(DATA, batch_sampler=ScheduleBatchSampler(sampler, RAMP, **options))


def train(model, optimizer, scheduler, loader, after_update=lambda: None):
    for batch in loader:
        model(batch)["loss"].backward()
        optimizer.step()
        optimizer.zero_grad()
        scheduler.step()
        after_update()


def ddp(sampler, folder, make=torch.optim.SGD):
    model = DistributedDataParallel(Slope())
    optimizer = make(model.parameters(), lr=1.0)
    train(model, optimizer, ScheduleLR(optimizer, RAMP), ramped(sampler()))
    return model.module.report()


def seeded_by_rank():
    return RandomSampler(DATA, generator=torch.Generator().manual_seed(dist.get_rank()))


def sharded_resume(make, folder):
    """FSDP2, saved before the first update and after each, and resumed from the third."""

    def build():
        model = fully_shard(Slope(), mesh=init_device_mesh("cpu", (2,)))
        optimizer = make(model.parameters())
        return model, optimizer, ScheduleLR(optimizer, RAMP)

    def state(model, optimizer, scheduler):
        weights, moments = get_state_dict(model, optimizer)
        return {"model": weights, "optimizer": moments, "scheduler": scheduler}

    def save():
        checkpoint.save(state(*first), checkpoint_id=folder / str(first[2].last_epoch))

    first = build()
    save()
    train(*first, ramped(DATA), save)
    model, optimizer, scheduler = second = build()
    checkpoint.load(loaded := state(*second), checkpoint_id=folder / "3")
    set_state_dict(
        model, optimizer, model_state_dict=loaded["model"], optim_state_dict=loaded["optimizer"]
    )
    train(model, optimizer, scheduler, ramped(DATA, start_step=3))
    return first[0].report() | {"resumed": model.report()}


def accelerate(accumulation, folder, prepare_loader=True):
    accelerator = Accelerator(cpu=True, gradient_accumulation_steps=accumulation)
    optimizer = torch.optim.SGD((inner := Slope()).parameters())
    loader = ramped(RandomSampler(DATA), accumulation=accumulation)
    model, optimizer, scheduler = accelerator.prepare(inner, optimizer, ScheduleLR(optimizer, RAMP))
    loader = accelerator.prepare(loader) if prepare_loader else loader
    for batch in loader:
        with accelerator.accumulate(model):
            accelerator.backward(model(batch)["loss"])
            optimizer.step()
            scheduler.step()
            optimizer.zero_grad()
    return inner.report() | {"length": len(loader)}


def misconfigured(folder):
    found = []
    dispatching = DataLoaderConfiguration(dispatch_batches=True)
    for options in ({"gradient_accumulation_steps": 2}, {"dataloader_config": dispatching}):
        try:
            list(Accelerator(cpu=True, **options).prepare(ramped(DATA)))
        except InputError as error:
            found.append(str(error))
    return {"refusals": found}


def fit_lightning(folder, **options):
    def fit(resume=None):
        saving = ModelCheckpoint(folder, "{step}", every_n_train_steps=3, save_top_k=-1)
        trainer = lightning.Trainer(
            accelerator="cpu",
            devices=2,
            strategy="ddp",
            max_steps=RAMP.steps,
            callbacks=[ScheduleCallback(RAMP), saving],
            logger=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            **options,
        )
        trainer.fit(
            model := Slope(), ramped(RandomSampler(DATA)), DataLoader(range(4)), None, resume
        )
        return model.report()

    return fit() | {"resumed": fit(folder / "step=3.ckpt")}


def transformers(folder):
    arguments = TrainingArguments(
        str(folder), max_steps=6, optim="sgd", max_grad_norm=0, use_cpu=True, disable_tqdm=True
    )
    trainer = Trainer(model := Slope(), arguments, None, [{"x": torch.zeros(1)}] * 128)
    use_schedule(trainer, RATES)
    trainer.train()
    return model.report()


CASES = {
    "ddp": partial(ddp, lambda: DATA),
    "ddp, random": partial(ddp, lambda: RandomSampler(DATA)),
    "ddp, distributed sampler": partial(ddp, lambda: DistributedSampler(DATA)),
    "ddp, seeded by rank": partial(ddp, seeded_by_rank),
    "zero": partial(
        ddp, lambda: DATA, make=partial(ZeroRedundancyOptimizer, optimizer_class=torch.optim.SGD)
    ),
    "fsdp, sgd": partial(sharded_resume, torch.optim.SGD),
    # Without momentum, Adam's first step with no gradient leaves no trace in later moves.
    "fsdp, adam": partial(sharded_resume, partial(torch.optim.Adam, betas=(0.0, 0.0))),
    "accelerate": partial(accelerate, 1),
    "accelerate, accumulating": partial(accelerate, 2),
    "accelerate, own loader": partial(accelerate, 1, prepare_loader=False),
    "accelerate, misconfigured": misconfigured,
    "transformers": transformers,
    "lightning": fit_lightning,
    "lightning, accumulating": partial(fit_lightning, accumulate_grad_batches=2),
    "lightning, own sampler": partial(fit_lightning, use_distributed_sampler=False),
}


def run(rank, folder):
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE="2", LOCAL_WORLD_SIZE="2")
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT="0", GLOO_SOCKET_IFNAME="lo")
    store = dist.FileStore(str(folder / "store"), 2)
    dist.init_process_group("gloo", None, timedelta(minutes=3), 2, rank, store)
    found = {}
    for number, (name, case) in enumerate(CASES.items()):
        torch.manual_seed(rank)  # As is usual, for dropout.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                found[name] = case(folder / str(number))
            except Exception:
                found[name] = {"error": traceback.format_exc()}
        found[name]["warnings"] = [str(w.message) for w in caught if "/optsched/" in w.filename]
    (folder / f"{rank}.json").write_text(json.dumps(found))
    dist.barrier()


if __name__ == "__main__":
    fork = multiprocessing.get_context("fork")
    ranks = [fork.Process(target=run, args=(rank, Path(sys.argv[1]))) for rank in (0, 1)]
    for process in ranks:
        process.start()
    for process in ranks:
        process.join()
    sys.exit(any(process.exitcode for process in ranks))
