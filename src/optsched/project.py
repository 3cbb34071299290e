"""A project folder: the user's settings, and a thin Snakefile over the installed workflow."""

import hashlib
import json
import shutil
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata
from itertools import count
from pathlib import Path
from urllib.parse import unquote, urlparse

from optsched.errors import InputError
from optsched.files.results import PathLike, atomic_path, check_writable

_SNAKEFILE = """\
# The rules come with optsched, and follow its version. Your settings are in config.yaml.
from optsched.project import workflow_file


include: workflow_file()


workflow.default_target = DEFAULT_TARGET
# Rules of your own go below. An `onstart:` of your own must call check_first().
"""
_SETTINGS = ("config.yaml", "profiles/default/config.yaml", "slurm/config.yaml")
# The workflow installs from a folder's own copy of this file, if it has one.
_PINS = "envs/training.txt"


@dataclass(frozen=True)
class Upgrade:
    """What `upgrade_project` did. Each attribute lists paths.

    Attributes:
        written: Files that are new, or that replaced an untouched copy.
        removed: Untouched copies of the old workflow.
        kept: The user's settings, left as they were.
        set_aside: Where edited rules and scripts are now. The workflow no longer reads them.
    """

    written: list[Path]
    removed: list[Path]
    kept: list[Path]
    set_aside: list[Path]


def workflow_file() -> str:
    """The path of the installed workflow's Snakefile, which a project's own Snakefile includes."""
    return str(_source() / "Snakefile")


def init_project(folder: PathLike, *, force: bool = False) -> list[Path]:
    """Write a Snakefile, config.yaml and the two profiles into a folder, and list what is new.

    Args:
        folder: Where to write. It is created if need be.
        force: Overwrite files that differ. Without it, nothing at all is written if any does.

    Examples:
        >>> init_project("my-project")  # doctest: +SKIP
    """
    root = Path(folder)
    _refuse_clone(root)
    changes = {
        root / name: content
        for name, content in _templates().items()
        if not ((root / name).is_file() and (root / name).read_bytes() == content)
    }
    for path in changes:
        check_writable(path)
    clashes = [str(path) for path in changes if path.exists() or path.is_symlink()]
    if clashes and not force:
        raise InputError(
            f"Nothing was written, as {', '.join(clashes)} would be overwritten; use `upgrade` "
            "to move an existing project on and keep its settings, or `force` to overwrite them."
        )
    for path, content in changes.items():
        _write(path, content)
    return list(changes)


def upgrade_project(folder: PathLike, *, force: bool = False) -> Upgrade:
    """Replace the copy of the workflow that an earlier release wrote by the thin Snakefile.

    It never touches config.yaml, an edited profile, data or results. It can be run again at any
    time, also after it was interrupted.

    Args:
        folder: A folder made by `optsched init`.
        force: Move edited or added rules and scripts to `before-upgrade/`. Without it, nothing is
            changed if there are any.

    Examples:
        >>> upgrade_project("my-project").set_aside  # doctest: +SKIP
        []
    """
    root = Path(folder)
    _check_upgradable(root)
    templates, released = _templates(), _released_sums()

    def untouched(name: str) -> bool:
        return _sum(root / name) == released.get(name, "")

    copies = _copied_workflow(root, released)
    edited = [name for name in copies if not untouched(name) and name != _PINS]
    if edited and not force:
        raise InputError(
            f"Nothing was changed, as the installed workflow would ignore your work in "
            f"{', '.join(edited)}; use `force` to move that to before-upgrade/, then carry what "
            "you need into the new Snakefile, or go on without upgrading."
        )
    replaced = [name for name in templates if not (root / name).exists() or name in copies]
    replaced += [name for name in _SETTINGS[1:] if untouched(name)]
    written = [name for name in replaced if _sum(root / name) != _digest(templates[name])]
    removed = [name for name in copies if untouched(name) and name not in templates]
    kept = [n for n in (*_SETTINGS, _PINS) if (root / n).exists() and n not in replaced + removed]
    for name in written:
        check_writable(root / name)

    # In this order, the folder works and nothing is lost wherever this is interrupted.
    set_aside = _copy_aside(root, edited)
    for name in written:
        _write(root / name, templates[name])
    _remove(root, [name for name in (*removed, *edited) if name not in templates])

    def paths(names: list[str]) -> list[Path]:
        return [root / name for name in names]

    return Upgrade(paths(written), paths(removed), paths(kept), set_aside)


