"""An OLMo-core config, after olmo_core/optim/scheduler.py. Update t runs at its step t + 1."""

import math
from itertools import pairwise

import numpy as np

from optsched.export.stages import Stages
from optsched.export.trainer import (
    Batching,
    Knobs,
    Resuming,
    Settings,
    Shape,
    Trainer,
    progress,
    stated,
)
from optsched.schedules.families import DECAYS
from optsched.schedules.schedule import Floats

_DECAYS = {"LinearWithWarmup": DECAYS["linear"], "CosWithWarmup": DECAYS["cosine"]}
_SCHEDULER, _LR = "train_module.scheduler", "train_module.optim.lr"
_DURATION, _RAMP = "trainer.max_duration", 'trainer.callbacks["batch_ramp"]'


def _settings(knobs: Knobs) -> Settings:
    others = {
        "train_module.optim.weight_decay": knobs.run.weight_decay,
        "data_loader.global_batch_size": knobs.run.batch,
    }
    return {
        _DURATION: knobs.steps,
        _LR: knobs.peak,
        _SCHEDULER: {"class": knobs.curve, **_scheduler(knobs)},
        **stated(others),
        **knobs.run.ramp,
    }


def _scheduler(knobs: Knobs) -> Settings:
    if knobs.knots:
        # The stages begin at its step 0, before any update, and the first holds its rate.
        ends = [(-1, 0.0), *knobs.knots]
        stages = [
            {"duration": end - start, "end_lr_fraction": share}
            for (start, _), (end, share) in pairwise(ends)
        ]
        stages[0]["start_lr_fraction"] = stages[0]["end_lr_fraction"]
        return {"stages": stages}
    warmup = {"warmup": max(knobs.warmup, 1)}
    if knobs.curve == "WSD":
        decay = {"decay": knobs.decay_steps, "decay_fraction": None, "decay_min_lr": knobs.lowest}
        return warmup | decay
    if knobs.curve in _DECAYS:
        # So that the last update is not wasted at rate 0.
        return warmup | {"t_max": knobs.steps + 1, "alpha_f": knobs.floor}
    return warmup | ({} if knobs.curve == "ConstantWithWarmup" else {"alpha_f": knobs.floor})


def _rates(settings: Settings, update: Floats) -> Floats:
    step, scheduler, peak = update + 1, settings[_SCHEDULER], settings[_LR]
    if ramp := settings.get(_RAMP):
        # The callback scales the rate by the square root of the batch.
        sizes = np.array(ramp["batch_sizes"])
        stage = np.searchsorted(ramp["schedule"], update, side="right") - 1
        peak = peak * np.sqrt(sizes[stage] / sizes[0])
    kind, warmup = scheduler["class"], scheduler.get("warmup")
    if "stages" in scheduler:
        ends = np.cumsum([stage["duration"] for stage in scheduler["stages"]])
        return peak * np.interp(step, ends, [s["end_lr_fraction"] for s in scheduler["stages"]])
    if kind == "WSD":
        end, lowest = settings[_DURATION], scheduler["decay_min_lr"]
        later = lowest + (peak - lowest) * (1 - progress(step, end - scheduler["decay"], end))
        return np.where(step <= warmup, peak * step / warmup, later)
    if kind in _DECAYS:
        left = _DECAYS[kind](progress(step, warmup, scheduler["t_max"]))
    else:
        left = np.sqrt(warmup / step) if kind == "InvSqrtWithWarmup" else np.ones_like(step)
    floor = scheduler.get("alpha_f", 0)
    return peak * np.where(step < warmup, step / warmup, floor + (1 - floor) * left)


def _ramp(planned: Stages, sequence: int) -> tuple[Stages, Settings] | None:
    """Its batch rises by whole factors, and only once the tokens seen fill whole new batches."""
    sizes, lengths, seen = [round(planned.sizes[0] / sequence) * sequence], [], 0
    for wanted, due in zip(planned.sizes, planned.seen(planned.edges), strict=False):
        size = sizes[-1] * math.floor(wanted / sizes[-1] + 0.5)
        if size <= sizes[-1]:
            continue
        change = max(round(due / size), seen // size + 1) * size
        if change + size <= planned.total:
            lengths.append((change - seen) // sizes[-1])
            sizes.append(size)
            seen = change
    if not lengths:
        return None
    stages = Stages.of(sizes, [*lengths, round((planned.total - seen) / sizes[-1])])
    ramp = {"batch_sizes": sizes, "schedule": stages.edges[:-1].tolist()}
    return stages, {"data_loader.global_batch_size": sizes[0], _RAMP: ramp}


def _text(settings: Settings) -> str:
    arguments = dict(settings[_SCHEDULER])
    kind = arguments.pop("class")
    classes, scheduler = kind, _call(kind, arguments)
    if "stages" in arguments:
        classes += ", ComposableSchedulerStage"
        stages = (f"    {_call('ComposableSchedulerStage', s)},\n" for s in arguments["stages"])
        scheduler = f"{kind}(stages=[\n{''.join(stages)}])"
    lines = [f"from olmo_core.optim.scheduler import {classes}"]
    lines.append("from olmo_core.train import Duration")
    values = settings | {_SCHEDULER: scheduler, _DURATION: f"Duration.steps({settings[_DURATION]})"}
    if ramp := settings.get(_RAMP):
        lines.append("from olmo_core.train.callbacks import BatchSizeSchedulerCallback")
        values[_RAMP] = (
            f"BatchSizeSchedulerCallback(\n    batch_sizes={ramp['batch_sizes']},\n"
            f"    schedule=[Duration.steps(step) for step in {ramp['schedule']}],\n)"
        )
    return "\n".join([*lines, "", *(f"config.{name} = {value}" for name, value in values.items())])


def _call(name: str, arguments: Settings) -> str:
    return f"{name}({', '.join(f'{key}={value!r}' for key, value in arguments.items())})"


def _notes(settings: Settings) -> list[str]:
    notes = ["Put these lines in your script, before its config is built into a trainer."]
    if _RAMP in settings:
        notes.append(
            "OLMo-core scales the rate by the square root of each rise in the batch, which the "
            "schedule above allows for. That needs Adam or AdamW."
        )
    return notes


TRAINER = Trainer(
    "OLMo-core",
    "3.0.0",
    (
        *map(Shape, ("ConstantWithWarmup", *_DECAYS, "InvSqrtWithWarmup")),
        Shape("WSD", "decay_steps"),
        Shape("ComposableScheduler", "knots"),
    ),
    _settings,
    _rates,
    _text,
    _notes,
    Batching("data_loader.global_batch_size", "tokens", ramp=_ramp),
    Resuming(
        "Resume from the checkpoint with its trainer state, as OLMo-core does from its save "
        "folder. The new rates apply at once; the weight decay stays the checkpoint's."
    ),
    "optsched.integrations.olmo_core",
)
