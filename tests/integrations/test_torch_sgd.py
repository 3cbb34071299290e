"""ScheduleSGD on real torch, against the theory's own loss."""

import copy
import io

import numpy as np
import pytest
import torch

from optsched import InputError, Model, PowerLaw, Schedule, loss_curve
from optsched.integrations.torch import ScheduleLR
from optsched.integrations.torch_sgd import ScheduleSGD

STEPS = 12
PLAN = Schedule(
    np.linspace(0.5, 0.2, STEPS),
    beta=np.linspace(0.5, 0.1, STEPS),
    direct_lr=np.linspace(0.2, 0.1, STEPS),
    average_weight=np.maximum(np.arange(STEPS) - 7, 0) / 10,
)


def test_students_reach_the_loss_that_the_theory_gives():
    model, students = Model(PowerLaw(2, 1.5, 4), noise=0.5, batch=3), 40_000
    eigenvalues, powers = (torch.tensor(each) for each in model.spectrum.listed())
    teacher, random = (powers / eigenvalues).sqrt(), torch.Generator().manual_seed(0)
    weights = torch.zeros(students, 4, dtype=torch.float64, requires_grad=True)
    optimizer = ScheduleSGD([weights], PLAN)
    for exact in loss_curve(PLAN, model).excess_loss[1:]:
        inputs = torch.randn(students, 3, 4, generator=random) * eigenvalues.sqrt()
        labels = inputs @ teacher + 0.5 * torch.randn(students, 3, generator=random)
        optimizer.zero_grad()
        (((inputs * weights[:, None]).sum(2) - labels) ** 2 / 2).mean(1).sum().backward()
        optimizer.step()
        with optimizer.averaged():
            losses = (weights.detach() - teacher) ** 2 @ eigenvalues
        assert abs(losses.mean() - exact) < 4 * losses.std() / students**0.5 < 0.05 * exact


def test_a_resumed_or_copied_run_ends_where_the_whole_one_does():
    def train(optimizer, steps):
        (weight,) = optimizer.param_groups[0]["params"]
        for _ in range(steps):
            weight.grad = weight.detach() - 1
            optimizer.step()
        with optimizer.averaged():
            average = weight.item()
        return weight.item(), average

    whole, part = (ScheduleSGD([torch.zeros(1, requires_grad=True)], PLAN) for _ in range(2))
    reached, _ = train(part, 9)
    torch.save(part.state_dict(), saved := io.BytesIO())
    resumed = ScheduleSGD([torch.tensor([reached], requires_grad=True)], PLAN)
    resumed.load_state_dict(torch.load(io.BytesIO(saved.getvalue()), weights_only=True))
    assert train(resumed, 3) == train(copy.deepcopy(part), 3) == train(whole, STEPS)
    with pytest.warns(UserWarning, match="passed the schedule"):
        train(whole, 1)


def test_what_cannot_be_followed_is_refused_by_name():
    weight = torch.zeros(1, requires_grad=True)
    optimizer, plain = ScheduleSGD([weight], PLAN), torch.optim.SGD([weight], lr=1)
    with pytest.raises(InputError, match="direct_lr and average_weight"):
        ScheduleLR(plain, PLAN)
    with pytest.raises(InputError, match="weight_decay"):
        ScheduleSGD([{"params": [weight], "weight_decay": 0.1}], PLAN)
    with pytest.raises(InputError, match="16-bit"):
        ScheduleSGD([weight.detach().bfloat16()], PLAN)
    with pytest.raises(InputError, match="another optimizer"):
        optimizer.load_state_dict(plain.state_dict())
    with pytest.raises(InputError, match="leave averaged"), optimizer.averaged():
        optimizer.step()
