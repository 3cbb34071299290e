"""Turn CIFAR-5M or Fashion-MNIST into arrays on disk, and read batches from them."""

import gzip
import hashlib
import math
import struct
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from optsched.errors import InputError
from optsched.files.lock import exclusive
from optsched.files.results import atomic_path, provenance, read_json, write_json
from optsched.schedules.schedule import Counts
from optsched.training.data.order import check_one_pass

CLASSES = 10  # Of the published data. A user's own says how many it has.
LABELS = {"cifar5m": "CIFAR-5M", "fashion_mnist": "Fashion-MNIST"}
# The mean and deviation of each channel. CIFAR-5M takes CIFAR-10's.
_STATISTICS = {
    "cifar5m": ([0.4914, 0.4822, 0.4465], [0.2470, 0.2435, 0.2616]),
    "fashion_mnist": ([0.2860], [0.3530]),
}
_BLOCK = 8192
_DAMAGE = (OSError, EOFError, KeyError, ValueError, struct.error, zipfile.BadZipFile, zlib.error)

Pixels = NDArray[np.uint8]
_Part = tuple[Path, Path]  # Its images and its labels; an NPZ file holds both.


class ImageSet:
    """Prepared images: uint8, of shape (count, channels, side, side)."""

    def __init__(self, folder: Path) -> None:
        header = read_json(folder / "dataset.json", "dataset")
        self.folder, self.label = folder, header["data"]
        self.count, self.held_out = header["train"], header["held_out"]
        self.mean, self.deviation = header["mean"], header["deviation"]
        self.classes = header.get("classes", CLASSES)

    def take(self, split: str, indices: Counts) -> tuple[Pixels, Pixels]:
        """These images of the `train` or `held_out` split, and their labels."""
        # Mapping anew each time lets go of the pages that were read, so memory stays level.
        images, labels = (
            np.load(self.folder / f"{split}_{kind}.npy", mmap_mode="r")[indices]
            for kind in ("images", "labels")
        )
        return images, labels


def prepare_images(
    folder: str,
    data: str,
    train_files: Sequence[str],
    held_out_files: Sequence[str],
    image_size: int,
    held_out: int,
    examples: int,
) -> None:
    """Convert the files a block at a time, if they hold the `examples` that training needs."""
    target, label = Path(folder), LABELS[data]
    train, test = _parts(train_files), _parts(held_out_files)
    count, spare = (sum(len(_labels(part)) for part in parts) for parts in (train, test))
    check_one_pass(examples, count, "images", label)
    if spare < held_out:
        raise InputError(f"held_out is {held_out:,}, but {label} has {spare:,} test images.")
    sizes = [path.stat().st_size for part in train + test for path in part]
    parameters = {"file_sizes": sizes, "image_size": image_size, "held_out": held_out}
    with exclusive(target):
        record = target / "dataset.json"
        if record.exists() and read_json(record, "dataset")["parameters"] == parameters:
            return
        record.unlink(missing_ok=True)
        mean, deviation = _STATISTICS[data]
        shape = (len(mean), image_size, image_size)
        digest = hashlib.sha256()
        _convert(test, target, "held_out", (held_out, *shape), digest)
        _convert(train, target, "train", (count, *shape), digest)
        facts = {"train": count, "held_out": held_out, "mean": mean, "deviation": deviation}
        header = provenance("dataset", parameters, data=label, digest=digest.hexdigest(), **facts)
        write_json(record, header)


def as_saved(path: Path) -> Path:
    """The file, or its unpacked copy: browsers and torchvision unpack IDX files."""
    unpacked = path.with_suffix("")
    return unpacked if path.suffix == ".gz" and unpacked.exists() and not path.exists() else path


def _parts(files: Sequence[str]) -> list[_Part]:
    paths = [Path(name) for name in files]
    if all(path.suffix == ".npz" for path in paths):
        return [(path, path) for path in paths]
    if len(paths) % 2:
        raise InputError(f"IDX files come in pairs, images then labels, unlike {files}.")
    paths = [as_saved(path) for path in paths]
    return list(zip(paths[::2], paths[1::2], strict=True))


