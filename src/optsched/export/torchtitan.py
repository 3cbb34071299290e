"""A torchtitan recipe, after torchtitan/components/optim/lr_scheduler.py.

It counts the warm-up and the decay just as `optsched.schedules` does.
"""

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

_DECAYS = {"linear": "linear", "cosine": "cosine", "sqrt": "one_minus_sqrt"}
_BATCH = "num_tokens_per_train_step"
_OPTIMIZER = "optim.optimizer.optimizers[0]"
_HOMES = {"steps": "training", _BATCH: "training", "lr": _OPTIMIZER, "weight_decay": _OPTIMIZER}


def _settings(knobs: Knobs) -> Settings:
    decay_steps = 0 if knobs.curve == "constant" else knobs.decay_steps
    # The ratio is of all the steps, and has enough digits to round to the right one.
    digits = len(str(knobs.steps))
    scheduler = {
        "warmup_steps": knobs.warmup,
        "total_steps": knobs.steps,
        "decay_ratio": None if decay_steps is None else round(decay_steps / knobs.steps, digits),
        "decay_type": "linear" if knobs.curve == "constant" else knobs.curve,
        "min_lr_factor": knobs.floor,
    }
    others = {"weight_decay": knobs.run.weight_decay, _BATCH: knobs.run.batch}
    return {"steps": knobs.steps, "lr": knobs.peak, "lr_scheduler": scheduler, **stated(others)}


def _rates(settings: Settings, step: Floats) -> Floats:
    scheduler = settings["lr_scheduler"]
    warmup, end = scheduler["warmup_steps"], scheduler["total_steps"]
    ratio, floor = scheduler["decay_ratio"], scheduler["min_lr_factor"]
    start = warmup if ratio is None else max(end - round(end * ratio), warmup)
    left = DECAYS[_DECAYS[scheduler["decay_type"]]](progress(step, start, end))
    share = np.where(step < warmup, progress(step + 1, 0, warmup), floor + (1 - floor) * left)
    return settings["lr"] * share


def _text(settings: Settings) -> str:
    lines = [
        f"config.{home}.{name} = {settings[name]}"
        for name, home in _HOMES.items()
        if name in settings
    ]
    for name, value in settings["lr_scheduler"].items():
        lines.append(f"config.optim.lr_scheduler.{name} = {value!r}")
    return "\n".join(lines)


def _notes(_: Settings) -> list[str]:
    return [
        "Put these lines in your recipe, before it returns its config. Version 0.2.2 takes the "
        "schedule as the flags --training.steps, --optimizer.lr and --lr_scheduler.NAME."
    ]


TRAINER = Trainer(
    "torchtitan",
    "0.4.0",
    (
        Shape("constant"),
        *map(Shape, _DECAYS),
        *(Shape(decay, "decay_steps") for decay in _DECAYS),
    ),
    _settings,
    _rates,
    _text,
    _notes,
    Batching(_BATCH, "tokens"),
    Resuming(
        "Resume from the checkpoint as usual. The new rates apply from the second update on; the "
        "weight decay stays the checkpoint's.",
        is_late=True,
    ),
    "optsched.integrations.torch",
)
