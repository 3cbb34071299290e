"""A network's gradients and curvature, as flat vectors, taken on a copy of its weights."""

import math
import random
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from optsched.errors import InputError
from optsched.measure.batches import join, map_tensors, same_shapes
from optsched.measure.losses import Loss, Objective

# A finite difference moves the weights until the curvature adds this share of the loss: far above
# rounding, and short of most kinks. It never moves them by more than this share of their norm.
_NUDGED_LOSS, _NUDGED_NORM = 1e-5, 1e-2
# An operation's fixed cost equals that of working on about this many numbers.
_OVERHEAD = 15_000
# The costs of a product, in passes; and of its own work and of fetching a batch, in operations.
_PASSES_A_PRODUCT, _OWN_OPERATIONS, _FETCHING = 1.6, 8, 0.7


class Cost(NamedTuple):
    """The batches that are joined into one, and what its derivatives cost in plain passes."""

    joined: int
    gradient: float
    product: float


class Product(NamedTuple):
    """For a direction x: Hx, which lasts until the network's next call; xᵀHx; and gᵀx."""

    vector: Tensor
    curvature: float
    slope: float


@contextmanager
def borrowed(network: nn.Module, weights: list[Tensor]) -> Iterator[nn.Module]:
    """Lend `network` in full precision, and then put back all that running it could change."""
    if not isinstance(network, nn.Module):
        raise InputError(f"`network` must be a torch.nn.Module, not {type(network).__name__}.")
    network = getattr(network, "_orig_mod", network)  # torch.compile's wrapper.
    if isinstance(network, nn.DataParallel | nn.parallel.DistributedDataParallel):
        network = network.module
    if not {*map(id, weights)} <= {*map(id, network.parameters())}:
        raise InputError("The optimizer has parameters that are not the network's.")
    device = weights[0].device
    if any(w.device != device or type(w.data) is not Tensor or w.is_complex() for w in weights):
        raise InputError("The network's parameters must be real, whole, and on one device.")
    with ExitStack() as undo:
        undo.enter_context(_same_randomness(device))
        undo.enter_context(torch.enable_grad())
        undo.enter_context(torch.autocast(device.type, enabled=False))
        undo.callback(random.setstate, random.getstate())
        undo.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        if device.type == "cuda":
            for backend in (torch.backends.cudnn, torch.backends.cuda.matmul):
                undo.callback(setattr, backend, "allow_tf32", backend.allow_tf32)
                backend.allow_tf32 = False
        for weight in network.parameters():
            undo.callback(setattr, weight, "data", weight.data)
            weight.data = _precise(weight.data)
        for module in network.modules():
            for name, buffer in list(module.named_buffers(recurse=False, remove_duplicate=False)):
                undo.callback(setattr, module, name, buffer)
                setattr(module, name, _precise(buffer).clone())
        yield network


