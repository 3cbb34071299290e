"""Read a torch optimizer as one linear update rule, frozen at its present state.

With g the gradient, every optimizer here is, for some diagonal scaling P:

    v ← momentum·v + (1 − momentum)·g
    w ← w − rate·(P·((1 − direct)·v + direct·g) + decay·w)

`rate` is that of the first parameter group. The other groups keep their ratio to it.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from optsched.errors import InputError

_KNOWN = (torch.optim.SGD, torch.optim.Adam, torch.optim.AdamW)


@dataclass(frozen=True)
class _Trained:
    """A parameter, with its group's settings, its state, and its rate over the first group's."""

    weight: Tensor
    group: dict[str, Any]
    state: dict[str, Any]
    ratio: float


class UpdateRule:
    """What `optimizer` would do with further gradients. Reading it changes nothing."""

    def __init__(self, optimizer: Any) -> None:
        optimizer = _unwrapped(optimizer)
        self.name, self.adaptive = type(optimizer).__name__, "betas" in optimizer.defaults
        groups = optimizer.param_groups
        if any(group.get("maximize") for group in groups):
            raise InputError(f"{self.name} has maximize=True; only a falling loss is forecast.")
        self.rate = float(groups[0]["lr"])
        self._trained = [
            _Trained(weight, group, optimizer.state.get(weight, {}), ratio)
            for group, ratio in zip(groups, _ratios(groups), strict=True)
            for weight in group["params"]
            if weight.requires_grad and ratio > 0
        ]
        self.weights = [each.weight for each in self._trained]
        if not self.weights:
            raise InputError("The optimizer has no parameter that requires a gradient.")
        if self.adaptive and not any("exp_avg_sq" in each.state for each in self._trained):
            raise InputError(
                f"{self.name} has taken no step, so its scaling is unknown; train first, or load "
                "its state from the checkpoint."
            )
        momenta = {self._momentum(each.group) for each in self._trained}
        if len(momenta) > 1:
            raise InputError("The optimizer's parameter groups must share one momentum.")
        ((self.momentum, self.direct),) = momenta

    @property
    def stable_curvature(self) -> float:
        """The eigenvalue above which a mode grows at the present rate."""
        kick = self.rate * (1 - self.momentum + 2 * self.momentum * self.direct)
        return 2 * (1 + self.momentum) / kick if kick else math.inf

    def _momentum(self, group: dict[str, Any]) -> tuple[float, float]:
        momentum = float(group["betas"][0] if self.adaptive else group["momentum"])
        if momentum >= 1:
            raise InputError(f"The momentum must be below 1, not {momentum:g}.")
        return momentum, 1 - momentum if group.get("nesterov") else 0.0

    def turn_into_scaling(self, squares: list[Tensor], clipping: float) -> float:
        """Overwrite `squares`, each weight's mean squared gradient as measured, with its P.

        `clipping` is the factor by which gradients are shortened before the optimizer sees them.

        Returns:
            The sum of the squares, each times its P.
        """
        total = 0.0
        for each, square in zip(self._trained, squares, strict=True):
            scaling = self._scaling(each, square * clipping**2).mul_(each.ratio * clipping)
            total += float(square.flatten() @ scaling.flatten())
            square.copy_(scaling)
        return total

    def _scaling(self, each: _Trained, square: Tensor) -> Tensor:
        group, state = each.group, each.state
        if not self.adaptive:
            kept = 1 - group["dampening"] if self.momentum else 1
            return square.fill_(kept / (1 - self.momentum))
        unused = square == 0
        if "exp_avg_sq" in state:
            # Adam soon catches up with gradients above its record: those of rare tokens, or all
            # of them if it was fed clipped ones. It forgets larger ones only slowly.
            record = state["max_exp_avg_sq" if group.get("amsgrad") else "exp_avg_sq"]
            filled = 1 - float(group["betas"][1]) ** float(state["step"])
            torch.maximum(square, record.to(square) / filled, out=square)
        return square.sqrt_().add_(group["eps"]).reciprocal_().masked_fill_(unused, 0)

    def decays(self, scaling: list[Tensor], clipping: float) -> list[Tensor | float]:
        """Each weight's decay, given its P. A penalty that joins the gradient is scaled by P."""
        return [
            each.ratio * each.group["weight_decay"]
            if each.group.get("decoupled_weight_decay", self.name == "AdamW")
            or not each.group["weight_decay"]
            else scale * (each.group["weight_decay"] / clipping)
            for each, scale in zip(self._trained, scaling, strict=True)
        ]


def _unwrapped(optimizer: Any) -> torch.optim.Optimizer:
    """The optimizer inside Accelerate's or Lightning's wrapper, if its rule is a known one."""
    while type(optimizer).__module__.startswith(("accelerate.", "lightning.", "pytorch_lightning")):
        optimizer = optimizer.optimizer
    # A subclass with a step of its own is another algorithm, unless it keeps the name, as OLMo's.
    stepping = next((kind for kind in type(optimizer).__mro__ if "step" in vars(kind)), object)
    if isinstance(optimizer, _KNOWN) and stepping.__name__ in {kind.__name__ for kind in _KNOWN}:
        return optimizer
    raise InputError(
        f"{type(optimizer).__name__} cannot be measured; the optimizer must be torch's SGD (with "
        "or without momentum), Adam or AdamW."
    )


def _ratios(groups: list[dict[str, Any]]) -> list[float]:
    """At the end of a schedule every rate is 0, and only the first rates tell their ratios."""
    for key in ("lr", "initial_lr"):
        rates = [float(group.get(key, 0)) for group in groups]
        if rates[0] > 0:
            return [rate / rates[0] for rate in rates]
        if any(rates):
            raise InputError("Rates are those of the first parameter group, so its own can't be 0.")
    return [1.0] * len(groups)
