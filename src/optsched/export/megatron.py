"""Megatron-LM's flags, after megatron/core/optimizer_param_scheduler.py.

Its scheduler counts samples, and update t runs after t global batches. With a batch ramp, which
is in num_microbatches_calculator.py, the flags count samples too.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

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
    rounded,
    stated,
)
from optsched.schedules.families import DECAYS
from optsched.schedules.schedule import Floats

_WSD_DECAYS = {
    "linear": DECAYS["linear"],
    "cosine": DECAYS["cosine"],
    "minus_sqrt": DECAYS["one_minus_sqrt"],
    "exponential": lambda done: 2 ** (1 - done) - 1,
}
_MOST_RISES = 32
_SIZES_TRIED = 6
_LENGTHS_TRIED = 24
# A ramp of fewer rises is kept unless another is this much nearer, in the log of the batch.
_WORTHWHILE = 0.01


def _settings(knobs: Knobs) -> Settings:
    run, ramp = knobs.run, knobs.run.ramp.get("rampup-batch-size")
    unit, first_batch = ("samples", ramp[0]) if ramp else ("iters", 1)
    # With no warm-up, the inverse square root would count samples, and so depend on the batch.
    least = first_batch if knobs.curve == "inverse-square-root" else 0
    warmup = max(knobs.warmup, least)
    settings = {
        f"train-{unit}": knobs.steps if ramp else run.updates or knobs.steps,
        "lr": knobs.peak,
        "min-lr": knobs.lowest,
        f"lr-warmup-{unit}": warmup,
        # The default of 0 would waste the first update.
        "lr-warmup-init": rounded(knobs.peak * min(first_batch / warmup, 1)) if warmup else 0.0,
        f"lr-decay-{unit}": knobs.steps,
        "lr-decay-style": knobs.curve,
    }
    if knobs.decay_steps is not None:
        settings |= {
            "lr-decay-style": "WSD",
            "lr-wsd-decay-style": knobs.curve,
            f"lr-wsd-decay-{unit}": knobs.decay_steps,
        }
    others = {
        "weight-decay": run.weight_decay,
        "global-batch-size": run.batch,
        "override-opt_param-scheduler": run.is_resumed or None,
    }
    return settings | stated(others) | run.ramp


def _rates(settings: Settings, step: Floats) -> Floats:
    unit = "samples" if "train-samples" in settings else "iters"
    peak, lowest, first = settings["lr"], settings["min-lr"], settings["lr-warmup-init"]
    warmup, end = settings[f"lr-warmup-{unit}"], settings[f"lr-decay-{unit}"]
    style = settings["lr-decay-style"]
    if style == "constant":
        later = np.full_like(step, peak)
    elif style == "inverse-square-root":
        later = np.maximum(peak * np.sqrt(warmup / np.maximum(step, 1)), lowest)
    else:
        start = end - settings[f"lr-wsd-decay-{unit}"] if style == "WSD" else warmup
        decay = _WSD_DECAYS[settings["lr-wsd-decay-style"] if style == "WSD" else style]
        later = lowest + (peak - lowest) * decay(progress(step, start, end))
    return np.where(step < warmup, first + (peak - first) * progress(step, 0, warmup), later)


class _Ramp(NamedTuple):
    """Megatron's one kind of ramp: equal rises, each after the same number of samples."""

    first: int
    rise: int
    rises: int
    samples_a_rise: int

    @property
    def last(self) -> int:
        return self.first + self.rises * self.rise

    def stages(self, total: float) -> Stages | None:
        """Its batches in a run of `total` samples, if it ends within the run."""
        sizes, lengths, seen = range(self.first, self.last + 1, self.rise), [], 0
        for stage, size in enumerate(sizes[:-1], 1):
            lengths.append(max(math.ceil((stage * self.samples_a_rise - seen) / size), 0))
            seen += size * lengths[-1]
        lengths.append(round((total - seen) / self.last))
        return Stages.of(sizes, lengths) if lengths[-1] > 0 else None


def _ramps_near(planned: Stages) -> Iterator[_Ramp]:
    sizes = planned.sizes.round().astype(np.int64)
    # Each batch must divide among the processes, so keep any factor that the plan's all have.
    first, factor = int(sizes[0]), int(np.gcd.reduce(sizes))
    higher = np.unique(sizes[sizes > first])
    for last in higher[:: -max(len(higher) // _SIZES_TRIED, 1)].tolist():
        reached = float(planned.seen(planned.edges[np.argmax(sizes >= last)]))
        lengths = [reached, *np.linspace(0, planned.total, _LENGTHS_TRIED + 1)[1:-1]]
        span = (last - first) // factor
        for rises in range(1, min(span, _MOST_RISES) + 1):
            if span % rises == 0 or rises.bit_count() == 1:
                rise = round(span / rises) * factor
                yield from (_Ramp(first, rise, rises, max(int(n) // rises, 1)) for n in lengths)


def _ramp(planned: Stages, _: int) -> tuple[Stages, Settings] | None:
    runs = {ramp: run for ramp in _ramps_near(planned) if (run := ramp.stages(planned.total))}
    if not runs:
        return None
    distances = {ramp: planned.distance(run) for ramp, run in runs.items()}
    nearest = min(distances.values())
    near_enough = [r for r in runs if distances[r] <= nearest + min(_WORTHWHILE, nearest)]
    best = min(near_enough, key=lambda ramp: (ramp.rises, distances[ramp]))
    flag = [best.first, best.rise, best.rises * best.samples_a_rise]
    return runs[best], {"global-batch-size": best.last, "rampup-batch-size": flag}


def _text(settings: Settings) -> str:
    def flag(name: str, value: object) -> str:
        values = [] if value is True else value if isinstance(value, list) else [value]
        return " ".join([f"--{name}", *map(str, values)])

    return " \\\n".join(flag(*pair) for pair in settings.items())


def _notes(settings: Settings) -> list[str]:
    if "train-samples" in settings:
        return [
            "A sample is one sequence. Remove --train-iters, --lr-warmup-fraction and any "
            "--lr-*-iters. From Core 0.18, --rampup-batch-size is no longer followed."
        ]
    return [
        "An iteration is one update. Remove --train-samples, --rampup-batch-size, "
        "--lr-warmup-fraction and any --lr-*-samples."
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
    Batching("--global-batch-size", "sequences", ramp=_ramp),
    Resuming(
        "Resume with --load. The override flag changes the schedule's shape and length, but "
        "--lr and --min-lr stay the checkpoint's.",
        keeps=("peak", "lowest"),
    ),
    "optsched.integrations.megatron",
    counts_samples=True,
)
