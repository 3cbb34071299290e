"""Documents, in a fixed order, from C4's shards or from any folder of text."""

import glob
import gzip
import os
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from optsched.errors import InputError
from optsched.files.text import read_text

_PASSAGE_CHARACTERS = 2000
_HELD_OUT_SHARE = 20


def c4_shard(split: str, index: int) -> str:
    """The file name of a shard of C4."""
    return f"c4-{split}.{index:05d}-of-{1024 if split == 'train' else 8:05d}.json.gz"


def shard_path(folder: Path, name: str) -> Path:
    """Where a shard lies: in the folder, or in its en/ as on the hub."""
    return folder / name if (folder / name).exists() else folder / "en" / name


class C4:
    """Each part is a shard, read by `datasets`."""

    def __init__(self, folder: str, shards: int, scratch: Path) -> None:
        self.parts, self._folder, self._scratch = shards, Path(folder), scratch

    def train(self, part: int, skip: int) -> Iterator[str]:
        """The documents of one part, after the first `skip`."""
        return islice(self._read(c4_shard("train", part)), skip, None)

    def held_out(self) -> Iterator[str]:
        """The documents that are never trained on."""
        return self._read(c4_shard("validation", 0))

    def _read(self, name: str) -> Iterator[str]:
        # `datasets` otherwise reports each use to a server, even of local files.
        os.environ.update(HF_HUB_OFFLINE="1", HF_DATASETS_OFFLINE="1")
        from datasets import load_dataset

        path = shard_path(self._folder, name)
        if not path.is_file():
            raise InputError(f"{self._folder} has no {name}, which the longest run needs.")
        pattern, cache = glob.escape(str(path.absolute())), str(self._scratch)
        try:
            shard = load_dataset("json", data_files=pattern, streaming=True, cache_dir=cache)
            for rows in shard["train"].with_format("arrow").iter(1000):
                yield from filter(None, rows["text"].to_pylist())
        except (OSError, EOFError, KeyError, ValueError, zlib.error) as error:
            raise InputError(f"{path} is not a whole shard of C4 ({error}).") from error


def text_files(folder: str) -> list[Path]:
    """The `visible_files` of a folder of text."""
    if not Path(folder).is_dir():
        raise InputError(f"The text_dir or text {folder} is not a folder.")
    return visible_files(Path(folder), follow_links=False)


def visible_files(folder: Path, *, follow_links: bool = True) -> list[Path]:
    """Every file below the folder that is not hidden, in the same order on every machine."""
    found = []
    for parent, folders, names in os.walk(folder, followlinks=follow_links):
        folders[:] = [name for name in folders if not name.startswith(".")]
        found += [Path(parent, name) for name in names if not name.startswith(".")]
    return sorted(path for path in found if path.is_file())


class TextFolder:
    """One part: the folder cut into passages and shuffled, since its files differ in kind."""

    parts = 1

    def __init__(self, folder: str, scratch: Path) -> None:
        self._spool = scratch / "passages"
        ends = [0]
        with self._spool.open("wb") as spool:
            for path in text_files(folder):
                for passage in _passages(_read_file(path, scratch)):
                    ends.append(ends[-1] + spool.write(passage.encode()))
        if len(ends) == 1:
            raise InputError(f"{folder} holds no text.")
        spans = np.random.RandomState(0).permutation(np.column_stack([ends[:-1], ends[1:]]))
        self._held_out, self._train = np.split(spans, [-(-len(spans) // _HELD_OUT_SHARE)])

    def train(self, part: int, skip: int) -> Iterator[str]:
        """The documents of one part, after the first `skip`."""
        return self._read(self._train[skip:])

    def held_out(self) -> Iterator[str]:
        """The documents that are never trained on."""
        return self._read(self._held_out)

    def _read(self, spans: np.ndarray) -> Iterator[str]:
        with self._spool.open("rb") as spool:
            for start, stop in spans:
                spool.seek(start)
                yield spool.read(stop - start).decode()


def _read_file(path: Path, scratch: Path) -> str:
    with tempfile.NamedTemporaryFile(dir=scratch) as unpacked:
        source = path
        if path.suffix in (".gz", ".dz"):
            source = Path(unpacked.name)
            try:
                with gzip.open(path) as packed, source.open("wb") as plain:
                    shutil.copyfileobj(packed, plain)
            except (OSError, EOFError, zlib.error) as error:
                raise InputError(f"Cannot unpack {path}: {error}.") from error
        try:
            return read_text(source)
        except InputError as error:
            if "not a text file" not in str(error):
                raise InputError(str(error).replace(str(source), str(path))) from error
            print(f"Skipping {path}, which is not text.")
            return ""


def _passages(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        limit = start + 2 * _PASSAGE_CHARACTERS
        stop = text.find("\n", start + _PASSAGE_CHARACTERS, limit) + 1 or limit
        if passage := text[start:stop].strip():
            yield passage
        start = stop
