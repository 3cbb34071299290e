"""A schedule as a PyTorch `LRScheduler`, and its batch ramp as a batch sampler."""

import math
import warnings
from typing import Any

import torch
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from optsched.errors import InputError, check_count, check_number
from optsched.integrations._batches import ScheduleBatchSampler
from optsched.integrations._checks import check_weight_decay, warn_past_end
from optsched.integrations._updates import UpdateWatch, has_gradients, has_history, innermost
from optsched.schedules.plan import PlanLike, open_plan

__all__ = ["ScheduleBatchSampler", "ScheduleLR"]

_STATE_VERSION = 1
# At momentum 0 torch leaves its buffer stale, and a later step with momentum would read it.
_NO_MOMENTUM = 1e-30
# More calls of step() between two updates than micro-batches or processes would explain.
_MOST_IDLE_CALLS = 4096


class ScheduleLR(LRScheduler):
    """Give update t of `optimizer` the rate, and the momentum, of row t of `schedule`.

    It counts the optimizer's own updates, so it stays in step whether `step()` is called for
    each update, each micro-batch, each epoch or never. A skipped update uses up no row.

    With a `beta` column, SGD follows v_t = (1 − β_t) v_{t−1} + β_t g_t from v_{−1} = 0, and
    Adam's first beta is 1 − β_t.

    Args:
        optimizer: Any torch optimizer. Its first parameter group gets the schedule's rates, and
            the others keep their ratio to it.
        schedule: A `Schedule`, the path of its file, a list of rates, or a plan. If a weight decay
            was planned with it, an optimizer that has another gets a warning.
        batch_ratio: This run's batch over the batch that the schedule was planned for. At 2, an
            update uses up two rows, so the rate still follows the samples seen.
        start_step: The row to begin at, to go on from a run that another scheduler began.
            The default is row 0, with a warning if the optimizer has made updates before.

    Examples:
        >>> optimizer = torch.optim.SGD([torch.zeros(1, requires_grad=True)])
        >>> ScheduleLR(optimizer, [0.5, 0.25]).get_last_lr()
        [0.5]
    """

    last_epoch: int

    def __init__(
        self,
        optimizer: Optimizer,
        schedule: PlanLike,
        *,
        batch_ratio: float = 1.0,
        start_step: int | None = None,
    ) -> None:
        optimizer = innermost(optimizer)
        plan = open_plan(schedule)
        self.schedule = plan.schedule
        self._weight_decay = plan.weight_decay
        self.batch_ratio = check_number("batch_ratio", batch_ratio, above=0)
        _check_rate_is_used(optimizer)
        if self.schedule.beta is not None:
            _check_momentum(optimizer)
        check_weight_decay(self._weight_decay, optimizer.param_groups)
        self._decay_is_checked = False
        self._is_rehearsal = False
        self._position = float(check_count("start_step", start_step or 0, at_least=0))
        self._start_is_assumed = start_step is None
        self._was_resumed = False
        self._watch = UpdateWatch()
        self._idle_calls = 0
        self._hooks: list[Any] = []
        super().__init__(optimizer)
        for hook in getattr(optimizer, "_optsched_hooks", []):
            hook.remove()  # An earlier schedule on this optimizer would overwrite our rates.
        self._hooks = [
            optimizer.register_step_pre_hook(self._before_update),
            optimizer.register_step_post_hook(self._after_update),
            optimizer.register_load_state_dict_post_hook(self._after_loading),
        ]
        vars(optimizer)["_optsched_hooks"] = self._hooks

    def get_lr(self) -> list[Any]:
        """The rate that each parameter group is due."""
        rate = float(self.schedule.lr[self._row()])
        return [rate * (base / self.base_lrs[0]) for base in self.base_lrs]

    def step(self, epoch: int | None = None) -> None:
        """Move on to the next row, if the optimizer has made an update since the last call.

        Args:
            epoch: Must be None. It is here because PyTorch's schedulers take it.
        """
        if epoch is not None:
            raise InputError("ScheduleLR counts optimizer updates; call step() with no epoch.")
        if self._watch.updated:
            self._advance()
        elif self._hooks:
            self._idle_calls += 1
            if self.last_epoch == 0 or self._idle_calls == _MOST_IDLE_CALLS:
                warnings.warn(
                    "ScheduleLR.step() does nothing until the optimizer has made an update, and "
                    "cannot see one inside a CUDA graph; to list the rates, read schedule.lr.",
                    stacklevel=2,
                )
        self.last_epoch = max(self.last_epoch, 0)
        self._apply(self.optimizer.param_groups)

    def state_dict(self) -> dict[str, Any]:
        """The position alone, as plain numbers that `torch.load(weights_only=True)` accepts."""
        return {
            "format_version": _STATE_VERSION,
            "last_epoch": self.last_epoch,
            "position": self._position,
            "updated": self._watch.updated,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume, before or after the optimizer's own state is loaded.

        Args:
            state_dict: What `state_dict()` returned.
        """
        if state_dict.get("format_version") != _STATE_VERSION:
            raise InputError(
                "This state was not saved by ScheduleLR, or by a later release of it; to go on "
                "from another scheduler's run, load no state and pass `start_step`."
            )
        self.last_epoch = state_dict["last_epoch"]
        self._watch = UpdateWatch(state_dict["updated"])
        self._seek(state_dict["position"])

    def _seek(self, position: float) -> None:
        self._position, self._start_is_assumed = position, False
        self._apply(self.optimizer.param_groups)

    def _advance(self) -> None:
        self._position += self.batch_ratio
        self.last_epoch += 1
        self._idle_calls = 0
        self._watch.clear()

    def _step_reached(self) -> int:
        return int(self._position + 1e-6)  # Sums of a ratio such as 0.1 fall just short.

    def _row(self) -> int:
        return self.schedule.row_at(min(self._step_reached(), self.schedule.steps - 1))

    def _apply(self, groups: list[dict[str, Any]]) -> None:
        self._groups = groups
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
        self._held = [group["lr"] for group in groups]

    def _all_groups(self) -> list[dict[str, Any]]:
        """During an update, ZeRO shows the optimizer one of its groups at a time."""
        shown = self.optimizer.param_groups
        is_a_part = len(shown) < len(self._groups) and any(shown[0] is g for g in self._groups)
        return self._groups if is_a_part else shown

    def _before_update(self, optimizer: Optimizer, *_: Any) -> None:
        groups = self._all_groups()
        self._is_rehearsal = self._rehearses(groups)
        if self._is_rehearsal:
            return
        if self._watch.begins_another(optimizer):
            self._advance()
            self._apply(groups)
        elif len(groups) != len(self.base_lrs):
            self._apply(groups)
        self._warn_of_departures(groups)
        if self.schedule.beta is not None and isinstance(optimizer, torch.optim.SGD):
            _start_momentum_from_rest(optimizer)

    def _rehearses(self, groups: list[dict[str, Any]]) -> bool:
        """Whether this call of `step` only creates the optimizer's state.

        To save or load, torch.distributed.checkpoint makes one, with zeros in place of the rates
        and the gradients. Our own rate may be 0 too, so the two are told apart by identity.
        """
        pairs = zip(groups, self._held, strict=False)
        are_swapped = all(group["lr"] is not held and group["lr"] == 0 for group, held in pairs)
        return are_swapped and not has_gradients(groups)

    def _after_update(self, optimizer: Optimizer, *_: Any) -> None:
        if not self._is_rehearsal:
            self._watch.record(optimizer)

    def _after_loading(self, optimizer: Optimizer) -> None:
        groups = optimizer.param_groups
        self._decay_is_checked = False  # A checkpoint brings its own.
        self._was_resumed |= not _is_at(groups[0], self._last_lr[0])
        for group, base in zip(groups, self.base_lrs, strict=False):
            # A run under no scheduler saves no initial rate, and may have been saved at rate 0.
            group.setdefault("initial_lr", base)
        self._apply(groups)

    def _warn_of_departures(self, groups: list[dict[str, Any]]) -> None:
        if self._start_is_assumed and (self._was_resumed or has_history(self.optimizer)):
            warnings.warn(
                "The optimizer has made updates before, but the schedule is starting at row 0; "
                "load the scheduler's state too, or pass start_step (0 if that is meant).",
                stacklevel=1,
            )
        self._start_is_assumed = False
        if not self._decay_is_checked:
            self._decay_is_checked = True
            check_weight_decay(self._weight_decay, groups)
        if self._step_reached() >= self.schedule.steps:
            warn_past_end(self.schedule)
        if not all(map(_is_at, groups, self._last_lr)):
            warnings.warn(
                "Something other than ScheduleLR has changed the optimizer's rate, so this "
                "update does not follow the schedule; remove any other scheduler or warm-up.",
                stacklevel=1,
            )


def _check_momentum(optimizer: Optimizer) -> None:
    if any(group.get("nesterov") for group in optimizer.param_groups):
        raise InputError("A schedule's beta is heavy-ball momentum; set nesterov=False.")
    if not isinstance(optimizer, torch.optim.SGD) and "betas" not in optimizer.defaults:
        raise InputError(
            f"The schedule sets momentum, which needs SGD or an Adam, "
            f"not {type(optimizer).__name__}."
        )


def _check_rate_is_used(optimizer: Optimizer) -> None:
    first = optimizer.param_groups[0]
    if first.get("relative_step"):
        raise InputError("This Adafactor chooses its own rate; set relative_step=False.")
    if not float(first.get("initial_lr", first["lr"])) > 0:
        raise InputError("Give the optimizer any positive rate; the schedule replaces it.")


def _is_at(group: dict[str, Any], rate: float) -> bool:
    held = group["lr"]
    if isinstance(held, torch.Tensor) and held.device.type != "cpu":
        return True  # Reading it would make every update wait for the device.
    return math.isclose(float(held), rate, rel_tol=1e-6)


def _start_momentum_from_rest(optimizer: Optimizer) -> None:
    """Left alone, torch starts its buffer at the first gradient, without dampening."""
    for group in optimizer.param_groups:
        for parameter in group["params"]:
            state = optimizer.state[parameter]
            if parameter.requires_grad and state.get("momentum_buffer") is None:
                state["momentum_buffer"] = torch.zeros_like(parameter)
