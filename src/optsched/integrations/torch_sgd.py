"""SGD that follows every column of a schedule, the second rate and the average included."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.optim import Optimizer

from optsched.errors import InputError
from optsched.integrations._checks import warn_past_end
from optsched.schedules import ScheduleLike, as_schedule
from optsched.schedules.columns import COLUMNS

__all__ = ["ScheduleSGD"]

# Where a run is. Kept in each group, these are saved and loaded with the rest of the optimizer.
_PLACE = {"updates", "averaged_share"}


class ScheduleSGD(Optimizer):
    """The theory's update, with the settings of row t of `schedule` at update t.

    With the gradient g, it is v ← (1 − beta) v + beta g, and then w ← w − lr v − direct_lr g. If
    the schedule has `average_weight`, it also keeps that average of the weights. It needs no
    scheduler, and its `state_dict` holds its place in the schedule. For a `batch` column, give
    your DataLoader a `ScheduleBatchSampler`.

    Args:
        params: Parameters, or groups of them. A group's `lr` multiplies both rates, and is 1 by
            default.
        schedule: A `Schedule`, the path of its file, or a list of rates.

    Examples:
        >>> from optsched import Schedule
        >>> w = torch.zeros(1, requires_grad=True)
        >>> optimizer = ScheduleSGD([w], Schedule([1, 1], average_weight=0.5))
        >>> for _ in range(2):
        ...     w.grad = -torch.ones(1)
        ...     optimizer.step()
        >>> with optimizer.averaged():
        ...     w.item()
        1.5
    """

    def __init__(self, params: Iterable[Any], schedule: ScheduleLike) -> None:
        self.schedule = as_schedule(schedule, follows=COLUMNS)
        self._showing_average = False
        super().__init__(params, {"lr": 1.0, "updates": 0, "averaged_share": 0.0})

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "schedule": self.schedule, "_showing_average": False}

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters, which join the schedule where it is now.

        Args:
            param_group: Its `params`, and maybe its `lr`.
        """
        if ignored := {"momentum", "weight_decay", "nesterov"} & param_group.keys():
            raise InputError(f"ScheduleSGD takes no {min(ignored)}; it follows the schedule alone.")
        reached = {key: self.param_groups[0][key] for key in _PLACE} if self.param_groups else {}
        super().add_param_group({**param_group, **reached})
        if any(p.element_size() < 4 for p in self.param_groups[-1]["params"]):
            self.param_groups.pop()
            raise InputError(
                "A long memory or average is lost in the rounding of 16-bit parameters; keep them "
                "in float32, and use autocast."
            )

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume.

        Args:
            state_dict: What `state_dict()` returned.
        """
        if not all(group.keys() >= _PLACE for group in state_dict["param_groups"]):
            raise InputError("This state was saved by another optimizer than ScheduleSGD.")
        super().load_state_dict(state_dict)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Make the next update.

        Args:
            closure: Computes the gradients, and returns the loss.
        """
        if self._showing_average:
            raise InputError("The parameters hold their average; leave averaged() to train on.")
        with torch.enable_grad():
            loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                self._update(group)
        return loss

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Within this block the parameters hold their average so far, to evaluate or save.

        Before any step has had a weight, that is the parameters as they are. Buffers, such as
        batch normalisation's, are not averaged: see `torch.optim.swa_utils.update_bn`.
        """
        kept = {p: p.detach().clone() for p, state in self.state.items() if "average" in state}
        was_showing, self._showing_average = self._showing_average, True
        try:
            for parameter in kept:
                parameter.detach().copy_(self.state[parameter]["average"])
            yield
        finally:
            for parameter, values in kept.items():
                parameter.detach().copy_(values)
            self._showing_average = was_showing

    def _update(self, group: dict[str, Any]) -> None:
        step, last = group["updates"], self.schedule.steps - 1
        if step > last:
            warn_past_end(self.schedule)
        row = self.schedule.row_at(min(step, last))
        now = {name: float(values[row]) for name, values in self.schedule.columns.items()}
        weight = now.get("average_weight", 0.0)
        group["updates"], group["averaged_share"] = step + 1, group["averaged_share"] + weight
        for parameter in group["params"]:
            state, gradient = self.state[parameter], parameter.grad
            if gradient is not None:
                velocity = gradient
                if "beta" in now:
                    if "velocity" not in state:
                        state["velocity"] = torch.zeros_like(parameter)
                    velocity = state["velocity"].lerp_(gradient.to_dense(), now["beta"])
                parameter.add_(velocity, alpha=-group["lr"] * now["lr"])
                if "direct_lr" in now:
                    parameter.add_(gradient, alpha=-group["lr"] * now["direct_lr"])
            if weight:
                if "average" not in state:
                    state["average"] = parameter.detach().clone()
                state["average"].lerp_(parameter, weight / group["averaged_share"])
