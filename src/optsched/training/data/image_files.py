"""A user's labelled images: in NPZ files, in pairs of NPY or IDX files, or a folder a class."""

import math
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optsched.errors import InputError
from optsched.training.data.corpus import visible_files
from optsched.training.data.images import Pixels, open_array, resize

# The names of the images and the labels in an NPZ file, in any case.
_PLAIN_KEYS = [("x", "y"), ("images", "labels")]
_TRAIN_KEYS = [("x_train", "y_train"), ("train_images", "train_labels")]
_TEST_KEYS = [("x_test", "y_test"), ("test_images", "test_labels")]
_PICTURES = {".png", ".jpg", ".jpeg", ".bmp", ".gif", ".pgm", ".ppm", ".tif", ".tiff", ".webp"}
_MOST_CHANNELS = 4
_VALUES_AT_ONCE = 2**24


@dataclass(frozen=True)
class ArrayFiles:
    """An array of images and one of labels. The keys count only in an NPZ file."""

    path: Path
    labels_path: Path
    keys: tuple[str, str] = ("", "")

    def labels(self) -> NDArray[Any]:
        """Whole numbers or text, one an image."""
        count = self._shape()[0]
        with open_array(self.labels_path, self.keys[1]) as (stream, shape, dtype):
            if dtype.kind not in "biufUS":
                raise ValueError(f"labels must be whole numbers or text, not {dtype}")
            labels = np.frombuffer(stream.read(), dtype).reshape(shape)
            if labels.ndim == 2 and np.isin(labels, (0, 1)).all() and (labels.sum(1) == 1).all():
                labels = labels.argmax(axis=1)  # They are one-hot.
            if labels.shape not in ((count,), (count, 1)):
                raise ValueError(f"{count:,} images need a label each, not an array of {shape}")
            if dtype.kind in "US":
                return labels.ravel().astype(str)
            if not (np.isfinite(labels) & (labels == np.round(labels.astype(float)))).all():
                raise ValueError("labels must name classes, but some are not whole numbers")
            return labels.ravel().astype(np.int64)

    @property
    def channels(self) -> int:
        """Of each image."""
        shape = self._shape()
        return 1 if len(shape) == 3 else min(shape[1], shape[3])

    def _shape(self) -> tuple[int, ...]:
        with open_array(self.path, self.keys[0]) as (_, shape, dtype):
            ends = [shape[1], shape[3]] if len(shape) == 4 else []
            if len(shape) != 3 and sum(n <= _MOST_CHANNELS for n in ends) != 1:
                raise ValueError(
                    f"cannot tell the images' axes in {shape}; give (count, height, width), with "
                    f"up to {_MOST_CHANNELS} channels before or after sides that are longer"
                )
            if dtype.kind not in "iuf" or 0 in shape:
                raise ValueError(f"an array of {dtype} {shape} holds no images")
            return shape

    def blocks(self, side: int) -> Iterator[Pixels]:
        """The images in order, as uint8 of shape (count, channels, side, side)."""
        scale = self._scale()
        for block in self._values():
            pixels = block if block.dtype == np.uint8 else np.rint(block * scale).astype(np.uint8)
            if pixels.ndim == 3:
                pixels = pixels[:, None]
            elif pixels.shape[3] <= _MOST_CHANNELS:
                pixels = pixels.transpose(0, 3, 1, 2)
            yield resize(pixels, side)

    def _scale(self) -> float:
        """What turns the values into bytes. It is one number for the whole file."""
        if next(self._values()).dtype == np.uint8:
            return 1.0
        extremes = np.array([(block.min(), block.max()) for block in self._values()], float)
        low, high = extremes.min(), extremes.max()
        if not 0 <= low <= high <= 255:
            raise InputError(
                f"The pixels of {self.path} run from {low:g} to {high:g}; give them from 0 to 255 "
                "or from 0 to 1. Training takes off their mean and deviation itself."
            )
        return 255.0 if high <= 1 else 1.0

    def _values(self) -> Iterator[NDArray[Any]]:
        with open_array(self.path, self.keys[0]) as (stream, shape, dtype):
            step = max(_VALUES_AT_ONCE // math.prod(shape[1:]), 1)
            for first in range(0, shape[0], step):
                block = (min(step, shape[0] - first), *shape[1:])
                values = stream.read(math.prod(block) * dtype.itemsize)
                yield np.frombuffer(values, dtype).reshape(block)
            stream.read()  # Reaching the end checks an archive's CRC.


@dataclass(frozen=True)
class ClassFolders:
    """A folder that has a folder of pictures for each class. They are all read as RGB."""

    path: Path
    channels = 3

    def _pictures(self) -> list[Path]:
        pictures = [p for p in visible_files(self.path) if p.suffix.lower() in _PICTURES]
        if not pictures or any(path.parent == self.path for path in pictures):
            raise InputError(
                f"{self.path} must hold a folder for each class, with that class's pictures in it."
            )
        classes = {path.relative_to(self.path).parts[0].lower() for path in pictures}
        if "train" in classes and classes <= {"train", "test", "val", "valid", "validation"}:
            raise InputError(f"{self.path} holds splits, not classes; name {self.path / 'train'}.")
        return pictures

    def labels(self) -> NDArray[Any]:
        """The name of each picture's folder."""
        return np.array([path.relative_to(self.path).parts[0] for path in self._pictures()])

    def blocks(self, side: int) -> Iterator[Pixels]:
        """The images in order, as uint8 of shape (count, channels, side, side)."""
        pictures, step = self._pictures(), max(min(_VALUES_AT_ONCE // (3 * side**2), 1000), 1)
        if others := sorted(set(visible_files(self.path)) - set(pictures)):
            print(f"Skipping {len(others):,} files that are not pictures, such as {others[0]}.")
        for first in range(0, len(pictures), step):
            yield np.concatenate([resize(_decode(p), side) for p in pictures[first:][:step]])


def _decode(path: Path) -> Pixels:
    from PIL import Image, ImageOps

    try:
        with Image.open(path) as picture:
            if picture.mode.startswith(("I", "F")):  # Converting would clip them at 255.
                raise ValueError("it has more than 8 bits a channel")
            upright = ImageOps.exif_transpose(picture).convert("RGB")
            return np.asarray(upright).transpose(2, 0, 1)[None]
    except (OSError, ValueError, Image.DecompressionBombError) as error:
        raise InputError(f"Cannot read the picture {path}: {error}.") from error


ImageFiles = ArrayFiles | ClassFolders


def open_splits(
    train: Sequence[str], held_out: Sequence[str]
) -> tuple[list[ImageFiles], list[ImageFiles]]:
    """The images to train on, and any to hold out. One NPZ file may hold both."""
    parts = _open(train, _TRAIN_KEYS + _PLAIN_KEYS)
    if held_out:
        return parts, _open(held_out, _TEST_KEYS + _PLAIN_KEYS)
    archives = [part.path for part in parts if part.path.suffix == ".npz"]
    return parts, [ArrayFiles(p, p, keys) for p in archives if (keys := _keys(p, _TEST_KEYS))]


def _open(names: Sequence[str], wanted: list[tuple[str, str]]) -> list[ImageFiles]:
    parts: list[ImageFiles] = []
    paths = iter(map(Path, names))
    for path in paths:
        if not path.exists():
            raise InputError(f"{path} is missing.")
        if path.is_dir():
            parts.append(ClassFolders(path))
        elif path.suffix == ".npz":
            if not (keys := _keys(path, wanted)):
                choices = ", ".join(" and ".join(pair) for pair in wanted)
                raise InputError(
                    f"{path} holds {', '.join(_members(path))}, but none of {choices}."
                )
            parts.append(ArrayFiles(path, path, keys))
        elif labels := next(paths, None):
            parts.append(ArrayFiles(path, labels))
        else:
            raise InputError(
                f"{path} is neither a folder nor an NPZ file. NPY and IDX files come in pairs: "
                "the images, then their labels."
            )
    return parts


def _keys(path: Path, wanted: list[tuple[str, str]]) -> tuple[str, str] | None:
    members = {name.lower(): name for name in _members(path)}
    return next(((members[x], members[y]) for x, y in wanted if {x, y} <= members.keys()), None)


def _members(path: Path) -> list[str]:
    try:
        with zipfile.ZipFile(path) as archive:
            return [name.removesuffix(".npy") for name in archive.namelist()]
    except (OSError, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot read {path}: {error}.") from error
