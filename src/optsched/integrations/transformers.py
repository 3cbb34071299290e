"""A schedule in a Transformers `Trainer`, with or without DeepSpeed."""

from typing import Any

from transformers import TrainerCallback

from optsched.errors import InputError, check_number
from optsched.integrations._checks import check_length
from optsched.integrations.torch import ScheduleLR
from optsched.schedules.plan import PlanLike, open_plan
from optsched.schedules.rates_alone import ramps_batch

__all__ = ["use_schedule"]


def use_schedule(trainer: Any, schedule: PlanLike, *, batch_ratio: float = 1.0) -> None:
    """Make `trainer.train()` follow `schedule`, in place of its arguments' rate and warm-up.

    Settings that would override the schedule are refused by name, such as a `scheduler` block in
    a DeepSpeed config. A checkpoint that another scheduler wrote resumes at its own step.

    Args:
        trainer: A `transformers.Trainer`, or one of its subclasses, before `train()`.
        schedule: A `Schedule`, the path of its file, a list of rates, or a plan. Training
            refuses to start unless it is as long as the schedule.
        batch_ratio: This run's total batch over the batch that the schedule was planned for.

    Examples:
        ```python
        trainer = Trainer(model, TrainingArguments(max_steps=8000), train_dataset=dataset)
        use_schedule(trainer, "plan.csv")
        trainer.train()
        ```
    """
    plan = open_plan(schedule)
    check_number("batch_ratio", batch_ratio, above=0)
    if ramps_batch(plan.rest):
        raise InputError("A Trainer has one batch size, and this schedule ramps it.")
    _refuse_overrides(trainer)

    def create_scheduler(num_training_steps: int, optimizer: Any = None) -> Any:
        check_length(num_training_steps, plan.schedule, batch_ratio)
        if type(trainer.lr_scheduler).__name__ == "DummyScheduler":
            # DeepSpeed has built the optimizer, and asks through a copy of the trainer.
            return _TrainerLR(optimizer, plan, batch_ratio=batch_ratio, start_step=0)
        if trainer.lr_scheduler is None:
            optimizer = trainer.optimizer if optimizer is None else optimizer
            trainer.lr_scheduler = _TrainerLR(
                optimizer, plan, batch_ratio=batch_ratio, start_step=0
            )
            trainer._created_lr_scheduler = True  # So that a second train() starts afresh.
        return trainer.lr_scheduler

    trainer.create_scheduler = create_scheduler
    trainer.remove_callback(_StartCheck)
    trainer.add_callback(_StartCheck())


def _refuse_overrides(trainer: Any) -> None:
    if trainer.lr_scheduler is not None:
        raise InputError("The Trainer already has a scheduler; pass optimizers=(optimizer, None).")
    optim = getattr(trainer.args.optim, "value", trainer.args.optim)
    if optim.endswith(("layerwise", "lomo")):
        raise InputError(
            f"optim={optim!r} updates the weights during the backward pass, out of a schedule's "
            "reach; choose another, or use optsched export."
        )
    if not trainer.is_deepspeed_enabled:
        return
    config = trainer.accelerator.state.deepspeed_plugin.deepspeed_config
    if "scheduler" in config:
        raise InputError(
            'The "scheduler" block of the DeepSpeed config would override the schedule; remove it.'
        )
    if config.get("zero_optimization", {}).get("zenflow") is not None:
        raise InputError(
            'With "zenflow", DeepSpeed makes updates that a schedule cannot count; remove it from '
            "the config, or use optsched export."
        )


class _TrainerLR(ScheduleLR):
    """Takes its place from the Trainer's step where a checkpoint holds no state of ours."""

    _is_restored = False

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if "format_version" in state_dict:
            super().load_state_dict(state_dict)
            self._is_restored = True

    def resume_at(self, updates: int) -> None:
        if not self._is_restored:
            self.last_epoch = updates
            self._seek(updates * self.batch_ratio)


class _StartCheck(TrainerCallback):
    """Runs after any checkpoint is loaded, and before the first update."""

    def on_train_begin(self, args: Any, state: Any, control: Any, **objects: Any) -> None:
        scheduler = objects["lr_scheduler"]
        scheduler = getattr(scheduler, "scheduler", scheduler)  # Inside Accelerate's wrapper.
        if not isinstance(scheduler, _TrainerLR):
            raise InputError(
                f"The Trainer made its own {type(scheduler).__name__}, which would override the "
                "schedule; have it call create_scheduler, or use optsched export."
            )
        scheduler.resume_at(state.global_step)
