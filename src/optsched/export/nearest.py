"""A plan as the settings of one trainer, with what they leave out."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from optsched.errors import InputError, check_count, check_number
from optsched.export import deepspeed, megatron, olmo, olmo_core, torchtitan, transformers
from optsched.export.search import Search
from optsched.export.target import find_target, with_batch_column
from optsched.export.trainer import Trainer
from optsched.files.text import printable
from optsched.schedules import Schedule
from optsched.schedules.plan import Plan, PlanLike, read_plan
from optsched.schedules.schedule import Floats

TrainerName = Literal["transformers", "megatron", "torchtitan", "deepspeed", "olmo", "olmo-core"]
"""The trainers that a plan can be exported for."""

_TRAINERS = {
    "transformers": transformers.TRAINER,
    "megatron": megatron.TRAINER,
    "torchtitan": torchtitan.TRAINER,
    "deepspeed": deepspeed.TRAINER,
    "olmo": olmo.TRAINER,
    "olmo-core": olmo_core.TRAINER,
}
# A resumed run that begins this far above the plan, as a share of the peak, has skipped a rise.
_JUMP = 0.1
_CARRY_ON = "carry on"
# A decay to 0 makes its last update a little above that, as a share of the peak.
_ENDS_AT_ZERO = 0.005


@dataclass(frozen=True)
class Export:
    """A trainer's settings for a plan, and how far they are from it.

    Attributes:
        trainer: The trainer's name, and the version whose source the settings follow.
        settings: The settings, under the trainer's own names.
        text: The same, as they are typed into the trainer.
        schedule: The rates and batches that the trainer will apply under them. For a run under
            way, it begins with the steps already taken.
        typical_gap: The root-mean-square difference from the plan's rates, over the plan's peak.
            Steps already taken count in neither.
        largest_gap: The largest difference, over the plan's peak.
        largest_gap_step: The update at which that is.
        notes: What to know before using the settings.
        not_carried: What the plan decided and the settings leave out: a sentence for each name.
        start: The step at which a run under way takes up the settings, or 0.
        plan_loss: The plan's forecast final loss, if a forecast was given.
        loss: That of `schedule`.
    """

    trainer: str
    settings: dict[str, Any]
    text: str
    schedule: Schedule
    typical_gap: float
    largest_gap: float
    largest_gap_step: int
    notes: tuple[str, ...]
    not_carried: dict[str, str] = field(default_factory=dict)
    start: int = 0
    plan_loss: float | None = None
    loss: float | None = None


def nearest_builtin(
    schedule: PlanLike,
    trainer: TrainerName,
    *,
    decided: Mapping[str, Any] | None = None,
    sequence_length: int | None = None,
    loss: Callable[[Schedule], float] | None = None,
    checkpoint_lr: float | None = None,
    checkpoint_min_lr: float | None = None,
) -> Export:
    """The settings of `trainer` that come nearest to a plan, with its batch and weight decay.

    They keep the plan's tokens and warm-up, and never peak higher than the plan unless a
    checkpoint forces that.

    Args:
        schedule: The plan: the path of its file, a result that holds a schedule, a `Schedule`, or
            a list of rates. One that sets momentum is refused, as its rates are wrong without it.
        trainer: Whose settings to give.
        decided: What else was planned, under the keys `weight_decay`, `batch`, `parameters`,
            `factors` and `start`, the step at which a run under way takes up the plan. The
            default is what the plan, or the PATH.json beside its file, holds.
        sequence_length: The tokens in a sequence, or 1 if the plan's batch counts examples.
        loss: The forecast final loss of a schedule. With it, the built-in schedule with the lowest
            loss is chosen, and without it the one with the nearest rates.
        checkpoint_lr: The peak rate that a run under way was started with, for a trainer that
            keeps it. The default is the highest rate that the run has used.
        checkpoint_min_lr: Likewise, its lowest rate. The default is 0.

    Examples:
        >>> from optsched.schedules import cosine
        >>> nearest_builtin(cosine(1000, 3e-4, warmup=100), "megatron").settings["lr-decay-style"]
        'cosine'
    """
    plan = read_plan(schedule).deciding(decided or {})
    if trainer not in _TRAINERS:
        raise InputError(f"`trainer` must be one of {', '.join(_TRAINERS)}, not {trainer!r}.")
    host = _TRAINERS[trainer]
    _check(plan, host)
    if sequence_length is not None:
        sequence_length = check_count("sequence_length", sequence_length)
    kept = _kept_by_checkpoint(plan, host, checkpoint_lr, checkpoint_min_lr)
    target = find_target(plan, host, sequence_length)
    search = Search(plan, target, host, kept)
    plan_loss = None if loss is None else loss(with_batch_column(plan))
    knobs = (
        search.nearest() if loss is None or plan_loss is None else search.lowest(loss, plan_loss)
    )
    settings, applied = host.settings(knobs), search.applied(knobs)

    row = applied.row_at(plan.start)
    excess = (applied.lr - target.schedule.lr)[row:] / search.peak
    notes = [*host.notes(settings), *[host.resuming.advice] * (plan.start > 0), *target.notes]
    if plan.action == _CARRY_ON:
        notes.insert(0, "The plan is to carry on, so the run's own settings need no change.")
    if sequence_length is not None and applied.batch is None:
        notes.append("The plan sets no batch, so the length of a sequence plays no part.")
    return Export(
        f"{host.name} {host.version}",
        settings,
        host.text(settings),
        applied,
        float(np.sqrt(np.average(excess**2, weights=applied.lengths[row:]))),
        float(np.abs(excess).max()),
        int(applied.starts[row + np.abs(excess).argmax()]),
        tuple(notes),
        _lost_on_resuming(plan, host, kept, excess) | target.not_carried | _beyond_trainers(plan),
        plan.start,
        plan_loss,
        None if loss is None else loss(applied),
    )


def _check(plan: Plan, host: Trainer) -> None:
    plan.require_real_rates()
    if plan.schedule.beta is not None:
        raise InputError(
            f"A schedule built into {host.name} sets the rate alone, and this one's rates are "
            "planned with momentum; plan one without it, or use the PyTorch adapter."
        )
    if not plan.rest.lr.any():
        raise InputError("Every rate of the schedule is 0, so there is nothing to export.")


def _kept_by_checkpoint(
    plan: Plan, host: Trainer, peak: float | None, lowest: float | None
) -> dict[str, float]:
    keeps = host.resuming.keeps if plan.start else ()
    for knob, name, value in (
        ("peak", "checkpoint_lr", peak),
        ("lowest", "checkpoint_min_lr", lowest),
    ):
        if value is not None and knob not in keeps:
            why = f"{host.name} does not keep it" if plan.start else "this plan is for a new run"
            raise InputError(f"Leave out `{name}`, since {why}.")
    if not keeps:
        return {}
    rates, is_own = plan.schedule.lr, plan.action == _CARRY_ON
    if peak is None:
        peak = float(rates[is_own | (plan.schedule.starts < plan.start)].max())
    if lowest is None and is_own and rates[-1] > _ENDS_AT_ZERO * peak:
        lowest = min(float(rates[-1]), peak)
    peak = check_number("checkpoint_lr", peak, above=0)
    lowest = check_number("checkpoint_min_lr", lowest or 0, at_least=0, at_most=peak)
    return {knob: {"peak": peak, "lowest": lowest}[knob] for knob in keeps}


def _lost_on_resuming(
    plan: Plan, host: Trainer, kept: Mapping[str, float], excess: Floats
) -> dict[str, str]:
    """`excess` is the trainer's rates less the plan's, over its peak, from the plan's start."""
    if plan.action == _CARRY_ON:
        return {}
    lost, rest = {}, plan.rest.lr
    if "peak" in kept:
        lost["peak_lr"] = (
            f"The peak of {rest.max():.3g}: {host.name} keeps the checkpoint's. These settings "
            f"take that to be {kept['peak']:.6g}; if it is not, give --checkpoint-lr."
        )
    if "lowest" in kept:
        lost["min_lr"] = (
            f"The last rate of {rest[-1]:.3g}: {host.name} keeps the checkpoint's lowest. These "
            f"settings take that to be {kept['lowest']:.6g}; if it is not, give "
            "--checkpoint-min-lr."
        )
    rising = excess[: rest.argmax()]
    if plan.start and rising.size and rising.max() > _JUMP:
        lost["rewarmup"] = (
            f"The second warm-up: {host.name} has only the first, so the rate jumps up on resuming."
        )
    if lost:
        lost[list(lost)[-1]] += f" The adapter {host.adapter} follows the plan exactly."
    return lost


def _shown(value: Any) -> str:
    is_count = isinstance(value, int | float) and float(value).is_integer()
    return f"{value:,.0f}" if is_count else str(value)


def _beyond_trainers(plan: Plan) -> dict[str, str]:
    """What a plan may be for, and no one setting gives."""
    if plan.start:  # The run has them already.
        return {}
    left = {
        str(name): printable(f"The {name}: the plan is for {_shown(value)}.")
        for name, value in plan.factors.items()
    }
    if plan.parameters is not None:
        left["parameters"] = f"The model: the plan is for {plan.parameters:,.0f} parameters."
    return left
