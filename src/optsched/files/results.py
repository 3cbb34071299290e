"""Results on disk: written whole or not at all, with a format version and provenance."""

import json
import os
import platform
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from importlib import metadata
from pathlib import Path
from typing import Any

from optsched import __version__
from optsched.errors import InputError

FORMAT_VERSION = 1
PathLike = str | os.PathLike[str]

_unfinished: set[Path] = set()
# Within `together`, each finished file waits here, with its target.
_waiting: ContextVar[dict[Path, Path] | None] = ContextVar("waiting", default=None)


def check_path(name: str, path: PathLike) -> None:
    """Refuse a `path`, the argument called `name`, that is neither text nor a `Path`."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"`{name}` must be the path of a file, not {type(path).__name__}.")


def check_writable(path: PathLike) -> None:
    """Refuse the destination `path` before any long work is spent on it."""
    target = Path(path).absolute()
    folder = next(parent for parent in target.parents if parent.exists())
    if target.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder.")
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write {path}: {folder} is not a writable folder.")


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary name, with the same suffix, that becomes `path` on success."""
    if Path(path).exists() and not Path(path).is_file() and not Path(path).is_dir():
        yield Path(path)  # A pipe or device must be written to, never replaced.
        return
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".partial-{uuid.uuid4().hex[:12]}{target.suffix}")
    _unfinished.add(temporary)
    waiting = _waiting.get()
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if waiting is None:
            temporary.replace(target)
        else:
            waiting[temporary] = target
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        if temporary not in (waiting or ()):
            _discard(temporary)


@contextmanager
def together() -> Iterator[None]:
    """Let the files that are written within appear only once all are whole, as on a full disk."""
    if _waiting.get() is not None:
        yield
        return
    waiting: dict[Path, Path] = {}
    token = _waiting.set(waiting)
    try:
        yield
        for temporary, target in waiting.items():
            try:
                temporary.replace(target)
            except OSError as error:
                raise InputError(f"Cannot write {target}: {error.strerror or error}.") from error
    finally:
        _waiting.reset(token)
        for temporary in waiting:
            _discard(temporary)


def _discard(temporary: Path) -> None:
    with suppress(OSError):
        temporary.unlink()
    _unfinished.discard(temporary)


def discard_unfinished() -> None:
    """Remove what `atomic_path` is still writing, for a process that must end at once."""
    for temporary in list(_unfinished):
        _discard(temporary)


def write_text(path: PathLike, text: str) -> None:
    """Write `text` to `path` as UTF-8."""
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")


def write_json(path: PathLike, content: Mapping[str, Any]) -> None:
    """Write `content` to `path` as strict JSON."""
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def provenance(kind: str, parameters: Mapping[str, Any], **more: Any) -> dict[str, Any]:
    """The header of a result of some `kind`, made with these `parameters`.

    `more` adds to it, or overrides `format_version`, `device` and `data`.
    """
    versions = {"python": platform.python_version(), "optsched": __version__}
    for package in ("numpy", "scipy", "numba"):
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return {
        "format": f"optsched.{kind}",
        "format_version": FORMAT_VERSION,
        "parameters": dict(parameters),
        "versions": versions,
        "device": f"cpu ({platform.machine()})",
        "data": "none (computed)",
        **more,
    }


def write_sidecar(path: PathLike, header: Mapping[str, Any]) -> None:
    """Put the `header` of the CSV at `path` in PATH.json, so that the CSV opens in any tool."""
    if Path(path).is_file() or Path(os.path.realpath(path)) in (_waiting.get() or {}).values():
        write_json(f"{path}.json", header)


def read_json(path: PathLike, kind: str, newest: int = FORMAT_VERSION) -> dict[str, Any]:
    """Open the result at `path`, of this `kind` and of a format version up to `newest`."""
    return read_any(path, {kind: newest})


def read_any(path: PathLike, newest: Mapping[str, int]) -> dict[str, Any]:
    """Open the result at `path`. `newest` has each kind that it may be, with its last version."""
    try:
        content = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}.") from error
    stated = content.get("format") if isinstance(content, dict) else None
    kind = next((kind for kind in newest if stated == f"optsched.{kind}"), None)
    if kind is None:
        raise InputError(f"{path} is not an optsched {next(iter(newest))} file.")
    if content.get("format_version") not in range(1, newest[kind] + 1):
        raise InputError(
            f"{path} has format version {content.get('format_version')}, and this release "
            f"reads version {newest[kind]}; upgrade optsched."
        )
    return content
