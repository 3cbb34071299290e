"""`TrainingArguments`, after transformers/optimization.py. Update t runs at its step t."""

import json
import shlex

import numpy as np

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

_WSD_DECAYS = {"linear": "linear", "cosine": "cosine", "1-sqrt": "one_minus_sqrt"}


def _settings(knobs: Knobs) -> Settings:
    kind, more = _scheduler(knobs)
    return {
        "max_steps": knobs.steps,
        "learning_rate": knobs.peak,
        "warmup_steps": knobs.warmup,
        "lr_scheduler_type": kind,
        **({"lr_scheduler_kwargs": more} if more else {}),
        **stated({"weight_decay": knobs.run.weight_decay}),
    }


def _scheduler(knobs: Knobs) -> tuple[str, Settings]:
    if knobs.decay_steps is not None:
        return "warmup_stable_decay", {
            "num_decay_steps": knobs.decay_steps,
            "decay_type": knobs.curve,
            "min_lr_ratio": knobs.floor,
        }
    if knobs.curve == "polynomial" or (knobs.curve == "linear" and knobs.floor):
        return "polynomial", {"power": knobs.power, "lr_end": knobs.lowest}
    if knobs.curve == "cosine" and knobs.floor:
        return "cosine_with_min_lr", {"min_lr_rate": knobs.floor}
    if knobs.curve == "inverse_sqrt":
        return "inverse_sqrt", {"timescale": max(knobs.warmup, 1)}
    return knobs.curve, {}


def _rates(settings: Settings, step: Floats) -> Floats:
    kind, more = settings["lr_scheduler_type"], settings.get("lr_scheduler_kwargs", {})
    peak, warmup, end = settings["learning_rate"], settings["warmup_steps"], settings["max_steps"]
    ramp, done = progress(step, 0, warmup), progress(step, warmup, end)
    floor = more.get("min_lr_ratio", more.get("min_lr_rate", more.get("lr_end", 0) / peak))
    if kind == "warmup_stable_decay":
        ramp = floor + (1 - floor) * ramp  # Here alone, the warm-up starts from the floor.
        done = progress(step, end - more["num_decay_steps"], end)
        left = DECAYS[_WSD_DECAYS[more["decay_type"]]](done)
    elif kind in ("linear", "polynomial"):
        left = (1 - done) ** more.get("power", 1)
    elif kind in ("cosine", "cosine_with_min_lr"):
        left = DECAYS["cosine"](done)
    elif kind == "inverse_sqrt":
        left = (1 + np.maximum(step - warmup, 0) / more["timescale"]) ** -0.5
    else:
        left = np.ones_like(step)
    return peak * np.where(step < warmup, ramp, floor + (1 - floor) * left)


def _text(settings: Settings) -> str:
    return " \\\n".join(
        f"--{name} {shlex.quote(json.dumps(value)) if isinstance(value, dict) else value}"
        for name, value in settings.items()
    )


def _notes(settings: Settings) -> list[str]:
    notes = ['These are fields of TrainingArguments. A DeepSpeed "scheduler" block overrides them.']
    if _rates(settings, np.zeros(1))[0] == 0:
        notes.append("Transformers makes the first update of a warm-up at rate 0.")
    return notes


TRAINER = Trainer(
    "Transformers",
    "5.24.1",
    (
        *map(Shape, ("constant_with_warmup", "linear", "cosine", "inverse_sqrt")),
        *(Shape(decay, "decay_steps") for decay in _WSD_DECAYS),
        Shape("polynomial", "power"),
    ),
    _settings,
    _rates,
    _text,
    _notes,
    Batching(
        "per_device_train_batch_size × gradient_accumulation_steps × processes",
        "sequences",
        is_one_setting=False,
    ),
    Resuming(
        "Resume with --resume_from_checkpoint. The schedule's shape and length change from the "
        "second update on; the peak and the weight decay stay the checkpoint's.",
        keeps=("peak",),
        is_late=True,
    ),
    "optsched.integrations.transformers",
)
