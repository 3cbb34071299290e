"""Blocks of a DeepSpeed config, after deepspeed/runtime/lr_schedules.py.

Its schedulers start at iteration −1, so update t runs at iteration t − 1. The cosine adds that
step back after its warm-up, and the other two do not.
"""

import json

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

_SHORTEST_WARMUP = 2  # DeepSpeed lengthens any shorter one to this.


def _settings(knobs: Knobs) -> Settings:
    lag = 0 if knobs.curve == "WarmupCosineLR" else 1
    params: Settings = {
        "warmup_type": "linear",  # The default is logarithmic.
        "warmup_num_steps": max(knobs.warmup - lag, _SHORTEST_WARMUP),
    }
    if knobs.curve != "WarmupLR":
        params["total_num_steps"] = knobs.steps - lag
    if knobs.curve == "WarmupCosineLR":
        params |= {"warmup_min_ratio": 0.0, "cos_min_ratio": knobs.floor}
    else:
        params |= {"warmup_min_lr": knobs.lowest, "warmup_max_lr": knobs.peak}
    decay = knobs.run.weight_decay
    optimizer = {"type": "AdamW", "params": {"lr": knobs.peak, "weight_decay": decay}}
    return {
        "steps": knobs.steps,
        "lr": knobs.peak,
        "scheduler": {"type": knobs.curve, "params": params},
        **stated({"optimizer": None if decay is None else optimizer}),
        **stated({"train_batch_size": knobs.run.batch}),
    }


def _rates(settings: Settings, step: Floats) -> Floats:
    kind, params = settings["scheduler"]["type"], settings["scheduler"]["params"]
    warmup, iteration = params["warmup_num_steps"], step - 1
    ramp = progress(iteration, 0, warmup)
    if kind == "WarmupCosineLR":
        floor = params["cos_min_ratio"]
        left = DECAYS["cosine"](progress(step, warmup, params["total_num_steps"]))
        return settings["lr"] * np.where(iteration < warmup, ramp, floor + (1 - floor) * left)
    if kind == "WarmupDecayLR":
        ramp = np.where(
            iteration < warmup, ramp, 1 - progress(iteration, warmup, params["total_num_steps"])
        )
    return params["warmup_min_lr"] + (params["warmup_max_lr"] - params["warmup_min_lr"]) * ramp


def _text(settings: Settings) -> str:
    return json.dumps({k: v for k, v in settings.items() if k not in ("steps", "lr")}, indent=2)


def _notes(settings: Settings) -> list[str]:
    return [
        f"Set the optimizer's lr to {settings['lr']}, and train for {settings['steps']:,} updates.",
        "DeepSpeed's schedulers count from -1. The counts above allow for that, but the first two "
        "updates run at the warm-up's lowest rate.",
        "Under a Transformers Trainer, leave these out and export for transformers.",
    ]


TRAINER = Trainer(
    "DeepSpeed",
    "0.20.3",
    tuple(map(Shape, ("WarmupLR", "WarmupDecayLR", "WarmupCosineLR"))),
    _settings,
    _rates,
    _text,
    _notes,
    Batching("train_batch_size", "sequences"),
    Resuming(
        "Resume with load_checkpoint. The new rates apply from the second update on; the weight "
        "decay stays the checkpoint's.",
        is_late=True,
    ),
    "optsched.integrations.torch",
)