class Network:
    """Derivatives by `weights`, of a network that is `borrowed`.

    Attributes:
        typical_loss: The size of the loss, by which finite differences are scaled.
    """

    def __init__(
        self, network: nn.Module, weights: list[Tensor], loss: str | Loss, sample: Any
    ) -> None:
        self._weights, self.checkpoint = weights, [weight.data for weight in weights]
        self._moved = weights[0].data.new_empty(sum(weight.numel() for weight in weights))
        self._parts = self.parts(self._moved)
        for weight, part in zip(weights, self._parts, strict=True):
            weight.data = part.copy_(weight.data)
        self._norm = float(self._moved.norm()) or 1.0
        self._objective = Objective(network, loss, self._on_device(sample))
        self.typical_loss, self._last_curvature = 1.0, 0.0

    def zeros(self) -> Tensor:
        """A new vector, with a number for each weight."""
        return torch.zeros_like(self._moved)

    def parts(self, vector: Tensor) -> list[Tensor]:
        """Views of `vector`, in the shapes of the weights."""
        pieces = vector.split([weight.numel() for weight in self._weights])
        return [piece.view(w.shape) for piece, w in zip(pieces, self._weights, strict=True)]

    def gradient(self, batch: Any) -> tuple[float, Tensor]:
        """The loss, and its gradient, which lasts until the next call."""
        torch._foreach_copy_(self._parts, self.checkpoint)
        loss = self._loss(batch)
        return loss.item(), self._pulled_back(loss, None)

    def curvature(self, scale: Tensor, direction: Tensor, batch: Any) -> Product:
        """The Gauss-Newton matrix JᵀΛJ times `direction`, for weights in units of `scale`.

        Λ·J·direction is a finite difference of the loss's gradient by the outputs. That takes one
        more forward pass, and works with any kernel and any convex loss.
        """
        batch = self._on_device(batch)
        for _ in range(3):
            length = float(torch.mul(scale, direction, out=self._moved).norm())
            if length == 0:
                return Product(self._moved, 0.0, 0.0)
            wanted = _NUDGED_LOSS * self.typical_loss
            move = _NUDGED_NORM * self._norm
            move = min(move, math.sqrt(wanted / (self._last_curvature or wanted * 1e4 / move**2)))
            self._moved *= move / length
            torch._foreach_add_(self._parts, self.checkpoint)
            with torch.no_grad(), _same_randomness(self._moved.device):
                nudged = self._objective.outputs(batch).clone()
            torch._foreach_copy_(self._parts, self.checkpoint)
            outputs = self._objective.outputs(batch)
            residual = self._residual(outputs, batch)
            change = self._residual(nudged, batch).sub_(residual)
            shift = nudged.sub_(outputs.detach()).flatten()
            added = max(float(shift @ change.flatten()), 0.0)
            self._last_curvature = max(added / move**2, self._last_curvature / 4)
            if added < 1000 * wanted:
                break
        step = move / length
        vector = self._pulled_back(outputs, change.div_(step)).mul_(scale)
        return Product(vector, added / step**2, float(shift @ residual.flatten()) / step)

    def cost(self, batches: list[Any]) -> Cost:
        """How many such batches to pass at once, and what that costs.

        It is judged by the tensors that a pass keeps, and not by a clock, so that it repeats.
        """
        sizes = [1]

        def keep(tensor: Tensor) -> Tensor:
            sizes.append(tensor.numel())
            return tensor.detach()

        with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
            self._loss(batches[0])
        # Only a network so small that its time goes on overhead gains by larger batches.
        further = float(np.mean(sizes)) / _OVERHEAD
        joined = min(int(2 / further), len(batches))
        if joined < 2 or not self._is_mean_of_parts(batches[:joined]):
            joined = 1
        passing = 1 + (joined - 1) * further
        fetching = _FETCHING * joined / len(sizes)
        product = _PASSES_A_PRODUCT * passing + fetching + _OWN_OPERATIONS / len(sizes)
        return Cost(joined, passing + fetching, product)

    @torch.no_grad()
    def _is_mean_of_parts(self, batches: list[Any]) -> bool:
        """Batch norm, dropout, masks and a summed loss all make a joined batch differ."""
        if not same_shapes(batches):
            return False
        apart = np.mean([self._loss(batch).item() for batch in batches])
        try:
            return math.isclose(apart, self._loss(join(batches)).item(), rel_tol=1e-5)
        except (RuntimeError, ValueError, AssertionError):  # It insists on its batch size.
            return False

    def _loss(self, batch: Any) -> Tensor:
        batch = self._on_device(batch)
        return self._objective.loss(self._objective.outputs(batch), batch)

    def _residual(self, outputs: Tensor, batch: Any) -> Tensor:
        leaf = outputs.detach().requires_grad_()
        return torch.autograd.grad(self._objective.loss(leaf, batch), leaf)[0]

    def _pulled_back(self, result: Tensor, weighting: Tensor | None) -> Tensor:
        if not result.requires_grad:
            raise InputError("The network's outputs do not depend on the optimizer's parameters.")
        gradients = torch.autograd.grad(result, self._weights, weighting, materialize_grads=True)
        torch._foreach_copy_(self._parts, [gradient.to_dense() for gradient in gradients])
        return self._moved

    def _on_device(self, batch: Any) -> Any:
        return map_tensors(lambda tensor: _precise(tensor.to(self._moved.device)), batch)


def _precise(tensor: Tensor) -> Tensor:
    return tensor.float() if tensor.dtype in (torch.float16, torch.bfloat16) else tensor


def _same_randomness(device: torch.device) -> Any:
    """What follows this block draws the same numbers, such as dropout's, as the block did."""
    if device.type == "cpu":
        return torch.random.fork_rng([], device_type="cuda")
    return torch.random.fork_rng([device], device_type=device.type)
