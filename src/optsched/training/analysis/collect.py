"""Gather finished runs into tables."""

import math
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from optsched.config.experiments import ResNetSweep, Sweep
from optsched.errors import InputError
from optsched.schedules.schedule import Floats
from optsched.training.analysis.divergence import has_diverged
from optsched.training.analysis.optima import SERIES, with_loss
from optsched.training.data.images import CLASSES
from optsched.training.data.tokens import GPT2_VOCABULARY
from optsched.training.runs.history import History
from optsched.training.runs.run import Run
from optsched.training.runs.store import read_result
from optsched.training.runs.sweep import Experiment

# The authors' longest horizon at width 32.
_PAPER_RESNET_STEPS = 50_000
_TRAINING_CURVE_POINTS = 20
_RUN = [*SERIES, "steps", "rate", "seed", "measure", "network", "experiment"]
_LOSSES = ["held_out_loss", "training_loss"]


def is_paper_setup(experiment: Experiment) -> bool:
    """Only such runs may settle a claim: a shrunken `paper` block or other data does not."""
    s = experiment.sweep
    if experiment.scale != "paper" or experiment.name != experiment.model:
        return False
    if isinstance(s, ResNetSweep):
        model = (s.data, s.image_size, s.stem_stride, s.depth) == ("cifar5m", 32, 1, 5)
        return model and s.horizons[-1] >= _PAPER_RESNET_STEPS
    paper = ("C4", 768, 12, GPT2_VOCABULARY)
    tokens = s.horizons[-1] * s.batch * s.context
    return (experiment.data.label, s.width, s.depth, s.vocabulary) == paper and tokens >= 10**9


def training_loss(batch_losses: Floats, step: int, sweep: Sweep) -> float:
    """The mean loss of the last batches before `step`, each measured before its own update."""
    if not 0 < step <= len(batch_losses):
        return math.nan
    window = min(sweep.average_steps, math.ceil(sweep.average_share * step))
    return float(batch_losses[step - window : step].mean())


def collect(experiment: Experiment, part: str) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, Any]]:
    """Each point's final losses (NaN if it diverged), its curve, and their provenance.

    Both tables have `held_out_loss` and `training_loss`. `loss` repeats the one that `measure`
    names, which is the one that figures show and claims judge.

    Args:
        experiment: The model and scale.
        part: One of `PARTS`.
    """
    sweep = experiment.sweep
    classes = CLASSES if isinstance(sweep, ResNetSweep) else sweep.vocabulary
    # An average over the last steps would hide an anneal that is shorter than the average.
    measure = "held_out" if part == "wsd" else sweep.loss
    setup = (experiment.model, experiment.scale, experiment.data.label, is_paper_setup(experiment))
    points, curves, results = [], [], {}
    read_history = lru_cache(len(sweep.rates))(lambda folder: History.read(folder)[0])
    for run in experiment.part(part):
        folder = Path(experiment.root, experiment.points[run].path)
        results[folder] = read_result(folder)
        which = (run.recipe.width, run.family, run.shape, run.steps, run.rate, run.recipe.seed)
        key = (*setup, *which, measure, experiment.network_name, experiment.name)
        history = read_history(folder)
        curve, chance = (
            _curve(history, run, sweep),
            math.log(results[folder].get("classes", classes)),
        )
        batch_losses = np.array(history.loss[: run.steps])
        diverged = has_diverged(curve[0][0], curve[run.steps][0], batch_losses, chance)
        points.append((*key, *((math.nan,) * 2 if diverged else curve[run.steps]), diverged))
        curves += [(*key, step, *losses, sweep.common_rate) for step, losses in curve.items()]
    _check_same_data(results)
    origin = {
        "data": experiment.data.label,
        "device": ", ".join(sorted({result["device"] for result in results.values()})),
    }
    final = pd.DataFrame(points, columns=[*_RUN, *_LOSSES, "diverged"])
    over_time = pd.DataFrame(curves, columns=[*_RUN, "step", *_LOSSES, "common_rate"])
    return with_loss(final, measure), with_loss(over_time, measure), origin


def _curve(history: History, run: Run, sweep: Sweep) -> dict[int, tuple[float, float]]:
    """The held-out and training losses, by step. A constant run's history may be longer."""
    steps = {0, run.steps, *(step for step in history.held_out if step <= run.steps)}
    if sweep.loss == "training":  # It is known at every step, so short runs get a curve too.
        steps |= set(np.linspace(0, run.steps, _TRAINING_CURVE_POINTS + 1, dtype=int).tolist())
    batch_losses = np.array(history.loss)
    return {
        step: (history.held_out.get(step, math.nan), training_loss(batch_losses, step, sweep))
        for step in sorted(steps)
    }


def _check_same_data(results: dict[Path, dict[str, Any]]) -> None:
    by_data = {result["parameters"]["data_digest"]: folder for folder, result in results.items()}
    if len(by_data) > 1:
        first, second, *_ = by_data.values()
        raise InputError(
            f"{first} and {second} were trained on different data; delete the old runs."
        )
