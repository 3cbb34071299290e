"""Find the step, rate and loss among a log's column names, which are in lower case."""

import re
import warnings
from collections.abc import Callable, Iterable

import numpy as np

from optsched.errors import InputError
from optsched.schedules.schedule import Floats

# In order of preference. Weights & Biases' own step counts calls of log(), not updates.
_STEP_NAMES = [
    {"globalstep", "globalsteps", "optimizerstep", "optstep"},
    {"step", "steps", "trainstep", "trainingstep", "numupdates", "update", "updates"},
    {"iter", "iters", "iteration", "iterations", "iternum", "it"},
]
_HELD_OUT = {"val", "valid", "validation", "eval", "evaluation", "dev", "test"}
_NOT_A_LOSS = {"scale", "scaler", "weight", "std", "coef"}
_NOT_A_RATE = {"momentum", "decay", "scale", "max", "min", "peak", "base", "initial", "scheduler"}
_ENOUGH_HELD_OUT = 5

Values = Callable[[str], Floats]


def step_candidates(names: Iterable[str]) -> list[str]:
    last_parts = {name: "".join(_words(re.split("/| - ", name)[-1])) for name in _plain(names)}
    for accepted in _STEP_NAMES:
        if found := [name for name, part in last_parts.items() if part in accepted]:
            # "run - _step" beside "step" is a plotted series, and "_step" the call counter.
            return [name for name in found if " - " not in name and name != "_step"] or found
    return []


def rate_candidates(names: Iterable[str]) -> list[str]:
    return [
        name
        for name in _plain(names)
        if ("lr" in (words := _metric(name)) or "learningrate" in "".join(words))
        and not _NOT_A_RATE & set(words)
    ]


def loss_candidates(names: Iterable[str]) -> list[str]:
    return [
        name
        for name in _plain(names)
        if any(word.endswith(("loss", "nll")) for word in _metric(name))
        and not _NOT_A_LOSS & set(_metric(name))
    ]


def choose_named(path: str, names: list[str], wanted: str, option: str) -> str:
    if wanted.strip().lower() not in names:
        raise InputError(f"{path} has no column {wanted!r} for `{option}`; it has {listed(names)}.")
    return wanted.strip().lower()


def choose_one(path: str, candidates: list[str], values: Values, option: str) -> str | None:
    """The only candidate, or the first of several that hold the same numbers."""
    if not candidates:
        return None
    first = values(candidates[0])
    if not all(np.array_equal(first, values(name), equal_nan=True) for name in candidates[1:]):
        raise InputError(
            f"{path} has several columns that could be meant: {listed(candidates)}; "
            f"choose one with `{option}`."
        )
    return candidates[0]


def choose_loss(path: str, names: list[str], values: Values) -> str | None:
    """Prefer a held-out loss to a training loss, and say so."""
    counts = {name: int(np.isfinite(values(name)).sum()) for name in loss_candidates(names)}
    # A lone value is a summary, such as the Trainer's closing train_loss.
    found = [name for name, count in counts.items() if count > 1] or list(counts)
    held_out = [name for name in found if _HELD_OUT & set(_metric(name))]
    training = [name for name in found if name not in held_out]
    training = [name for name in training if "epoch" not in _metric(name)] or training
    usable = [name for name in held_out if counts[name] >= _ENOUGH_HELD_OUT]
    chosen = choose_one(path, usable or training or held_out, values, "loss_column")
    if held_out and training:
        warnings.warn(
            f"{path} has the losses {listed(found)}; using {chosen!r}. "
            "Choose another with `loss_column`.",
            stacklevel=2,
        )
    return chosen


def listed(names: list[str]) -> str:
    shown = ", ".join(map(repr, names[:30]))
    return shown + (f" and {len(names) - 30} more" if len(names) > 30 else "")


def _plain(names: Iterable[str]) -> list[str]:
    """Weights & Biases exports each series three times."""
    return [name for name in names if not name.endswith(("__min", "__max"))]


def _metric(name: str) -> list[str]:
    """The words after the run's name, in a Weights & Biases heading such as "lr-1e-3 - loss"."""
    return _words(name.rpartition(" - ")[2])


def _words(name: str) -> list[str]:
    return re.findall(r"[a-z]+", name)
