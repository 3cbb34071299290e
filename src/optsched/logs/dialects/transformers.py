"""Hugging Face Transformers' Trainer."""

import numpy as np

from optsched.logs.log import UPDATES
from optsched.logs.settings.statements import Settings
from optsched.logs.source import Source

NAME = "Transformers"
SENTENCES = (
    r"Total train batch size \(w\. [^)]*\) = (?P<total_train_batch_size>[\d,]+)",
    r"Total optimization steps = (?P<schedule_steps>[\d,]+)",
)
_SPEEDS = ("train_samples_per_second", "train_steps_per_second")


def recognises(source: Source) -> bool:
    return '"log_history"' in source.opening or "train/global_step" in source.names


def explain(source: Source) -> None:
    for name in ("step", "train/global_step"):
        source.counts(name, UPDATES, "Transformers counts updates")


def settle(settings: Settings) -> None:
    """Its state has one device's batch. The arguments are a pickle, which is never opened."""
    settings.restate(
        "^(instantaneous_batch|total_train_batch|total_optimiz|num_update|num_examples)"
    )
    if not settings.find("is_world_process_zero"):
        return
    steps, one = settings.number("global_step"), settings.number("train_batch_size")
    settings.conclude("schedule_steps", _planned(settings), "max_steps in its state")
    if (tokens := settings.number("num_input_tokens_seen")) > 0 and steps > 0:
        source = "num_input_tokens_seen over global_step in its state"
        settings.conclude("tokens_per_update", float(round(tokens / steps)), source)
    samples, updates = map(settings.number, _SPEEDS)
    if not settings.find("total_train_batch_size") and samples > 0 and updates > 0.001 and one > 0:
        # Both speeds are rounded to three decimals.
        low, high = ((samples - x) / (updates + x) / one for x in (0.0005, -0.0005))
        if np.ceil(low) == np.floor(high):
            source = "its samples a second over its steps a second"
            settings.conclude("total_train_batch_size", float(np.ceil(low) * one), source)
    if one > 0 and not settings.find("per_device_train_batch_size"):
        settings.conclude("per_device_train_batch_size", one, "train_batch_size in its state")


def _planned(settings: Settings) -> float:
    return steps if (steps := settings.number("max_steps")) > 0 else np.nan
