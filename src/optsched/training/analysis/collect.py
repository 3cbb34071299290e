"""Gather finished runs into tables."""

import math
from pathlib import Path
from typing import Any

import pandas as pd

from optsched.config.experiments import ResNetSweep
from optsched.errors import InputError
from optsched.training.data.images import CLASSES
from optsched.training.data.tokens import GPT2_VOCABULARY
from optsched.training.runs.history import read_held_out
from optsched.training.runs.store import read_result
from optsched.training.runs.sweep import Experiment

# A net whose units have all died ends this close to the loss of a uniform guess.
_DEAD_WITHIN = 1e-3
_RUN = [
    "model",
    "scale",
    "data",
    "paper_setup",
    "width",
    "schedule",
    "shape",
    "steps",
    "rate",
    "seed",
]


def is_paper_setup(experiment: Experiment) -> bool:
    """Only such runs may settle a claim: a shrunken `paper` block or other data does not."""
    s = experiment.sweep
    if experiment.scale != "paper":
        return False
    if isinstance(s, ResNetSweep):
        return (s.data, s.image_size, s.depth) == ("cifar5m", 32, 5) and s.horizons[-1] >= 100_000
    paper = ("C4", 768, 12, GPT2_VOCABULARY)
    tokens = s.horizons[-1] * s.batch * s.context
    return (experiment.data.label, s.width, s.depth, s.vocabulary) == paper and tokens >= 10**9


def has_diverged(first: float, last: float, chance: float) -> bool:
    """Random weights start above `chance`, so a slow learner may end there too, and is sound."""
    return not last < max(first, chance) or abs(last / chance - 1) < _DEAD_WITHIN


def collect(experiment: Experiment, part: str) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, Any]]:
    """Each point's final held-out loss (NaN if it diverged), its curve, and their provenance."""
    sweep = experiment.sweep
    chance = math.log(CLASSES if isinstance(sweep, ResNetSweep) else sweep.vocabulary)
    setup = (experiment.model, experiment.scale, experiment.data.label, is_paper_setup(experiment))
    points, curves, results = [], [], {}
    for run in experiment.part(part):
        folder = Path(experiment.root, experiment.points[run].path)
        results[folder] = read_result(folder)
        held_out = {t: loss for t, loss in read_held_out(folder).items() if t <= run.steps}
        loss = held_out.get(run.steps, math.nan)
        key = (
            *setup,
            run.recipe.width,
            run.family,
            run.shape,
            run.steps,
            run.rate,
            run.recipe.seed,
        )
        diverged = has_diverged(held_out[0], loss, chance)
        points.append((*key, math.nan if diverged else loss, diverged))
        curves += [(*key, step, value) for step, value in held_out.items()]
    by_data = {result["parameters"]["data_digest"]: folder for folder, result in results.items()}
    if len(by_data) > 1:
        first, second, *_ = by_data.values()
        raise InputError(
            f"{first} and {second} were trained on different data; delete the old runs."
        )
    origin = {
        "data": experiment.data.label,
        "device": ", ".join(sorted({result["device"] for result in results.values()})),
    }
    return (
        pd.DataFrame(points, columns=[*_RUN, "loss", "diverged"]),
        pd.DataFrame(curves, columns=[*_RUN, "step", "loss"]),
        origin,
    )
