"""Which examples each step trains on. It is a function of the step, so it needs no checkpoint."""

from functools import lru_cache

import numpy as np

from optsched.errors import InputError
from optsched.schedules.schedule import Counts, Schedule
from optsched.training.trainers.recipe import Recipe


def check_one_pass(needed: int, available: int, unit: str, data: str) -> None:
    """Refuse a run that needs more examples than there are."""
    if needed > available:
        raise InputError(
            f"Training is one pass, and needs {needed:,} {unit}, but {data} has "
            f"{available:,}; shorten the horizon or add data."
        )


def examples_needed(recipe: Recipe, schedule: Schedule) -> int:
    """How many images or sequences a run trains on."""
    return schedule.samples or schedule.steps * recipe.batch


class ExampleOrder:
    """One pass, shuffled within windows: a longer run starts as a shorter one does."""

    def __init__(self, recipe: Recipe, schedule: Schedule, available: int) -> None:
        batches = recipe.batch if schedule.batch is None else schedule.batch
        self.batches = np.repeat(np.broadcast_to(batches, schedule.lr.shape), schedule.lengths)
        self.offsets = np.concatenate([[0], np.cumsum(self.batches)])
        self._seed, self._window, self._available = recipe.seed, recipe.shuffle_window, available

    def indices(self, start: int, stop: int) -> Counts:
        """The examples of the updates start .. stop − 1, in order."""
        first, last = int(self.offsets[start]), int(self.offsets[stop])
        pieces = []
        for base in range(first - first % self._window, last, self._window):
            shuffled = _shuffled(self._seed, base, min(self._window, self._available - base))
            pieces.append(shuffled[max(first - base, 0) : last - base])
        return np.concatenate(pieces)


@lru_cache(maxsize=2)
def _shuffled(seed: int, base: int, size: int) -> Counts:
    # RandomState, unlike Generator, promises the same stream in every NumPy release.
    return base + np.random.RandomState([seed, base >> 32, base & 0xFFFFFFFF]).permutation(size)
