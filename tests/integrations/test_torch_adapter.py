"""ScheduleLR on real optimizers, and against the scheduler bugs that other libraries have had."""

import io
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from accelerate import Accelerator
from accelerate.optimizer import AcceleratedOptimizer
from accelerate.scheduler import AcceleratedScheduler
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict
from torch.utils.data import DataLoader, DistributedSampler

import optsched
from optsched.errors import InputError
from optsched.integrations.torch import ScheduleBatchSampler, ScheduleLR
from optsched.schedules import Schedule, linear, warmup_stable_decay, write_schedule

PLAN = linear(12, 0.5, warmup=3)
RAMP = Schedule([0.1] * 5, batch=[1, 2, 3, 4, 5])


def sgd(**options):
    return torch.optim.SGD([torch.zeros(1, dtype=torch.float64, requires_grad=True)], **options)


def moves(optimizer, scheduler, updates, group=0):
    """How far each update moves a weight under a gradient of −1: its true rate."""
    weight, moved = optimizer.param_groups[group]["params"][0], []
    for _ in range(updates):
        before, weight.grad = weight.item(), -torch.ones_like(weight)
        optimizer.step()
        scheduler.step()
        moved.append(weight.item() - before)
    return moved


def through_a_file(state):
    torch.save(state, stream := io.BytesIO())
    stream.seek(0)
    return torch.load(stream, weights_only=True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("plan", [PLAN, warmup_stable_decay(5, 0.5, 0, warmup=5), Schedule([0.3])])
def test_update_t_runs_at_row_t_and_the_first_is_not_wasted(plan, tmp_path):
    write_schedule(plan, tmp_path / "s.csv")
    optimizer = sgd(lr=7.0)
    moved = moves(optimizer, ScheduleLR(optimizer, tmp_path / "s.csv"), plan.steps)
    assert moved == pytest.approx(plan.lr) and moved[0] > 0


@pytest.mark.parametrize(
    "order", ["new, optimizer, state", "new, state, optimizer", "optimizer, new, state"]
)
def test_a_resume_continues_in_any_order_of_loading(order):
    plan = Schedule(PLAN.lr, beta=np.linspace(0.2, 0.9, 12))
    first = sgd()
    moves(first, scheduler := ScheduleLR(first, plan), 5)
    saved = through_a_file([first.state_dict(), scheduler.state_dict()])
    expected, second = moves(first, scheduler, 7), sgd(lr=3.0)
    for action in order.split(", "):
        if action == "new":
            resumed = ScheduleLR(second, plan)
        elif action == "optimizer":
            second.load_state_dict(saved[0])
        else:
            resumed.load_state_dict(saved[1])
    assert moves(second, resumed, 7) == pytest.approx(expected)


def test_a_group_added_later_follows_from_its_first_update():
    optimizer = sgd(lr=1.0)
    moves(optimizer, scheduler := ScheduleLR(optimizer, PLAN), 4)
    late = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    optimizer.add_param_group({"params": [late], "lr": 0.1})
    assert moves(optimizer, scheduler, 8, group=1) == pytest.approx(0.1 * PLAN.lr[4:])


def test_a_step_for_each_micro_batch_does_not_hurry_the_schedule():
    optimizer, moved = sgd(), []
    scheduler = ScheduleLR(optimizer, PLAN)
    with pytest.warns(UserWarning, match="does nothing until"):
        scheduler.step()
    for _ in range(12):
        moved += moves(optimizer, scheduler, 1)
        scheduler.step()
    assert moved == pytest.approx(PLAN.lr)


def test_accelerates_step_for_each_process_does_not_either(monkeypatch):
    Accelerator(cpu=True)
    monkeypatch.setattr(
        "accelerate.scheduler.AcceleratorState", lambda: SimpleNamespace(num_processes=4)
    )
    optimizer = AcceleratedOptimizer(sgd())
    inner = ScheduleLR(optimizer, PLAN)
    calls = []
    monkeypatch.setattr(inner, "step", lambda step=inner.step: calls.append(step()))
    assert moves(optimizer, AcceleratedScheduler(inner, optimizer), 12) == pytest.approx(PLAN.lr)
    assert len(calls) == 48


def test_after_the_batch_doubles_the_rate_follows_the_samples():
    optimizer = sgd()
    moves(optimizer, before := ScheduleLR(optimizer, PLAN), 4)
    after = ScheduleLR(optimizer, PLAN, batch_ratio=2)
    after.load_state_dict(before.state_dict())
    assert moves(optimizer, after, 4) == pytest.approx(PLAN.lr[4::2])


def test_past_the_end_the_last_rate_is_held_aloud():
    optimizer = sgd()
    with pytest.warns(UserWarning, match="passed the schedule's 12 steps"):
        assert moves(optimizer, ScheduleLR(optimizer, PLAN), 13)[-1] == pytest.approx(PLAN.lr[-1])


@pytest.mark.parametrize("foreach", [False, True])
def test_momentum_starts_from_rest_and_survives_a_step_of_plain_sgd(foreach):
    plan = Schedule([0.5, 0.4, 0.3, 0.2, 0.1], beta=[0.1, 0.3, 1.0, 0.2, 0.5])
    velocity, expected = 0.0, []
    for lr, beta in zip(plan.lr, plan.beta, strict=True):
        velocity = (1 - beta) * velocity + beta
        expected.append(lr * velocity)
    optimizer = sgd(foreach=foreach)
    assert moves(optimizer, ScheduleLR(optimizer, plan), 5) == pytest.approx(expected)


def test_momentum_runs_average_to_the_exact_recursion():
    plan = Schedule(np.linspace(0.9, 0.2, 12), beta=np.linspace(0.15, 0.8, 12))
    model = optsched.Model(optsched.PowerLaw(2, 1.5, 4), noise=0.5, batch=2)
    k = torch.arange(1.0, 5)
    scale, teacher = k**-0.75, k ** ((1.5 - 2) / 2)
    torch.manual_seed(0)
    students = torch.zeros(40_000, 4, requires_grad=True)
    optimizer = torch.optim.SGD([students])
    scheduler = ScheduleLR(optimizer, plan)
    for expected in optsched.loss_curve(plan, model).excess_loss[1:]:
        x = scale * torch.randn(40_000, 2, 4)
        errors = torch.einsum("rbk,rk->rb", x, students - teacher) + 0.5 * torch.randn(40_000, 2)
        optimizer.zero_grad()
        (errors.square().mean(1).sum() / 2).backward()
        optimizer.step()
        scheduler.step()
        excess = (scale * (students - teacher)).square().sum(1).detach()
        assert abs(excess.mean() - expected) < 4 * excess.std() / 200


def test_adam_takes_beta_as_its_first_moment_and_others_refuse_it():
    plan, weights = Schedule([0.1], beta=0.25), [torch.zeros(1, requires_grad=True)]
    ScheduleLR(adam := torch.optim.AdamW(weights, lr=torch.tensor(1.0)), plan)
    assert adam.param_groups[0]["betas"] == (0.75, 0.999)
    assert adam.param_groups[0]["lr"].item() == pytest.approx(0.1)
    for optimizer in (torch.optim.Adagrad(weights), sgd(momentum=0.9, nesterov=True)):
        with pytest.raises(InputError, match="momentum"):
            ScheduleLR(optimizer, plan)


def test_a_data_loader_ramps_its_batch_over_epochs_and_resumes():
    def batches(start):
        sampler = DistributedSampler(range(10), num_replicas=1, rank=0)
        ramp = ScheduleBatchSampler(sampler, RAMP, start_step=start)
        loader = DataLoader(range(10), batch_sampler=ramp)
        assert len(loader) == 5 - start
        return [batch.tolist() for batch in loader]

    whole = batches(0)
    assert list(map(len, whole)) == [1, 2, 3, 4, 5]
    first_epoch = [index for batch in whole[:4] for index in batch]
    assert sorted(first_epoch) == list(range(10)) and whole[4] != first_epoch[:5]
    assert batches(3) == whole[3:]
    with pytest.raises(InputError, match="ran out"):
        list(ScheduleBatchSampler(iter(range(10)), RAMP))


NEVER_STEPPED = SimpleNamespace(step=lambda: None)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("updates_an_epoch", [3, 12])
def test_it_keeps_up_when_stepped_once_an_epoch(updates_an_epoch):
    optimizer, moved = sgd(), []
    scheduler = ScheduleLR(optimizer, PLAN.lr.tolist())
    while len(moved) < 12:
        moved += moves(optimizer, NEVER_STEPPED, updates_an_epoch)
        scheduler.step()
    assert moved == pytest.approx(PLAN.lr)


def test_a_state_saved_by_the_first_release_between_update_and_step_resumes():
    optimizer = sgd()
    scheduler = ScheduleLR(optimizer, PLAN)
    scheduler.load_state_dict(
        {"format_version": 1, "last_epoch": 4, "position": 4.0, "updated": True}
    )
    assert moves(optimizer, scheduler, 7) == pytest.approx(PLAN.lr[5:])


def test_an_optimizer_that_calls_its_parent_counts_once():
    class Child(torch.optim.SGD):
        def step(self):
            super().step()

    sgd()  # The first instance of a class gives its step the hooks.
    optimizer = Child([torch.zeros(1, dtype=torch.float64, requires_grad=True)])
    ScheduleLR(optimizer, PLAN)
    assert moves(optimizer, NEVER_STEPPED, 12) == pytest.approx(PLAN.lr)


@pytest.mark.parametrize("fused", [False, True])
def test_an_overflow_uses_up_no_row(fused):
    weight, moved = torch.zeros(1, requires_grad=True), []
    optimizer = torch.optim.SGD([weight], fused=fused)
    scheduler, scaler = ScheduleLR(optimizer, PLAN), torch.amp.GradScaler("cpu")
    for slope in [1, 1, np.inf, 1, np.inf, 1]:
        before = weight.item()
        optimizer.zero_grad()
        scaler.scale(-slope * weight.sum()).backward()
        scaler.step(optimizer)
        scaler.update()
        scheduler.step()
        moved.append(weight.item() - before)
    assert moved == pytest.approx(np.insert(PLAN.lr[:4], [2, 3], 0))


@pytest.mark.parametrize("loaded_first", [False, True])
def test_a_resume_that_forgets_the_scheduler_is_called_out(loaded_first):
    options = {"momentum": 0.5} if loaded_first else {}
    first, second = sgd(**options), sgd(**options)
    moves(first, ScheduleLR(first, PLAN), 5)
    if loaded_first:
        second.load_state_dict(first.state_dict())
    scheduler = ScheduleLR(second, PLAN)
    if not loaded_first:
        second.load_state_dict(first.state_dict())
    with pytest.warns(UserWarning, match="starting at row 0"):
        moves(second, scheduler, 1)


@pytest.mark.filterwarnings("error")
def test_it_goes_on_from_a_run_whose_rate_was_set_by_hand_and_reached_zero():
    first, second = sgd(lr=0.0), sgd()
    scheduler = ScheduleLR(second, PLAN, start_step=5)
    second.load_state_dict(first.state_dict())
    assert moves(second, scheduler, 7) == pytest.approx(PLAN.lr[5:])


def test_a_rival_scheduler_is_called_out_at_its_first_update():
    optimizer = sgd()
    scheduler = ScheduleLR(optimizer, PLAN)
    torch.optim.lr_scheduler.LinearLR(optimizer)
    with pytest.warns(UserWarning, match="Something other than ScheduleLR"):
        moves(optimizer, scheduler, 1)


def test_updates_that_it_can_no_longer_see_are_called_out():
    optimizer = sgd()
    moves(optimizer, scheduler := ScheduleLR(optimizer, PLAN), 2)
    with pytest.warns(UserWarning, match="CUDA graph"):
        for _ in range(5000):
            scheduler.step()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("lr", [1.0, torch.tensor(1.0, dtype=torch.float64)])
@pytest.mark.parametrize("is_stepped", [True, False])
def test_a_distributed_checkpoints_empty_step_uses_up_no_row_even_at_rate_zero(lr, is_stepped):
    rates, moved = [0.0, 0.5, 0.0, 0.0, 0.25, 0.125], []
    model = torch.nn.Linear(1, 1, bias=False, dtype=torch.float64)
    optimizer = torch.optim.SGD(model.parameters(), lr=lr * 1)
    scheduler = ScheduleLR(optimizer, rates)
    for _ in rates:
        optimizer.zero_grad()
        get_optimizer_state_dict(model, optimizer)
        moved += moves(optimizer, scheduler if is_stepped else NEVER_STEPPED, 1)
    assert moved == pytest.approx(rates)


def decaying(*decays, kind=torch.optim.AdamW):
    groups = [
        {"params": [torch.zeros(1, requires_grad=True)], "weight_decay": decay} for decay in decays
    ]
    return kind(groups)


@pytest.fixture
def plan_with_decay(tmp_path):
    write_schedule(PLAN, tmp_path / "plan.csv", {"weight_decay": 0.12345})
    return tmp_path / "plan.csv"


@pytest.mark.parametrize(
    ("optimizer", "message"),
    [
        (decaying(0.01, 0), "decay of 0.12345, and the optimizer has 0.01;"),
        (decaying(0), "the optimizer has 0;"),
        (decaying(0.12345, kind=torch.optim.Adam), "use AdamW"),
    ],
)
def test_another_weight_decay_than_the_plans_is_called_out(plan_with_decay, optimizer, message):
    with pytest.warns(UserWarning, match=message):
        ScheduleLR(optimizer, plan_with_decay)


@pytest.mark.filterwarnings("error")
def test_the_plans_decay_as_printed_is_accepted_until_a_checkpoint_replaces_it(plan_with_decay):
    optimizer = decaying(0.123, 0)
    moves(optimizer, scheduler := ScheduleLR(optimizer, plan_with_decay), 1)
    optimizer.load_state_dict(decaying(0.5, 0).state_dict())
    with pytest.warns(UserWarning, match="the optimizer has 0.5"):
        moves(optimizer, scheduler, 1)


def test_a_ramp_in_tokens_is_cut_into_whole_sequences_and_keeps_its_total():
    plan = Schedule([0.1] * 4, batch=[25, 25, 45, 45])
    sizes = list(map(len, ScheduleBatchSampler(range(99), plan, sequence_length=10)))
    assert sizes == [3, 2, 5, 4]


def test_a_batch_too_small_to_share_is_refused():
    with pytest.raises(InputError, match="must be shared among 2"):
        list(ScheduleBatchSampler(DistributedSampler(range(10), 2, 0), RAMP))
