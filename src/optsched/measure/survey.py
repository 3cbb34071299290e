"""The stages of `at_checkpoint`: gradients first, then the curvature along them and their noise."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from optsched.errors import InputError
from optsched.measure import inversion
from optsched.measure.batches import FEWEST, Supply
from optsched.measure.losses import Loss
from optsched.measure.measurement import Measurement
from optsched.measure.network import Cost, Network, Product, borrowed
from optsched.measure.optimizers import UpdateRule
from optsched.measure.progress import Progress
from optsched.measure.relaxation import relax

# Shares of the budget. Most of a forecast's scatter comes from sampling the mean gradient.
_ON_GRADIENTS, _ON_FORCE, _ON_NOISE = 0.44, 0.32, 0.18
_FEWEST_PRODUCTS = 12


@dataclass(frozen=True)
class _Gradients:
    """The mean gradients of two halves of the batches, and an update's mean squared gradient."""

    first: Tensor
    second: Tensor
    squares: Tensor
    loss: float
    batches: int
    share: float  # Of the batches, in the second half.


def survey(
    module: torch.nn.Module,
    optimizer: Any,
    batches: Iterable[Any],
    loss: str | Loss,
    accumulation: int,
    max_grad_norm: float | None,
    budget: int,
    shown: bool,
) -> Measurement:
    """See `at_checkpoint`."""
    rule, budget = UpdateRule(optimizer), budget * accumulation
    with borrowed(module, rule.weights) as module:
        supply = Supply(batches, budget)
        network = Network(module, rule.weights, loss, supply.first[0])
        cost = network.cost(supply.first)
        count = min(int(budget * _ON_GRADIENTS / cost.gradient) * cost.joined, budget)
        products = [int(budget * share / cost.product) for share in (_ON_NOISE, _ON_FORCE)]
        products = [max(number, _FEWEST_PRODUCTS) for number in products]
        work = count / cost.joined * cost.gradient + sum(products) * cost.product
        progress = Progress("Measuring the network", work, shown)
        progress.say(f"{sum(w.numel() for w in rule.weights):,} parameters under {rule.name}")
        found = _gradients(network, supply, count, cost, accumulation, progress)
        network.typical_loss = found.loss

        norm = math.sqrt(found.squares.sum())
        clipping = 1.0 if max_grad_norm is None else min(max_grad_norm / norm, 1.0)
        scaling = network.parts(found.squares)
        mean_square = rule.turn_into_scaling(scaling, clipping)
        pull, damping = _weight_decay(network, rule.decays(scaling, clipping))
        # In units of √P, every optimizer is SGD with momentum.
        scale = found.squares.sqrt_()
        first, second = found.first.mul_(scale), found.second.mul_(scale)
        total_noise = mean_square - float(torch.lerp(first, second, found.share).square_().sum())
        if pull is not None:
            pull.div_(scale).masked_fill_(scale == 0, 0)
            first += pull
            second += pull
        endless = supply.endless(cost.joined)

        def product(direction: Tensor) -> Product:
            progress.advance(cost.product)
            return network.curvature(scale, direction, next(endless)[0])

        noise = first.sub_(second)
        noise_run = relax(noise.clone(), product, lambda x: [float(x @ noise)], products[0])
        # One half's force against the other's has none of their sampling noise, on average.
        force_run = relax(
            noise.add_(second),
            product,
            lambda x: [float(x @ second), 0.0 if pull is None else float(x @ pull)],
            products[1],
        )
    eigenvalues = inversion.grid([noise_run, force_run], rule.stable_curvature)
    force = inversion.masses(force_run, eigenvalues)
    # The halves' difference has the noise of an update, times this.
    scatter = accumulation / found.batches / found.share / (1 - found.share)
    probed = inversion.masses(noise_run, eigenvalues) / scatter
    progress.say("done")
    return Measurement(
        eigenvalues=eigenvalues,
        force=force,
        gradient=force - inversion.shares(force_run, eigenvalues, force),
        noise=inversion.with_total(probed, eigenvalues, total_noise),
        loss=found.loss,
        rate=rule.rate,
        momentum=rule.momentum,
        direct=rule.direct,
        decay=damping,
        reach=inversion.reach(force_run),
        batches=max(found.batches // accumulation, 1),
        noise_per_curvature=force_run.noise_per_curvature * cost.joined / accumulation,
        optimizer=rule.name,
    )


def _gradients(
    network: Network, supply: Supply, count: int, cost: Cost, accumulation: int, progress: Progress
) -> _Gradients:
    halves, squares = (network.zeros(), network.zeros()), network.zeros()
    sizes, total, passes = [0, 0], 0.0, 0
    # The noise is the scatter between passes, so a few batches are not joined.
    joined = min(cost.joined, supply.available(count) // FEWEST)
    for batch, size in supply.fresh(count, joined):
        loss, gradient = network.gradient(batch)
        if not math.isfinite(loss):
            raise InputError(
                f"The loss is {loss} on batch {sum(sizes)}, so nothing can be measured."
            )
        halves[passes % 2].add_(gradient, alpha=size)
        squares.addcmul_(gradient, gradient, value=size)
        sizes[passes % 2] += size
        total, passes = total + loss * size, passes + 1
        progress.advance(cost.gradient * size / cost.joined)
    batches = sum(sizes)
    if not (total > 0 and 0 < float(squares.sum()) < math.inf):
        raise InputError("The loss must be above 0, and its gradient finite and not 0.")
    mean_squared = (halves[0] + halves[1]).div_(batches).square_()
    variance = squares.sub_(mean_squared, alpha=batches).clamp_(min=0).div_(passes - 1)
    return _Gradients(
        first=halves[0].div_(sizes[0]),
        second=halves[1].div_(sizes[1]),
        squares=variance.div_(accumulation).add_(mean_squared),
        loss=total / batches,
        batches=batches,
        share=sizes[1] / batches,
    )


def _weight_decay(network: Network, decays: list[Tensor | float]) -> tuple[Tensor | None, float]:
    """How far decay moves each weight for a unit of rate, if at all; and the mean decay."""
    if not any(isinstance(decay, Tensor) or decay for decay in decays):
        return None, 0.0
    pull = network.zeros()
    for part, decay in zip(network.parts(pull), decays, strict=True):
        part += decay
    mean = float(pull.mean())
    torch._foreach_mul_(network.parts(pull), network.checkpoint)
    return pull, mean
