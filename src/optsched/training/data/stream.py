"""An endless stream of freshly augmented images, for a data set too small for one pass."""

from functools import lru_cache

import numpy as np

from optsched.schedules.schedule import Counts
from optsched.training.data.images import ImageSet, Pixels
from optsched.training.trainers.recipe import Recipe, ResNetRecipe

# The random choices are drawn for this many images at once. Changing it changes the stream.
_CHUNK = 4096


def stream_label(data: str) -> str:
    """The name of the stream that is made from the data set called `data`."""
    return f"{data} (an endless augmented stream)"


def data_label(data: str, recipe: Recipe) -> str:
    """The name of what `recipe` trains on, given the name of its data set."""
    streams = isinstance(recipe, ResNetRecipe) and recipe.stream_shift is not None
    return stream_label(data) if streams else data


def take_stream(
    images: ImageSet, seed: int, shift: int, first: int, last: int, mirror: bool = True
) -> tuple[Pixels, Pixels]:
    """Images first .. last − 1 of a seed's stream, and their labels.

    Each is a training image picked at random, moved by up to `shift` pixels along each axis,
    and with `mirror` flipped half of the time. It depends on the seed and its place in the stream
    alone.
    """
    chunks = range(first // _CHUNK, (last - 1) // _CHUNK + 1)
    choices = np.concatenate([_choices(seed, chunk, images.count, shift) for chunk in chunks])
    index, down, across, mirrored = choices[first % _CHUNK :][: last - first].T
    pixels, labels = images.take("train", index)
    padded = np.pad(pixels, [(0, 0), (0, 0), (shift, shift), (shift, shift)])
    crops = np.lib.stride_tricks.sliding_window_view(padded, pixels.shape[2:], axis=(2, 3))
    moved = crops[np.arange(len(index)), :, down, across]
    return np.where(mirror * mirrored[:, None, None, None], moved[..., ::-1], moved), labels


@lru_cache(maxsize=2)
def _choices(seed: int, chunk: int, count: int, shift: int) -> Counts:
    # RandomState, unlike Generator, promises the same stream in every NumPy release.
    random = np.random.RandomState([seed, chunk])
    limits = (count, 2 * shift + 1, 2 * shift + 1, 2)
    return np.column_stack([random.randint(n, size=_CHUNK, dtype=np.int64) for n in limits])