def _source() -> Path:
    for place in _workflow_places():
        if (place / "workflow/rules/preflight.smk").is_file():
            return place
    raise InputError("This copy of optsched came without its workflow; install it with pip.")


def _workflow_places() -> Iterator[Path]:
    package = Path(__file__).absolute().parent
    yield package / "_project"
    yield package.parents[1]  # A clone.
    # A bare copy of the package on PYTHONPATH uses the workflow of the one that pip installed.
    with suppress(metadata.PackageNotFoundError):
        installed = metadata.distribution("optsched")
        yield Path(str(installed.locate_file("optsched/_project")))
        origin = json.loads(installed.read_text("direct_url.json") or "{}")
        if origin.get("dir_info", {}).get("editable"):
            yield Path(unquote(urlparse(origin["url"]).path))


def _templates() -> dict[str, bytes]:
    settings = {name: (_source() / name).read_bytes() for name in _SETTINGS}
    return {"Snakefile": _SNAKEFILE.encode(), **settings}


def _refuse_clone(root: Path) -> None:
    if root.resolve() == _source().resolve() or (root / "src/optsched/project.py").exists():
        raise InputError(
            f"{root} is a clone of optsched, which runs its own workflow/; update it with git."
        )


def _check_upgradable(root: Path) -> None:
    _refuse_clone(root)
    if not (root / "Snakefile").is_file() or not (root / "config.yaml").is_file():
        raise InputError(
            f"{root} has no Snakefile and config.yaml to upgrade; leave out `upgrade` to make a "
            "new project."
        )
    if any(root.glob(".snakemake/locks/*")):
        raise InputError(
            f"Snakemake is running in {root}, and its jobs read the rules; wait for it, or if it "
            "was killed, run snakemake --unlock there."
        )


def _copied_workflow(root: Path, released: dict[str, str]) -> list[str]:
    """The files that the installed workflow takes the place of."""
    copies = {name for name in released if (root / name).is_file() and name not in _SETTINGS}
    if b"workflow_file()" in (root / "Snakefile").read_bytes():
        # The Snakefile is thin already, so any other rules are included on purpose.
        return sorted(name for name in copies if _sum(root / name) == released[name])
    added = (path for path in (root / "workflow").rglob("*") if path.suffix in (".smk", ".py"))
    return sorted(copies | {path.relative_to(root).as_posix() for path in added if path.is_file()})


def _released_sums() -> dict[str, str]:
    lines = Path(__file__).with_name("_released.sha256").read_text(encoding="utf-8").splitlines()
    return {name: digest for digest, name in (line.split() for line in lines if line[0] != "#")}


def _sum(path: Path) -> str | None:
    return _digest(path.read_bytes()) if path.is_file() else None


def _digest(content: bytes) -> str:
    """Line ends that git or an editor converted are no edit."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()


def _write(path: Path, content: bytes) -> None:
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


def _copy_aside(root: Path, names: list[str]) -> list[Path]:
    places = (root / f"before-upgrade{f'-{n}' if n > 1 else ''}" for n in count(1))
    place = next(path for path in places if not path.exists())
    for name in names:
        with atomic_path(place / name) as temporary:
            shutil.copy2(root / name, temporary)
    return [place / name for name in names]


def _remove(root: Path, names: list[str]) -> None:
    for name in names:
        if not (root / name).parent.resolve().is_relative_to(root.resolve()):
            continue  # Other projects may use a folder that this one only links to.
        try:
            (root / name).unlink()
        except OSError as error:
            raise InputError(f"Cannot remove {root / name}: {error.strerror}.") from error
        for parent in Path(name).parents[:-1]:
            with suppress(OSError):  # It still holds something.
                (root / parent).rmdir()