@contextmanager
def open_array(path: Path, member: str) -> Iterator[tuple[IO[bytes], tuple[int, ...], Any]]:
    """The values of an NPZ member, or of an NPY or IDX file, as a stream; their shape and type."""
    if not path.is_file():
        raise InputError(f"{path} is missing.")
    try:
        if path.suffix == ".npz":
            with zipfile.ZipFile(path) as archive, archive.open(f"{member}.npy") as stream:
                yield stream, *_npy_header(stream)
            return
        if path.suffix == ".npy":
            with path.open("rb") as stream:
                yield stream, *_npy_header(stream)
            return
        with path.open("rb") as raw:
            idx: Any = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            magic, dimensions = struct.unpack(">3sB", idx.read(4))
            if magic != b"\0\0\x08":
                raise ValueError("it is not an IDX file of bytes")
            yield idx, struct.unpack(f">{dimensions}I", idx.read(4 * dimensions)), np.dtype("u1")
    except _DAMAGE as error:
        raise InputError(f"Cannot read {path}: {str(error).rstrip('.')}.") from error


def _npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], Any]:
    old = npy.read_magic(stream) == (1, 0)
    shape, by_column, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
        stream
    )
    if by_column:
        raise ValueError("the array is in Fortran order; save np.ascontiguousarray of it")
    return shape, dtype


def _labels(part: _Part) -> Pixels:
    with open_array(part[1], "Y") as (stream, shape, dtype):
        labels = np.frombuffer(stream.read(), dtype).reshape(shape[0])
        if not np.isin(labels, range(CLASSES)).all():
            raise ValueError(f"labels must be whole numbers from 0 to {CLASSES - 1}")
    return labels.astype(np.uint8)


def _blocks(part: _Part, channels: int) -> Iterator[Pixels]:
    count = len(_labels(part))
    with open_array(part[0], "X") as (stream, shape, dtype):
        shape = shape if len(shape) == 4 else (*shape, 1)
        if dtype != np.uint8 or len(shape) != 4 or (shape[0], shape[3]) != (count, channels):
            raise ValueError(
                f"expected {count} uint8 images of {channels} channels, not {dtype} {shape}"
            )
        for first in range(0, count, _BLOCK):
            block = (min(_BLOCK, count - first), *shape[1:])
            pixels = np.frombuffer(stream.read(math.prod(block)), np.uint8).reshape(block)
            yield pixels.transpose(0, 3, 1, 2)
        stream.read()  # Reaching the end checks the archive's CRC.


def _convert(
    parts: list[_Part], folder: Path, split: str, shape: tuple[int, ...], digest: Any
) -> None:
    labels = np.concatenate([_labels(part) for part in parts])[: shape[0]]
    digest.update(labels.tobytes())
    with atomic_path(folder / f"{split}_labels.npy") as temporary:
        np.save(temporary, labels)
    with atomic_path(folder / f"{split}_images.npy") as temporary, temporary.open("wb") as stream:
        npy.write_array_header_1_0(stream, {"descr": "|u1", "fortran_order": False, "shape": shape})
        remaining = shape[0]
        for part in parts:
            print(f"Converting {part[0]}: {remaining:,} {split} images to go.", flush=True)
            for block in _blocks(part, shape[1]):
                if not remaining:
                    return
                pixels = resize(block[:remaining], shape[-1]).tobytes()
                stream.write(pixels)
                digest.update(pixels)
                remaining -= min(len(block), remaining)


def resize(block: Pixels, side: int) -> Pixels:
    """Images of shape (count, channels, height, width), stretched to a square."""
    if block.shape[2:] == (side, side):
        return block
    import torch
    from torchvision.transforms.v2.functional import resize as scale

    return scale(torch.from_numpy(block.copy()), [side, side], antialias=True).numpy()
