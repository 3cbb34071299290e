"""An OLMo config, after olmo/optim.py. Update t runs at its step t + 1."""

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

_DECAYS = {
    "linear_with_warmup": DECAYS["linear"],
    "cosine_with_warmup": DECAYS["cosine"],
    "cosine_linear_envelope": lambda done: DECAYS["linear"](done) * DECAYS["cosine"](done),
}
_INVERSE_SQRT = "inverse_sqrt_with_warmup"


def _settings(knobs: Knobs) -> Settings:
    return {
        "max_duration": knobs.steps,
        "stop_at": knobs.steps,  # Otherwise it runs ten steps more.
        "optimizer.learning_rate": knobs.peak,
        "scheduler.name": knobs.curve,
        "scheduler.units": "steps",
        "scheduler.t_warmup": max(knobs.warmup, 1),
        "scheduler.t_max": knobs.steps + 1,  # So that the last update is not wasted at rate 0.
        # Both of these default to a tenth of the peak.
        "scheduler.warmup_min_lr": 0.0,
        "scheduler.alpha_f": knobs.floor,
        **stated({"optimizer.weight_decay": knobs.run.weight_decay}),
        **stated({"global_train_batch_size": knobs.run.batch}),
    }


def _rates(settings: Settings, update: Floats) -> Floats:
    step, name = update + 1, settings["scheduler.name"]
    warmup, floor = settings["scheduler.t_warmup"], settings["scheduler.alpha_f"]
    if name in _DECAYS:
        left = _DECAYS[name](progress(step, warmup, settings["scheduler.t_max"]))
        later = floor + (1 - floor) * left
    else:
        later = np.sqrt(warmup / step) if name == _INVERSE_SQRT else np.ones_like(step)
    return settings["optimizer.learning_rate"] * np.where(step < warmup, step / warmup, later)


def _text(settings: Settings) -> str:
    return " \\\n".join(f"--{name}={value}" for name, value in settings.items())


def _notes(_: Settings) -> list[str]:
    return ["These follow the config's name on the command line of OLMo's scripts/train.py."]


TRAINER = Trainer(
    "OLMo",
    "0.6.0",
    tuple(map(Shape, ("constant_with_warmup", *_DECAYS, _INVERSE_SQRT))),
    _settings,
    _rates,
    _text,
    _notes,
    Batching("global_train_batch_size", "sequences"),
    Resuming("Resume with --load_path. The new settings apply at once."),
    "optsched.integrations.olmo",
)
