"""OLMo's own Trainer under a schedule."""

from types import SimpleNamespace

import pytest
import torch
import torch.distributed as dist
from olmo import config
from olmo.model import OLMo
from olmo.optim import build_optimizer
from olmo.train import Trainer
from torch.nn.parallel import DistributedDataParallel

from optsched.errors import InputError
from optsched.integrations.olmo import OlmoScheduler
from optsched.schedules import Schedule, linear, warmup_stable_decay
from optsched.training.trainers.device import join_processes

pytestmark = pytest.mark.filterwarnings("ignore:.*[aA]utocast")

PLAN = linear(12, 0.01, warmup=3)
CONTEXT = 8


class OneEpochTrainer(Trainer):
    max_epochs = 1  # OLMo would ask the loader, which here is a list.


def rates(scheduler, batch=2, done=0, tokens_seen=0, stop=12, duration=12, units="steps"):
    """The rate of every parameter group at each update of a run."""
    if not dist.is_initialized():
        join_processes(torch.device("cpu"))
    shape = {"d_model": 8, "n_heads": 1, "n_layers": 1, "vocab_size": 128, "embedding_size": 128}
    settings = config.TrainConfig(
        model=config.ModelConfig(**shape, max_sequence_length=CONTEXT, init_device="cpu"),
        optimizer=config.OptimizerConfig(name=config.OptimizerType.adamw),
        scheduler=config.SchedulerConfig(units=config.SchedulerUnits(units)),
        max_duration=duration,
        stop_at=stop,
        global_train_batch_size=batch,
        device_train_batch_size=batch,
        device_train_microbatch_size=1,
        precision="fp32",
        distributed_strategy=config.DistributedStrategy.ddp,
        ddp=config.DDPConfig(),
        fsdp=None,
        gen1_gc_interval=None,
    )
    model = OLMo(settings.model)
    replicated = DistributedDataParallel(model)
    optimizer, seen = build_optimizer(settings, replicated), []

    # A step hook can fire twice, as OLMo's AdamW calls torch's.
    def step(update=optimizer.step):
        seen.append({group["lr"] for group in optimizer.param_groups})
        update()

    optimizer.step = step
    loader = [{"input_ids": torch.ones(batch, CONTEXT, dtype=torch.long)}] * (stop - done)
    trainer = OneEpochTrainer(
        cfg=settings,
        model=model,
        dist_model=replicated,
        optim=optimizer,
        scheduler=scheduler,
        train_loader=loader,
        device=torch.device("cpu"),
        evaluators=[],
        global_step=done,
        global_train_tokens_seen=tokens_seen,
    )
    trainer.fit()
    return [rate for (rate,) in seen]


@pytest.mark.parametrize("plan", [PLAN, warmup_stable_decay(12, 0.01, 0, warmup=2)])
def test_each_update_runs_at_its_row_whatever_the_micro_batches(plan):
    assert rates(OlmoScheduler(plan)) == plan.lr.tolist()


def test_a_resume_needs_no_state_but_the_step():
    assert rates(OlmoScheduler(PLAN), done=5) == PLAN.lr[5:].tolist()


def test_counted_in_tokens_it_survives_a_doubled_batch():
    scheduler = OlmoScheduler(PLAN, tokens_per_step=2 * CONTEXT)
    run = {"duration": f"{12 * 2 * CONTEXT}T", "units": "tokens"}
    assert rates(scheduler, stop=4, **run) == PLAN.lr[:4].tolist()
    resumed = rates(scheduler, batch=4, done=4, tokens_seen=4 * 2 * CONTEXT, stop=8, **run)
    assert resumed == PLAN.lr[5::2].tolist()


@pytest.mark.parametrize("run", [{"duration": 6}, {"units": "tokens"}])
def test_a_run_of_another_length_or_unit_is_refused(run):
    with pytest.raises(InputError, match="match max_duration"):
        rates(OlmoScheduler(PLAN), **run)


def test_momentum_is_refused_rather_than_dropped():
    with pytest.raises(InputError, match="rate alone"):
        OlmoScheduler(Schedule([0.1], beta=0.5))


def test_olmos_steps_past_its_duration_are_called_out():
    with pytest.warns(UserWarning, match="passed the schedule's 12 steps"):
        assert rates(OlmoScheduler(PLAN), stop=13)[-2:] == [PLAN.lr[-1]] * 2


def test_it_asks_for_the_weight_decay_that_it_cannot_see(recwarn):
    plan = SimpleNamespace(schedule=PLAN, weight_decay=0.1)
    OlmoScheduler(plan, weight_decay=0.1)
    assert not recwarn
    with pytest.warns(UserWarning, match="cannot see"):
        OlmoScheduler(plan)
    with pytest.warns(UserWarning, match="the optimizer has 0.01"):
        OlmoScheduler(plan, weight_decay=0.01)
