"""Real Lightning Trainers, judged by how far each update moved a weight."""

import pickle

import lightning.pytorch
import numpy as np
import pytest
import pytorch_lightning
import torch
from lightning.pytorch.callbacks import LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins import MixedPrecision
from torch.utils.data import DataLoader

from optsched.errors import InputError
from optsched.forecast import read_log
from optsched.integrations.lightning import ScheduleCallback
from optsched.integrations.torch import ScheduleBatchSampler, ScheduleLR
from optsched.schedules import Schedule, linear, write_schedule

PLAN = linear(12, 0.5, warmup=3)


def fit(
    callbacks=(),
    package=lightning.pytorch,
    scheduler=None,
    faults=None,
    resume=None,
    loader=None,
    manual=False,
    **options,
):
    """The moves of a weight whose gradient is −1. `faults` changes the loss of some batches."""

    class Slope(package.LightningModule):
        def __init__(self):
            super().__init__()
            self.weight = torch.nn.Parameter(torch.zeros((), dtype=torch.float64))
            self.automatic_optimization = not manual
            self.path = []

        def training_step(self, batch, index):
            self.path.append(self.weight.item())
            loss = 10 - self.weight
            self.log("loss", loss, batch_size=1)
            if manual:
                self.optimizers().zero_grad()
                self.manual_backward(loss)
                self.optimizers().step()
            return (faults or {}).get(len(self.path), lambda loss: loss)(loss)

        def configure_optimizers(self):
            optimizer = torch.optim.SGD(self.parameters(), lr=0.01)
            return ([optimizer], [scheduler(optimizer)]) if scheduler else optimizer

    settings = {"max_steps": 12, "logger": False, "accelerator": "cpu"}
    settings |= {"enable_progress_bar": False, "enable_model_summary": False}
    settings["enable_checkpointing"] = any(isinstance(c, ModelCheckpoint) for c in callbacks)
    module = Slope()
    trainer = package.Trainer(callbacks=list(callbacks), **settings | options)
    trainer.fit(module, loader or DataLoader(range(6)), ckpt_path=resume)
    moves = np.diff([*module.path, module.weight.item()])
    return moves[moves != 0]


def checkpoints(folder):
    return ModelCheckpoint(folder, "{step}", every_n_train_steps=1, save_top_k=-1)


@pytest.mark.parametrize("package", [lightning.pytorch, pytorch_lightning])
@pytest.mark.parametrize("accumulation", [1, 3])
def test_each_update_runs_at_its_row(package, accumulation, recwarn):
    callback = pickle.loads(pickle.dumps(ScheduleCallback(PLAN)))  # As ddp_spawn does.
    assert fit([callback], package, accumulate_grad_batches=accumulation) == pytest.approx(PLAN.lr)
    assert not [warning for warning in recwarn if "optsched" in warning.filename]


def test_manual_optimization_too():
    assert fit([ScheduleCallback(PLAN)], manual=True) == pytest.approx(PLAN.lr)


def test_a_bare_scheduler_keeps_up_though_lightning_steps_it_once_an_epoch():
    assert fit(scheduler=lambda optimizer: ScheduleLR(optimizer, PLAN)) == pytest.approx(PLAN.lr)


@pytest.mark.parametrize("fault", ["overflow", "no loss"])
def test_a_skipped_update_uses_up_no_row_even_across_a_resume(fault, tmp_path):
    def options():
        scaled = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
        return {"plugins": [scaled]} if fault == "overflow" else {}

    spoil = (lambda loss: loss * np.inf) if fault == "overflow" else (lambda loss: None)
    callbacks = [ScheduleCallback(PLAN), checkpoints(tmp_path)]
    with pytest.warns(UserWarning, match="after 10 of the schedule's 12 steps"):
        moved = fit(callbacks, faults={1: spoil, 4: spoil}, **options())
    assert moved == pytest.approx(PLAN.lr[:10])
    with pytest.warns(UserWarning, match="after 10 of"):
        moved = fit([ScheduleCallback(PLAN)], resume=tmp_path / "step=6.ckpt", **options())
    assert moved == pytest.approx(PLAN.lr[4:10])


@pytest.mark.parametrize("step", [4, 6])
@pytest.mark.parametrize("first_run", ["planned", "unplanned"])
def test_a_resume_goes_on_at_its_step(tmp_path, step, first_run):
    fit([checkpoints(tmp_path), *([ScheduleCallback(PLAN)] if first_run == "planned" else [])])
    moved = fit([ScheduleCallback(PLAN)], resume=tmp_path / f"step={step}.ckpt")
    assert moved == pytest.approx(PLAN.lr[step:])


def test_lightnings_monitor_logs_the_plan(tmp_path):
    logger = CSVLogger(tmp_path)
    fit([LearningRateMonitor("step"), ScheduleCallback(PLAN)], logger=logger, log_every_n_steps=1)
    assert read_log(logger.log_dir).schedule.lr[:11] == pytest.approx(PLAN.lr[:11])


def test_what_would_override_or_cut_the_plan_is_refused():
    with pytest.raises(InputError, match="ConstantLR from configure_optimizers"):
        fit([ScheduleCallback(PLAN)], scheduler=torch.optim.lr_scheduler.ConstantLR)
    with pytest.raises(InputError, match="6 updates and the schedule covers 12"):
        fit([ScheduleCallback(PLAN)], max_steps=-1, max_epochs=1)
    assert fit([ScheduleCallback(PLAN, batch_ratio=2)], max_steps=6) == pytest.approx(PLAN.lr[::2])


def test_a_batch_ramp_needs_its_sampler():
    ramp = Schedule(PLAN.lr, batch=range(1, 13))
    with pytest.raises(InputError, match="ScheduleBatchSampler"):
        fit([ScheduleCallback(ramp)])
    loader = DataLoader(range(6), batch_sampler=ScheduleBatchSampler(range(6), ramp))
    assert fit([ScheduleCallback(ramp)], loader=loader) == pytest.approx(PLAN.lr)


@pytest.mark.parametrize("start_step", [0, 4])
def test_a_ramp_resumes_at_its_step_whether_or_not_the_sampler_is_told(tmp_path, start_step):
    ramp, sizes = Schedule(PLAN.lr, batch=range(1, 13)), []

    class Sizes(lightning.pytorch.Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            sizes.append(len(batch))

    def loader(start=0):
        sampler = ScheduleBatchSampler(range(6), ramp, start_step=start)
        return DataLoader(range(6), batch_sampler=sampler)

    fit([ScheduleCallback(ramp), checkpoints(tmp_path)], loader=loader())
    resume = tmp_path / "step=4.ckpt"
    moved = fit([ScheduleCallback(ramp), Sizes()], loader=loader(start_step), resume=resume)
    assert moved == pytest.approx(PLAN.lr[4:]) and sizes == list(range(5, 13))
    with pytest.raises(InputError, match="leave out `start_step`"):
        fit([ScheduleCallback(ramp)], loader=loader(4))


def test_another_weight_decay_than_the_plans_is_called_out(tmp_path):
    write_schedule(PLAN, tmp_path / "plan.csv", {"weight_decay": 0.1})
    with pytest.warns(UserWarning, match="weight decay of 0.1, and the optimizer has 0;"):
        fit([ScheduleCallback(tmp_path / "plan.csv")])
