"""Data is known by its content: other files get another name, and so other runs.

A name starts from the settings that shape the data. The first content to be prepared keeps that
bare name, as the runs of earlier releases have it, and any other content adds its own hash.
A record beside the runs says which content has which name.
"""

import base64
import hashlib
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from optsched.errors import InputError
from optsched.files.lock import exclusive
from optsched.files.results import provenance, read_json, write_json, write_text
from optsched.training.trainers.recipe import short_hash

RUNS = Path("results/runs")
_RECORDS = RUNS / "data"
_REMEMBERED = Path("data/digests")
# Snakemake names the data at every start. Less than this is read again; more is remembered.
_FEW_BYTES, _FEW_FILES = 2**23, 100
_ANNOUNCED_BYTES = 2**29


@dataclass(frozen=True)
class Content:
    """What is known of the files behind one bare name.

    Attributes:
        bare_name: It follows from the settings alone.
        place: Where the files lie. It decides only if they cannot be read.
        digests: By each file's role. A file that is not there has none.
    """

    bare_name: str
    place: str
    digests: dict[str, str]

    def name(self) -> str:
        """The name that this content has, or will have once it is prepared."""
        known = self._known()
        agreeing = [name for name, entry in known.items() if self._agrees(entry["digests"])]
        if not agreeing:
            return self.own_name if self.bare_name in known else self.bare_name

        def likeness(name: str) -> tuple[int, bool]:
            shared = known[name]["digests"].keys() & self.digests.keys()
            return len(shared), known[name]["place"] == self.place

        return max(reversed(agreeing), key=likeness)

    @property
    def own_name(self) -> str:
        """Its name if the bare one is taken."""
        return f"{self.bare_name}_{short_hash(self.digests)}"

    def unrecorded(self, name: str) -> set[str]:
        """The files that the data called `name` is not yet known to come from."""
        recorded = self._known().get(name, {}).get("digests", {})
        return {role for role, digest in self.digests.items() if recorded.get(role) != digest}

    def record(self, name: str) -> None:
        """Note that the data called `name` comes from these files."""
        with exclusive(_RECORDS):
            known = self._known()
            digests = known.pop(name, {}).get("digests", {}) | self.digests
            known[name] = {"place": self.place, "digests": digests}
            write_json(self._record, provenance("data_names", {}, names=known))

    @property
    def _record(self) -> Path:
        return _RECORDS / f"{self.bare_name}.json"

    def _known(self) -> dict[str, Any]:
        return read_json(self._record, "data_names")["names"] if self._record.exists() else {}

    def _agrees(self, digests: dict[str, str]) -> bool:
        return all(digests.get(role, digest) == digest for role, digest in self.digests.items())


def in_hex(checksum: str) -> str:
    """A checksum of config.yaml, in the form that `file_digest` gives."""
    algorithm, value = checksum.split(":")
    return f"{algorithm}:{base64.b64decode(value).hex() if '=' in value else value}"


def file_digest(path: Path, like: str | None = None) -> str:
    """By the algorithm of the checksum `like`, so that a true copy equals the download."""
    algorithm = like.split(":")[0] if like else "sha256"
    return f"{algorithm}:{_digest({'': path}, algorithm)}"


def folder_digest(folder: Path, files: Sequence[Path]) -> str:
    """Of these `files`, and their names below `folder`."""
    return f"sha256:{_digest({p.relative_to(folder).as_posix(): p for p in files}, 'sha256')}"


def _digest(files: dict[str, Path], algorithm: str) -> str:
    states = [path.stat() for path in files.values()]
    size = sum(state.st_size for state in states)
    if size < _FEW_BYTES and len(files) < _FEW_FILES:
        return _read(files, algorithm)
    # An edit can keep a file's size and restore its mtime, but it cannot restore its ctime.
    stamps = [(s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in states]
    key = repr([algorithm, [str(path.absolute()) for path in files.values()], [*files], stamps])
    memo = _REMEMBERED / hashlib.sha256(key.encode()).hexdigest()
    if memo.is_file():
        return memo.read_text(encoding="utf-8")
    if size > _ANNOUNCED_BYTES:
        first = next(iter(files.values()))
        where = first if len(files) == 1 else f"{first} and its neighbours"
        print(f"Reading {where} once, to identify {size / 1e9:.1f} GB.", file=sys.stderr)
    digest = _read(files, algorithm)
    with suppress(InputError):  # In a folder that is read-only, they are read each time.
        write_text(memo, digest)
    return digest


def _read(files: dict[str, Path], algorithm: str) -> str:
    digest = hashlib.new(algorithm, usedforsecurity=False)
    for name, path in files.items():
        try:
            if name:
                digest.update(f"{name!r} {path.stat().st_size}\n".encode())
            with path.open("rb") as stream:
                hashlib.file_digest(stream, lambda: digest)
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    return digest.hexdigest()
