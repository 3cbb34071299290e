"""Real DeepSpeed engines on one CPU process, alone and under a Transformers Trainer."""

import deepspeed
import numpy as np
import pytest
import torch
from transformers import Trainer, TrainingArguments

from optsched.errors import InputError
from optsched.integrations.torch import ScheduleLR
from optsched.integrations.transformers import use_schedule
from optsched.schedules import linear

PLAN = linear(8, 0.5, warmup=3)
ADAM = {"type": "AdamW", "params": {"lr": 0.01, "weight_decay": 0, "torch_adam": True}}


@pytest.fixture(autouse=True)
def under_deepspeed(deepspeed_process, monkeypatch):
    monkeypatch.setenv("ACCELERATE_USE_DEEPSPEED", "true")


class Slope(torch.nn.Module):
    """Its gradients are constant, so Adam moves each weight by the rate.

    A Trainer puts the bias in a second group, which ZeRO steps in a call of its own.
    """

    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.zeros(2))
        self.bias = torch.nn.Parameter(torch.zeros(2))
        self.path = []

    def forward(self, x):
        self.path.append([self.weight[0].item(), self.bias[0].item()])
        return {"loss": 10 - self.weight.sum() - self.bias.sum()}

    def check_moves(self, rates, accumulation=1):
        """A weight is seen before each update, so the last update's move is not."""
        for moved in np.diff(self.path[::accumulation], axis=0).T:
            assert moved == pytest.approx(rates[:-1], rel=1e-4)


def train(folder, stage, blocks, accumulation=1, resume=None):
    config = {"train_micro_batch_size_per_gpu": "auto", "gradient_accumulation_steps": "auto"}
    config |= {"zero_optimization": {"stage": stage, "reduce_bucket_size": 100}} | blocks
    config["zero_optimization"]["allgather_bucket_size"] = 100
    arguments = TrainingArguments(
        str(folder),
        deepspeed=config,
        max_steps=PLAN.steps,
        learning_rate=0.01,
        optim="adamw_torch",
        gradient_accumulation_steps=accumulation,
        save_steps=4,
        report_to=[],
        disable_tqdm=True,
    )
    trainer = Trainer(model := Slope(), arguments, None, [{"x": torch.zeros(1)}] * 128)
    use_schedule(trainer, PLAN)
    trainer.train(resume_from_checkpoint=resume and str(resume))
    assert isinstance(trainer.model_wrapped, deepspeed.DeepSpeedEngine)
    return model


@pytest.mark.parametrize("stage", [0, 2, 3])
@pytest.mark.parametrize("blocks", [{}, {"optimizer": ADAM}], ids=["trainers", "deepspeeds"])
def test_a_trainer_follows_the_plan_with_either_optimizer_and_resumes(
    tmp_path, stage, blocks, recwarn
):
    train(tmp_path, stage, blocks, accumulation=2).check_moves(PLAN.lr, 2)
    resumed = train(tmp_path / "on", stage, blocks, 2, resume=tmp_path / "checkpoint-4")
    resumed.check_moves(PLAN.lr[4:], 2)
    assert not [warning for warning in recwarn if "optsched" in warning.filename]


def test_a_scheduler_block_is_refused_by_name(tmp_path):
    with pytest.raises(InputError, match='"scheduler" block'):
        train(tmp_path, 0, {"scheduler": {"type": "WarmupLR", "params": {}}})


@pytest.mark.parametrize("stage", [1, 3])
@pytest.mark.parametrize("engine_steps_it", [True, False])
def test_a_bare_engine_follows_the_plan_whoever_steps_the_scheduler(stage, engine_steps_it):
    model = Slope()
    zero = {"stage": stage, "reduce_bucket_size": 100, "allgather_bucket_size": 100}
    engine, optimizer, _, _ = deepspeed.initialize(
        model=model,
        model_parameters=[{"params": [model.weight]}, {"params": [model.bias]}],
        lr_scheduler=(lambda optimizer: ScheduleLR(optimizer, PLAN)) if engine_steps_it else None,
        config={"train_batch_size": 1, "optimizer": ADAM, "zero_optimization": zero},
    )
    if not engine_steps_it:
        ScheduleLR(optimizer, PLAN)
    for _ in range(PLAN.steps):
        engine.backward(engine(torch.zeros(1))["loss"])
        engine.step()
    model.check_moves(PLAN.lr)
