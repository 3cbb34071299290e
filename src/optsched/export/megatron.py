"""Megatron-LM's flags, after megatron/core/optimizer_param_scheduler.py.

Its scheduler counts samples, and update t runs after t global batches.
"""

import numpy as np

from optsched.export.trainer import Knobs, Settings, Shape, Trainer, progress, rounded
from optsched.schedules.families import DECAYS
from optsched.schedules.schedule import Floats

_WSD_DECAYS = {
    "linear": DECAYS["linear"],
    "cosine": DECAYS["cosine"],
    "minus_sqrt": DECAYS["one_minus_sqrt"],
    "exponential": lambda done: 2 ** (1 - done) - 1,
}


def _settings(knobs: Knobs) -> Settings:
    # With no warm-up, the inverse square root would count samples, and so depend on the batch.
    warmup = max(knobs.warmup, 1) if knobs.curve == "inverse-square-root" else knobs.warmup
    settings = {
        "train-iters": knobs.steps,
        "lr": knobs.peak,
        "min-lr": knobs.lowest,
        "lr-warmup-iters": warmup,
        # The default of 0 would waste the first update.
        "lr-warmup-init": rounded(knobs.peak / warmup) if warmup else 0.0,
        "lr-decay-iters": knobs.steps,
        "lr-decay-style": knobs.curve,
    }
    if knobs.decay_steps is None:
        return settings
    return settings | {
        "lr-decay-style": "WSD",
        "lr-wsd-decay-style": knobs.curve,
        "lr-wsd-decay-iters": knobs.decay_steps,
    }


def _rates(settings: Settings, step: Floats) -> Floats:
    peak, lowest, first = settings["lr"], settings["min-lr"], settings["lr-warmup-init"]
    warmup, end = settings["lr-warmup-iters"], settings["lr-decay-iters"]
    style = settings["lr-decay-style"]
    if style == "constant":
        later = np.full_like(step, peak)
    elif style == "inverse-square-root":
        later = np.maximum(peak * np.sqrt(warmup / np.maximum(step, 1)), lowest)
    else:
        start = end - settings["lr-wsd-decay-iters"] if style == "WSD" else warmup
        decay = _WSD_DECAYS[settings["lr-wsd-decay-style"] if style == "WSD" else style]
        later = lowest + (peak - lowest) * decay(progress(step, start, end))
    return np.where(step < warmup, first + (peak - first) * progress(step, 0, warmup), later)


def _text(settings: Settings) -> str:
    return " \\\n".join(f"--{name} {value}" for name, value in settings.items())


def _notes(_: Settings) -> list[str]:
    return [
        "An iteration is one update. Remove --train-samples, --lr-warmup-fraction and any "
        "--lr-*-samples. To resume a run that had other settings, add "
        "--override-opt_param-scheduler."
    ]


TRAINER = Trainer(
    "Megatron-LM",
    "Core 0.16.1",
    (
        *map(Shape, ("constant", "linear", "cosine", "inverse-square-root")),
        *(Shape(decay, "decay_steps") for decay in _WSD_DECAYS),
    ),
    _settings,
    _rates,
    _text,
    _notes,
)
