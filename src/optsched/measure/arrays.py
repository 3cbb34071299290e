"""Read NumPy's files a block of rows at a time. Nothing here can load a pickle."""

import math
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from optsched.errors import InputError

_DAMAGE = (ValueError, EOFError, TokenError, RuntimeError, zipfile.BadZipFile, zlib.error)


@dataclass(frozen=True)
class StoredArray:
    """An array in an open file, whose numbers begin at the byte `start`.

    Slices of its rows are read as they are asked for. Mapping the file would fill the memory.
    """

    name: str
    stream: IO[bytes]
    start: int
    shape: tuple[int, ...]
    dtype: np.dtype
    by_column: bool

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        first, last, _ = rows.indices(len(self))
        width = math.prod(self.shape[1:])
        with reading(self.name):
            if not self.by_column:
                return self._read(first * width, (last - first) * width).reshape(
                    -1, *self.shape[1:]
                )
            return np.array(
                [self._read(k * len(self) + first, last - first) for k in range(width)]
            ).T

    def _read(self, first: int, count: int) -> NDArray[Any]:
        self.stream.seek(self.start + first * self.dtype.itemsize)
        data = self.stream.read(count * self.dtype.itemsize)
        if len(data) < count * self.dtype.itemsize:
            raise EOFError("it ends early")
        return np.frombuffer(data, self.dtype)


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Turn whatever a missing or damaged file raises into one sentence."""
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror or error}.") from None
    except _DAMAGE as error:
        raise InputError(f"{name} is damaged ({str(error)[:80]}); save it again.") from None


def open_npy(path: Path, files: ExitStack) -> StoredArray:
    """The array of a .npy file, which stays open as long as `files`."""
    with reading(path):
        return _stored(str(path), files.enter_context(path.open("rb")))


def npz_names(path: Path) -> list[str]:
    """The names of the arrays in a .npz file."""
    with reading(path), zipfile.ZipFile(path) as archive:
        return [name[:-4] for name in archive.namelist() if name.endswith(".npy")]


def open_npz(path: Path, name: str, files: ExitStack) -> StoredArray:
    """One array of a .npz file, compressed or not."""
    with reading(path):
        archive = files.enter_context(zipfile.ZipFile(path))
        array = _stored(f"{name!r} in {path}", files.enter_context(archive.open(f"{name}.npy")))
        if not array.by_column:
            return array
        # A frame's values are saved column by column, and an archive cannot be read out of order.
        unpacked = files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        array.stream.seek(0)
        shutil.copyfileobj(array.stream, unpacked)
        unpacked.seek(0)
        return _stored(array.name, unpacked)


def _stored(name: str, stream: IO[bytes]) -> StoredArray:
    first = npy.read_magic(stream) == (1, 0)
    header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
    shape, by_column, dtype = header(stream)
    if dtype.hasobject:
        raise InputError(
            f"{name} holds Python objects, which are a pickle and are never loaded; save it "
            "after .astype(float), or .astype(str) for labels."
        )
    return StoredArray(name, stream, stream.tell(), shape, dtype, by_column and len(shape) > 1)
