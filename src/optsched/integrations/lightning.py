"""A schedule as a Lightning callback."""

import math
import warnings
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from optsched.errors import InputError, check_number
from optsched.integrations._checks import check_length
from optsched.integrations.torch import ScheduleBatchSampler, ScheduleLR
from optsched.schedules.plan import PlanLike, open_plan
from optsched.schedules.rates_alone import ramps_batch

__all__ = ["ScheduleCallback"]

# Mixed precision skips about one update in 2,000, which is not worth a warning.
_UNUSED_SHARE = 0.01


def _callback_classes() -> list[type]:
    """Lightning is published under two names, and each Trainer accepts only its own Callback."""
    packages = {"lightning": "lightning.pytorch", "pytorch_lightning": "pytorch_lightning"}
    installed = [module for package, module in packages.items() if find_spec(package)]
    return [import_module(module).Callback for module in installed or ["lightning.pytorch"]]


class ScheduleCallback(*_callback_classes()):  # type: ignore[misc]
    """Give each update of a Lightning run its row of `schedule`.

    Accumulated batches share a row, and a skipped update uses up none. The position is saved in
    Lightning's checkpoints; one that was saved without this callback resumes at its own step.
    `configure_optimizers` must return one optimizer, and no scheduler. A `ScheduleBatchSampler`
    is given the Trainer's processes, accumulation and step.

    Args:
        schedule: A `Schedule`, the path of its file, a list of rates, or a plan. Training
            refuses to start if its length is known, and is not the schedule's.
        batch_ratio: This run's total batch over the batch that the schedule was planned for.

    Examples:
        ```python
        trainer = lightning.Trainer(max_steps=8000, callbacks=[ScheduleCallback("plan.csv")])
        trainer.fit(model, loader)
        ```
    """

    def __init__(self, schedule: PlanLike, *, batch_ratio: float = 1.0) -> None:
        self._plan = open_plan(schedule)
        self.schedule = self._plan.schedule
        self.batch_ratio = check_number("batch_ratio", batch_ratio, above=0)
        self._scheduler: _LightningLR | None = None
        self._saved: dict[str, Any] = {}
        self._has_gradients = False
        self._loaded_step: int | None = None

    def setup(self, trainer: Any, module: Any, stage: str) -> None:
        # Lightning has no hook for this. It would try to rebuild the batch sampler around a
        # sampler of its own, and would begin it afresh on a resume.
        connector = trainer._data_connector
        connector._prepare_dataloader = partial(self._prepare_loader, trainer)

    def _prepare_loader(self, trainer: Any, loader: Any, *args: Any, **options: Any) -> Any:
        sampler = getattr(loader, "batch_sampler", None)
        if not isinstance(sampler, ScheduleBatchSampler):
            connector = trainer._data_connector
            return type(connector)._prepare_dataloader(connector, loader, *args, **options)
        # A module may ask for the run's length before the Trainer's step has been restored.
        step = trainer.global_step if self._loaded_step is None else self._loaded_step
        if sampler.start_step not in (0, step):
            raise InputError(
                f"The Trainer is at step {step:,}, and the ScheduleBatchSampler at "
                f"{sampler.start_step:,}; leave out `start_step`, and resume with ckpt_path."
            )
        sampler._resumed_at = step
        if trainer.lightning_module.automatic_optimization:
            sampler.accumulation = trainer.accumulate_grad_batches
        if place := trainer.distributed_sampler_kwargs:
            sampler._place = place["rank"], place["num_replicas"]
        return loader

    def on_train_start(self, trainer: Any, module: Any) -> None:
        self._check(trainer)
        self._scheduler = _LightningLR(
            trainer.optimizers[0],
            self._plan,
            batch_ratio=self.batch_ratio,
            start_step=round(trainer.global_step * self.batch_ratio),
        )
        if self._saved and trainer.global_step:
            self._scheduler.load_state_dict(self._saved)

    def on_before_backward(self, trainer: Any, module: Any, loss: Any) -> None:
        self._has_gradients = True

    def on_train_batch_end(self, trainer: Any, module: Any, *_: Any) -> None:
        # Lightning calls the optimizer even where `training_step` returned None.
        moved = self._has_gradients or not module.automatic_optimization
        if self._scheduler is not None and self._scheduler.settle(moved):
            self._has_gradients = False

    def on_train_end(self, trainer: Any, module: Any) -> None:
        self._saved, self._scheduler, self._loaded_step = self.state_dict(), None, None
        used, steps = round(self._saved["position"]), self.schedule.steps
        if steps - used > max(_UNUSED_SHARE * steps, self.batch_ratio - 1):
            warnings.warn(
                f"Training ended after {used:,} of the schedule's {steps:,} steps, as it stopped "
                "early or skipped updates.",
                stacklevel=1,
            )

    def state_dict(self) -> dict[str, Any]:
        return self._saved if self._scheduler is None else self._scheduler.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._saved = state_dict

    def on_load_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        self._saved = {}  # Lightning loads a callback's state next, if the checkpoint has one.
        if trainer.state.fn == "fit":
            self._loaded_step = checkpoint.get("global_step")

    def _check(self, trainer: Any) -> None:
        if len(trainer.optimizers) != 1:
            raise InputError(
                f"ScheduleCallback needs one optimizer, and there are {len(trainer.optimizers)}; "
                "give each a ScheduleLR in configure_optimizers instead."
            )
        if trainer.lr_scheduler_configs:
            name = type(trainer.lr_scheduler_configs[0].scheduler).__name__
            raise InputError(
                f"The {name} from configure_optimizers, or from a DeepSpeed config, would "
                "override the schedule; remove it."
            )
        sampler = getattr(trainer.train_dataloader, "batch_sampler", None)
        if ramps_batch(self._plan.rest) and not isinstance(sampler, ScheduleBatchSampler):
            raise InputError("This schedule ramps the batch; load it with a ScheduleBatchSampler.")
        updates = trainer.estimated_stepping_batches
        if 0 <= updates < math.inf:  # An endless stream gives −1 or infinity.
            check_length(updates, self.schedule, self.batch_ratio)


class _LightningLR(ScheduleLR):
    def settle(self, moved: bool) -> bool:
        """After a batch: was the optimizer called? If it `moved` nothing, its row is kept."""
        called = self._watch.updated
        if called and moved:
            self.step()
        self._watch.clear()
        return called
