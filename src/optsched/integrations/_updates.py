"""Tell a torch optimizer's updates from its calls of `step`, which are not the same thing."""

from typing import Any

from torch.optim import Optimizer

from optsched.errors import InputError


def innermost(optimizer: Any) -> Optimizer:
    """The optimizer inside the wrappers of Accelerate, DeepSpeed or Lightning."""
    while hasattr(optimizer, "optimizer"):
        optimizer = optimizer.optimizer
    if not isinstance(optimizer, Optimizer):
        raise InputError(
            f"A schedule needs a torch optimizer, not {type(optimizer).__name__}. Under DeepSpeed, "
            "pass lr_scheduler=lambda optimizer: ScheduleLR(optimizer, plan)."
        )
    return optimizer


def has_history(optimizer: Optimizer) -> bool:
    """Whether the optimizer's state shows earlier updates. Plain SGD keeps no such trace.

    Saving a new optimizer through torch.distributed.checkpoint leaves one step, and zeros.
    """
    return any(
        float(state.get("step", 0)) > 1 or _is_nonzero(state.get("momentum_buffer"))
        for state in optimizer.state.values()
        if isinstance(state, dict)
    )


def has_gradients(groups: list[dict[str, Any]]) -> bool:
    return any(_is_nonzero(parameter.grad) for group in groups for parameter in group["params"])


def _is_nonzero(tensor: Any) -> bool:
    """Of a sharded tensor, only this process's part is read, so that no other is waited for."""
    if hasattr(tensor, "to_local"):
        tensor = tensor.to_local()
    return tensor is not None and bool(tensor.any())


class UpdateWatch:
    """Whether an update has been made since `clear`, and whether a call of `step` begins another.

    DeepSpeed's ZeRO makes one update in several calls, each over a part of the parameters. So a
    call begins a new update only when it comes back to a part that has already been stepped.
    """

    def __init__(self, updated: bool = False) -> None:
        self.updated = updated
        self._stepped: set[int] = set()

    def begins_another(self, optimizer: Optimizer) -> bool:
        return self.updated and (not self._stepped or bool(self._stepped & _parts(optimizer)))

    def record(self, optimizer: Optimizer) -> None:
        # A GradScaler calls a fused optimizer even on an overflow, and tells it to do nothing.
        if not getattr(optimizer, "found_inf", False):
            self.updated = True
            self._stepped |= _parts(optimizer)

    def clear(self) -> None:
        self.updated = False
        self._stepped.clear()


def _parts(optimizer: Optimizer) -> set[int]:
    return {id(group["params"][0]) for group in optimizer.param_groups if group["params"]}
