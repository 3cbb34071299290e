"""A schedule as a PyTorch `LRScheduler`, and its batch ramp as a batch sampler."""

import warnings
from collections.abc import Iterable, Iterator
from itertools import count, islice
from typing import Any

import torch
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torch.utils.data import Sampler

from optsched.errors import InputError, check_count, check_number
from optsched.files.results import PathLike
from optsched.schedules import Schedule, read_schedule

__all__ = ["ScheduleBatchSampler", "ScheduleLR"]

_STATE_VERSION = 1
# At momentum 0 torch leaves its buffer stale, and a later step with momentum would read it.
_NO_MOMENTUM = 1e-30


class ScheduleLR(LRScheduler):
    """Give update t of `optimizer` the rate, and the momentum, of row t of `schedule`.

    The first parameter group gets the schedule's rates as they stand; the others keep their
    ratio to it. `step()` advances at most once for each optimizer update, however often it is
    called. `batch_ratio` is this run's batch over the batch that the schedule was planned for:
    at 2, an update uses up two rows, so the rate still follows the samples seen.

    With a `beta` column, SGD follows v_t = (1 − β_t) v_{t−1} + β_t g_t from v_{−1} = 0, and
    Adam's first beta is 1 − β_t.

    >>> optimizer = torch.optim.SGD([torch.zeros(1, requires_grad=True)])
    >>> ScheduleLR(optimizer, Schedule([0.5, 0.25])).get_last_lr()
    [0.5]
    """

    last_epoch: int

    def __init__(
        self, optimizer: Optimizer, schedule: Schedule | PathLike, *, batch_ratio: float = 1.0
    ) -> None:
        # Accelerate's wrapper shares its groups with the optimizer inside, but takes no hooks.
        optimizer = getattr(optimizer, "optimizer", optimizer)
        self.schedule = schedule if isinstance(schedule, Schedule) else read_schedule(schedule)
        self.batch_ratio = check_number("batch_ratio", batch_ratio, above=0)
        if self.schedule.beta is not None:
            _check_momentum(optimizer)
        first = optimizer.param_groups[0]
        if not float(first.get("initial_lr", first["lr"])) > 0:
            raise InputError("Give the optimizer any positive rate; the schedule replaces it.")
        self._position = 0.0
        self._updated = False
        self._hooks: list[Any] = []
        super().__init__(optimizer)
        for hook in getattr(optimizer, "_optsched_hooks", []):
            hook.remove()  # An earlier schedule on this optimizer would overwrite our rates.
        self._hooks = [
            optimizer.register_step_pre_hook(self._before_update),
            optimizer.register_step_post_hook(self._after_update),
            optimizer.register_load_state_dict_post_hook(lambda _: self._apply()),
        ]
        vars(optimizer)["_optsched_hooks"] = self._hooks

    def get_lr(self) -> list[Any]:
        rate = float(self.schedule.lr[self._row()])
        return [rate * (base / self.base_lrs[0]) for base in self.base_lrs]

    def step(self, epoch: int | None = None) -> None:
        if epoch is not None:
            raise InputError("ScheduleLR counts optimizer updates; call step() with no epoch.")
        if self._updated:
            self._position += self.batch_ratio
            self.last_epoch += 1
            self._updated = False
        elif self._hooks and self.last_epoch == 0:
            warnings.warn(
                "ScheduleLR.step() does nothing until the optimizer has made an update; "
                "to list the rates, read schedule.lr.",
                stacklevel=2,
            )
        self.last_epoch = max(self.last_epoch, 0)
        self._apply()

    def state_dict(self) -> dict[str, Any]:
        """The position alone, as plain numbers that `torch.load(weights_only=True)` accepts."""
        return {
            "format_version": _STATE_VERSION,
            "last_epoch": self.last_epoch,
            "position": self._position,
            "updated": self._updated,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict.get("format_version") != _STATE_VERSION:
            raise InputError("This state was not saved by ScheduleLR, or by a later release of it.")
        self.last_epoch = state_dict["last_epoch"]
        self._position = state_dict["position"]
        self._updated = state_dict["updated"]
        self._apply()

    def _step_reached(self) -> int:
        return int(self._position + 1e-6)  # Sums of a ratio such as 0.1 fall just short.

    def _row(self) -> int:
        return self.schedule.row_at(min(self._step_reached(), self.schedule.steps - 1))

    def _apply(self) -> None:
        groups = self.optimizer.param_groups
        self.base_lrs = [float(g.setdefault("initial_lr", float(g["lr"]))) for g in groups]
        self._last_lr = self.get_lr()
        for group, rate in zip(groups, self._last_lr, strict=True):
            if isinstance(group["lr"], torch.Tensor):
                group["lr"].fill_(rate)
            else:
                group["lr"] = rate
            if self.schedule.beta is not None:
                kept = 1 - float(self.schedule.beta[self._row()])
                if "betas" in group:
                    group["betas"] = (kept, *group["betas"][1:])
                else:
                    group.update(momentum=max(kept, _NO_MOMENTUM), dampening=kept)

    def _before_update(self, optimizer: Optimizer, *_: Any) -> None:
        if self._step_reached() >= self.schedule.steps:
            warnings.warn(
                f"Training has passed the schedule's {self.schedule.steps:,} steps; "
                "its last rate is held.",
                stacklevel=1,
            )
        if len(optimizer.param_groups) > len(self.base_lrs):
            self._apply()
        if self.schedule.beta is not None and isinstance(optimizer, torch.optim.SGD):
            # Left alone, torch starts its buffer at the first gradient, without dampening.
            for group in optimizer.param_groups:
                for parameter in group["params"]:
                    state = optimizer.state[parameter]
                    if parameter.requires_grad and state.get("momentum_buffer") is None:
                        state["momentum_buffer"] = torch.zeros_like(parameter)

    def _after_update(self, *_: Any) -> None:
        self._updated = True


class ScheduleBatchSampler(Sampler[list[int]]):
    """Cut `sampler`'s indices into the batches of `schedule`, for a DataLoader's `batch_sampler`.

    One pass over it is the whole run: `sampler` starts again when it runs out. To resume, pass
    the number of updates made as `start_step`, and a sampler seeded as it first was.

    >>> list(ScheduleBatchSampler(range(5), Schedule([0.1] * 3, batch=[1, 2, 3])))
    [[0], [1, 2], [3, 4, 0]]
    """

    def __init__(
        self, sampler: Iterable[int], schedule: Schedule | PathLike, *, start_step: int = 0
    ) -> None:
        self.sampler = sampler
        self.schedule = schedule if isinstance(schedule, Schedule) else read_schedule(schedule)
        if self.schedule.batch is None:
            raise InputError("The schedule has no batch column; use the DataLoader's batch_size.")
        self._sizes = self.schedule.batch
        self.start_step = check_count(
            "start_step", start_step, at_least=0, at_most=self.schedule.steps
        )

    def __len__(self) -> int:
        return self.schedule.steps - self.start_step

    def __iter__(self) -> Iterator[list[int]]:
        indices = self._indices()
        for step in range(self.schedule.steps):
            batch = list(islice(indices, int(self._sizes[self.schedule.row_at(step)])))
            if step >= self.start_step:
                yield batch

    def _indices(self) -> Iterator[int]:
        for epoch in count():
            if hasattr(self.sampler, "set_epoch"):
                self.sampler.set_epoch(epoch)
            indices = iter(self.sampler)
            first = next(indices, None)
            if first is None:
                raise InputError("The sampler ran out of indices before the schedule's end.")
            yield first
            yield from indices


def _check_momentum(optimizer: Optimizer) -> None:
    if any(group.get("nesterov") for group in optimizer.param_groups):
        raise InputError("A schedule's beta is heavy-ball momentum; set nesterov=False.")
    if not isinstance(optimizer, torch.optim.SGD) and "betas" not in optimizer.defaults:
        raise InputError(
            f"The schedule sets momentum, which needs SGD or an Adam, "
            f"not {type(optimizer).__name__}."
        )
