from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.nn.functional import cross_entropy

from optsched import Schedule, schedules
from optsched.training.trainers.resnet import ResNet

WIDTHS = [8, 16, 32, 64]


def feature_update(resnet, width, seed, rate):
    """The root mean square change of the last block's output, over five steps."""
    recipe = replace(resnet.recipe, width=width, depth=5, seed=seed, batch=16)
    learner = resnet.learner(schedules.constant(5, rate), recipe)
    images = learner.held_out_images()[0][:16]
    before = learner.model.features(images).detach()
    learner.advance(0, 5)
    return (learner.model.features(images) - before).square().mean().sqrt().item()


def exponent_in_width(resnet, rate):
    sizes = [np.mean([feature_update(resnet, n, s, rate(n)) for s in range(4)]) for n in WIDTHS]
    return np.polyfit(np.log(WIDTHS), np.log(sizes), 1)[0]


def test_feature_updates_do_not_change_with_width(resnet):
    assert abs(exponent_in_width(resnet, lambda width: 0.003)) < 0.15
    # Without the factor of the width in the rate, the same measurement shows them shrink.
    assert exponent_in_width(resnet, lambda width: 0.003 * 8 / width) < -0.7


def test_the_net_equals_one_built_from_torchs_layers(resnet):
    net, images = ResNet(8, 5, 3, seed=0), torch.randn(2, 3, 32, 32)
    norm = torch.nn.LayerNorm([8, 32, 32], elementwise_affine=False)

    def convolution(x, weight):
        return torch.conv2d(x, weight, padding="same") / weight[0].numel() ** 0.5

    x = norm(convolution(images, net.stem))
    for inner, outer in zip(net.inner, net.outer, strict=True):
        x = x + convolution(convolution(norm(x), inner).relu(), outer)
    logits = torch.nn.AvgPool2d(8)(x).relu().flatten(1) @ net.readout * 8 / (16 * 8)
    torch.testing.assert_close(net(images)[0], logits, atol=1e-4, rtol=1e-4)
    recipe = replace(resnet.recipe, width=8, depth=5)
    assert sum(weight.numel() for weight in net.parameters()) == recipe.parameters


@pytest.mark.parametrize("betas", [None, [0.3, 0.6, 0.2]])
def test_each_steps_rate_and_momentum_follow_the_theorys_recursion(resnet, betas):
    rates = [0.1, 0.05, 0.08]
    learner = resnet.learner(Schedule(rates, beta=betas))
    net = ResNet(4, 2, 3, seed=0)
    velocity = [0.0] * len(list(net.parameters()))
    for step, (rate, beta) in enumerate(zip(rates, betas or [1] * 3, strict=True)):
        images, labels = learner.training_images(step, step + 1)
        net.zero_grad()
        cross_entropy(net(images)[0], labels).backward()
        for index, weight in enumerate(net.parameters()):
            velocity[index] = (1 - beta) * velocity[index] + beta * weight.grad
            weight.data -= 16 * 4 * rate * velocity[index]
    learner.advance(0, 1)
    learner.advance(1, 3)
    torch.testing.assert_close(learner.model.state_dict(), net.state_dict())


def test_no_step_reads_a_value_back_from_the_device(resnet):
    reads = []

    class Spy(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if function.__name__ in ("item", "tolist", "numpy", "cpu", "__bool__", "__float__"):
                reads.append(function.__name__)
            return function(*args, **kwargs or {})

    learner = resnet.learner(schedules.constant(100, 0.1))
    with Spy():
        learner.advance(0, 100)
    assert reads == ["tolist"]
