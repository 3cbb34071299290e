"""A few real steps of a trainer on made-up data, in each process of a training job."""

import gc
import resource
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from optsched import schedules
from optsched.cluster.preflight import checks
from optsched.errors import InputError
from optsched.files.results import provenance, write_json
from optsched.training.jobs.memory import Load
from optsched.training.trainers.build import build_stack
from optsched.training.trainers.recipe import LanguageRecipe, Machine, Recipe, parse_recipe
from optsched.training.trainers.stack import DIVERGED_LOSS, Stack

# The first steps choose kernels and allocate memory, so they are not timed.
_UNTIMED_STEPS = 2
_ENOUGH_SECONDS = 2.0
_MOST_STEPS = 257
_MOST_VALUES = 2**25  # Pixels or tokens of made-up data.
_HELD_OUT_BATCHES = 8
_RATE = 1e-4


def load_of(model: dict[str, Any], place: int = -1) -> Load:
    """What a job of this model puts on each GPU.

    Args:
        model: The model's part of the preflight's command.
        place: Which of its widths. The last is the widest.
    """
    recipe, machine = parse_recipe(model["recipes"][place]), Machine(**model["machine"])
    return Load(recipe, machine, model["members"], model["held_out"], model["image_size"])


def write_data(folder: Path, recipe: Recipe, model: dict[str, Any]) -> None:
    """Random images or tokens, in the form of prepared data.

    Args:
        folder: Where to write them.
        recipe: The recipe that will read them.
        model: The model's part of the preflight's command.
    """
    random, shape = np.random.default_rng(0), _example_shape(recipe, model)
    counts = {"train": _steps(recipe, model) * recipe.batch, "held_out": _held_out(recipe, model)}
    facts: dict[str, Any]
    if isinstance(recipe, LanguageRecipe):
        for split, count in counts.items():
            tokens = random.integers(recipe.vocabulary, size=(count, *shape), dtype=np.uint16)
            tokens.astype("<u2").tofile(folder / f"{split}.bin")
        facts = {split: count * recipe.context for split, count in counts.items()}
    else:
        for split, count in counts.items():
            images = random.integers(256, size=(count, *shape), dtype=np.uint8)
            np.save(folder / f"{split}_images.npy", images)
            np.save(folder / f"{split}_labels.npy", random.integers(model["classes"], size=count))
        facts = counts | {"mean": [0.5] * shape[0], "deviation": [0.25] * shape[0]}
        facts["classes"] = model["classes"]
    header = provenance("dataset", {}, data="made-up data", digest="none", **facts)
    write_json(folder / "dataset.json", header)


def measure(
    recipe: Recipe, model: dict[str, Any], data: Path, device: torch.device
) -> dict[str, Any]:
    """Train as a job would, and return the speed and the peak memory of this process.

    The speed counts the steps of all members of a stack, and the time of evaluations.

    Args:
        recipe: The model at one width.
        model: The model's part of the preflight's command.
        data: The folder that `write_data` filled.
        device: This process's device.
    """
    on_gpu, steps, members = device.type == "cuda", _steps(recipe, model), model["members"]
    gc.collect()
    if on_gpu:
        torch.cuda.empty_cache()
        torch.cuda.reset_peak_memory_stats(device)
    # A whole shuffle window would be far more data than these steps need.
    small = replace(recipe, shuffle_window=recipe.batch)
    rates = [schedules.constant(steps, _RATE)] * members
    stack = build_stack(small, rates, data, Machine(**model["machine"]))
    seconds = _seconds_a_step(stack, steps)
    stack.evaluate()
    began = time.perf_counter()
    stack.evaluate()
    evaluation = (time.perf_counter() - began) * model["held_out"] / _held_out(recipe, model)
    stack.state(0)  # A checkpoint passes through host memory.
    if members > 1:
        _check_members_stay_apart(stack, members, model["key"])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "width": recipe.width,
        "device": stack.device_name,
        "steps_per_second": members / (seconds + evaluation / recipe.evaluate_every),
        "host_megabytes": peak / (1e6 if sys.platform == "darwin" else 1e3),
        "gpu_megabytes": torch.cuda.max_memory_reserved(device) / 1e6 if on_gpu else None,
        "gpu_capacity_gb": checks.capacity(model["machine"]["gpus"]) if on_gpu else None,
    }


def _check_members_stay_apart(stack: Stack, members: int, key: str) -> None:
    """A run that diverges stays in its stack, so no kernel may carry its NaN to another member."""
    spoiled = members // 2
    state = stack.state(spoiled)
    weights = {name for name, array in state.items() if array.ndim and array.dtype.kind == "f"}
    stack.load(spoiled, state | {name: np.full_like(state[name], np.nan) for name in weights})
    # The second step and the evaluation show what the backward pass has carried over.
    losses = np.column_stack([stack.advance(0, _UNTIMED_STEPS), stack.evaluate()])
    if not np.isfinite(np.delete(losses, spoiled, axis=0)).all():
        raise InputError(
            f"On {stack.device_name}, one run's NaN reached the others of its stack, so a rate "
            f"that diverges would spoil them; set {key}.stack to 1."
        )


def _seconds_a_step(stack: Stack, steps: int) -> float:
    """Time ever longer stretches, until one is long enough or the data is used up."""
    stack.advance(0, _UNTIMED_STEPS)
    start, length = _UNTIMED_STEPS, 1
    while True:
        began = time.perf_counter()
        losses = stack.advance(start, start + length)
        seconds = _leaders(time.perf_counter() - began)
        if not (np.shape(losses)[1] == length and np.max(losses) < DIVERGED_LOSS):
            raise RuntimeError(f"the loss is {np.max(losses)} after a few steps at a tiny rate")
        start += length
        if seconds > _ENOUGH_SECONDS or start + 2 * length > steps:
            return seconds / length
        length *= 2


def _leaders(seconds: float) -> float:
    """All processes must agree on when to stop."""
    box = [seconds]
    if dist.is_initialized() and dist.get_world_size() > 1:
        dist.broadcast_object_list(box)
    return box[0]


def _example_shape(recipe: Recipe, model: dict[str, Any]) -> tuple[int, ...]:
    if isinstance(recipe, LanguageRecipe):
        return (recipe.context,)
    return model["channels"], model["image_size"], model["image_size"]


def _steps(recipe: Recipe, model: dict[str, Any]) -> int:
    values = recipe.batch * int(np.prod(_example_shape(recipe, model)))
    return min(max(_MOST_VALUES // values, _UNTIMED_STEPS + 1), _MOST_STEPS)


def _held_out(recipe: Recipe, model: dict[str, Any]) -> int:
    return min(model["held_out"], _HELD_OUT_BATCHES * recipe.batch)
