"""Prepare a user's images: find their classes, shuffle them, hold some out, and measure them."""

import hashlib
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optsched.errors import InputError
from optsched.files.lock import exclusive
from optsched.files.results import atomic_path, provenance, read_json, write_json
from optsched.schedules.schedule import Counts
from optsched.training.data.image_files import ImageFiles, open_splits
from optsched.training.data.order import check_one_pass

_ONE_PASS_HINT = " A stream_shift of 0 or more draws images again and again instead."


def prepare_own_images(
    folder: str,
    label: str,
    train_files: Sequence[str],
    held_out_files: Sequence[str],
    image_size: int,
    held_out: int,
    examples: int,
) -> None:
    """Convert the files a block at a time, if they hold the `examples` that training needs."""
    target, (train, test) = Path(folder), open_splits(train_files, held_out_files)
    parts = train + test
    if len({part.channels for part in parts}) > 1:
        found = ", ".join(f"{part.channels} in {part.path}" for part in parts)
        raise InputError(f"The images of {label} differ in their channels: {found}.")
    names, labels, offered = _classes(train, test, label)
    chosen = _choose(offered, len(labels), held_out, label)
    try:
        check_one_pass(examples, len(chosen["train"]), "images", label)
    except InputError as error:
        raise InputError(f"{error}{_ONE_PASS_HINT}") from None
    with exclusive(target):
        record, parameters = (
            target / "dataset.json",
            {"image_size": image_size, "held_out": held_out},
        )
        if record.exists() and read_json(record, "dataset")["parameters"] == parameters:
            return
        print(f"{label} has {len(labels):,} images in {len(names):,} classes.", flush=True)
        facts = _write_images(parts, chosen, target, image_size, len(labels))
        digest = hashlib.sha256()
        for split, indices in chosen.items():
            with atomic_path(target / f"{split}_labels.npy") as temporary:
                np.save(temporary, labels[indices].astype("<i4"))
            for kind in ("labels", "images"):
                with (target / f"{split}_{kind}.npy").open("rb") as stream:
                    hashlib.file_digest(stream, lambda: digest)
        facts |= {split: len(indices) for split, indices in chosen.items()}
        facts |= {"classes": len(names), "class_names": names, "digest": digest.hexdigest()}
        write_json(record, provenance("dataset", parameters, data=label, **facts))


def channels_and_classes(train_files: Sequence[str]) -> tuple[int, int]:
    """Of the images in these files, without converting them."""
    train, _ = open_splits(train_files, [])
    return train[0].channels, len(_classes(train, [], "the data")[0])


def _classes(
    train: list[ImageFiles], test: list[ImageFiles], label: str
) -> tuple[list[Any], Counts, int]:
    """The classes' names, each image's place among them, and how many images `train` has."""
    by_part = [part.labels() for part in train + test]
    names, labels = np.unique(np.concatenate(by_part), return_inverse=True)
    offered = sum(map(len, by_part[: len(train)]))
    if unseen := names[np.setdiff1d(labels, labels[:offered])].tolist():
        raise InputError(f"The class {unseen[0]!r} of {label} is held out, but never trained on.")
    if len(names) < 2:
        raise InputError(f"Every image of {label} is of the class {names.tolist()[0]!r}.")
    return names.tolist(), labels, offered


def _choose(offered: int, total: int, held_out: int, label: str) -> dict[str, Counts]:
    """Each split's images, shuffled, since files are often sorted by class."""
    # RandomState, unlike Generator, promises the same stream in every NumPy release.
    random = np.random.RandomState(0)
    train, test = random.permutation(offered), offered + random.permutation(total - offered)
    if not len(test):
        if 2 * held_out > offered:
            raise InputError(
                f"held_out is {held_out:,}, more than half of the {offered:,} images of {label}."
            )
        return {"train": train[held_out:], "held_out": train[:held_out]}
    if len(test) < held_out:
        raise InputError(f"held_out is {held_out:,}, but {label} has {len(test):,} test images.")
    return {"train": train, "held_out": test[:held_out]}


def _write_images(
    parts: list[ImageFiles], chosen: dict[str, Counts], target: Path, side: int, total: int
) -> dict[str, Any]:
    """Put each image in its place, and return the training images' mean and deviation."""
    channels, first = parts[0].channels, 0
    sums: NDArray[np.float64] = np.zeros((2, channels))
    with ExitStack() as files:
        paths, places = {}, {}
        for split, indices in chosen.items():
            paths[split] = files.enter_context(atomic_path(target / f"{split}_images.npy"))
            shape = (len(indices), channels, side, side)
            np.lib.format.open_memmap(paths[split], "w+", np.uint8, shape)
            places[split] = np.full(total, -1)
            places[split][indices] = np.arange(len(indices))
        for block in (block for part in parts for block in part.blocks(side)):
            for split, path in paths.items():
                rows = places[split][first : first + len(block)]
                pixels = block[rows >= 0]
                # Mapping anew each time lets go of the pages that were written.
                np.load(path, mmap_mode="r+")[rows[rows >= 0]] = pixels
                if split == "train":
                    sums += [(pixels.astype("u2") ** n).sum((0, 2, 3), float) for n in (1, 2)]
            first += len(block)
            print(f"{first:,} of {total:,} images", flush=True)
    mean, square = sums / (len(chosen["train"]) * side**2)
    # A channel that never changes, such as an opaque alpha, is left at 0.
    deviation = np.maximum(np.sqrt(np.maximum(square - mean**2, 0)), 1)
    return {"mean": (mean / 255).tolist(), "deviation": (deviation / 255).tolist()}
