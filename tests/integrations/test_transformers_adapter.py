"""A real Trainer under a schedule, and the logs that it writes read back."""

from types import SimpleNamespace

import pytest
import torch
from transformers import Trainer, TrainingArguments

from optsched.errors import InputError
from optsched.forecast import read_log
from optsched.integrations.transformers import use_schedule
from optsched.schedules import Schedule, linear, warmup_stable_decay

PLAN = linear(12, 0.5, warmup=3)


class Slope(torch.nn.Module):
    """Its gradient is −1, so SGD moves its weight by the rate."""

    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.zeros(()))

    def forward(self, x):
        return {"loss": 10 - self.weight}


def train(folder, plan=PLAN, resume=None, batch_ratio=1, kind=Trainer, **changes):
    arguments = {
        "max_steps": plan and plan.steps,
        "optim": "sgd",
        "max_grad_norm": 0,
        "use_cpu": True,
    }
    arguments |= {"logging_steps": 1, "save_steps": 4, "report_to": [], "disable_tqdm": True}
    data = [{"x": torch.zeros(1)}] * 64
    trainer = kind(Slope(), TrainingArguments(str(folder), **arguments | changes), None, data)
    if plan:
        use_schedule(trainer, plan, batch_ratio=batch_ratio)
    trainer.train(resume_from_checkpoint=resume and str(resume))
    return trainer


def rates(trainer):
    return [row["learning_rate"] for row in trainer.state.log_history if "learning_rate" in row]


@pytest.mark.parametrize("plan", [PLAN, warmup_stable_decay(6, 0.5, 0, warmup=2)])
@pytest.mark.parametrize("accumulation", [1, 3])
def test_each_update_runs_at_its_row(tmp_path, plan, accumulation):
    trainer = train(tmp_path, plan, gradient_accumulation_steps=accumulation)
    assert rates(trainer) == pytest.approx(plan.lr)
    assert trainer.model.weight.item() == pytest.approx(plan.lr.sum())


def test_a_resumed_run_with_momentum_ends_where_an_unbroken_one_does(tmp_path):
    plan = Schedule(PLAN.lr, beta=0.3)
    whole = train(tmp_path, plan)
    resumed = train(tmp_path / "again", plan, resume=tmp_path / "checkpoint-4")
    expected = sum(lr * (1 - 0.7 ** (t + 1)) for t, lr in enumerate(plan.lr))
    assert resumed.model.weight.item() == whole.model.weight.item() == pytest.approx(expected)


def test_a_changed_batch_is_refused_until_it_is_declared(tmp_path):
    with pytest.raises(InputError, match="6 updates and the schedule covers 12"):
        train(tmp_path, max_steps=6)
    assert rates(train(tmp_path, max_steps=6, batch_ratio=2)) == pytest.approx(PLAN.lr[::2])


@pytest.mark.parametrize("log", ["checkpoint-12", "checkpoint-12/trainer_state.json", "runs"])
def test_its_logs_are_read(tmp_path, log):
    train(tmp_path, report_to=["tensorboard"])
    read = read_log(tmp_path / log)
    assert read.steps.tolist() == list(range(1, 13))
    assert read.losses[1:] == pytest.approx(10 - PLAN.lr.cumsum()[:-1], abs=1e-3)
    # The Trainer labels a row with the updates made, and gives the rate of the last of them.
    assert read.schedule.lr[1:] == pytest.approx(PLAN.lr[:-1])


def test_a_checkpoint_of_another_scheduler_goes_on_at_its_step(tmp_path):
    train(tmp_path, plan=None, max_steps=4, learning_rate=0.1, lr_scheduler_type="constant")
    resumed = train(tmp_path / "on", resume=tmp_path / "checkpoint-4")
    assert resumed.model.weight.item() == pytest.approx(0.4 + PLAN.lr[4:].sum())


def test_a_checkpoint_of_the_weights_alone_does_too(tmp_path):
    train(tmp_path, save_only_model=True)
    resumed = train(tmp_path / "on", resume=tmp_path / "checkpoint-4")
    assert resumed.model.weight.item() == pytest.approx(PLAN.lr.sum())


@pytest.mark.parametrize("optim", ["galore_adamw_layerwise", "lomo"])
def test_optimizers_that_work_in_the_backward_pass_are_refused(tmp_path, optim):
    with pytest.raises(InputError, match=optim):
        train(tmp_path, optim=optim)


def test_a_trainer_that_makes_its_own_scheduler_is_stopped_before_an_update(tmp_path):
    class Wilful(Trainer):
        def create_optimizer(self, model=None):
            super().create_optimizer()
            self.lr_scheduler = torch.optim.lr_scheduler.ConstantLR(self.optimizer)
            return self.optimizer

    with pytest.raises(InputError, match="its own ConstantLR"):
        train(tmp_path, kind=Wilful)


def test_another_weight_decay_than_the_plans_is_called_out(tmp_path):
    plan = SimpleNamespace(schedule=PLAN, steps=PLAN.steps, weight_decay=0.1)
    with pytest.warns(UserWarning, match="weight decay of 0.1, and the optimizer has 0;"):
        train(tmp_path, plan)
