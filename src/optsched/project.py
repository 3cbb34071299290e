"""Copy the workflow out of the package, for use outside a checkout."""

from pathlib import Path

from optsched.errors import InputError
from optsched.files.results import PathLike, atomic_path, check_writable

_PARTS = ("Snakefile", "config.yaml", "workflow", "profiles", "envs", "slurm")


def init_project(folder: PathLike, *, force: bool = False) -> list[Path]:
    """Write the workflow, its config and the SLURM profile into `folder`, and list what is new.

    If any file there differs from ours, nothing at all is written, unless `force` is set.
    """
    source = _source()
    files = [path for part in _PARTS for path in (source / part, *(source / part).rglob("*"))]
    wanted = {
        Path(folder) / path.relative_to(source): path.read_bytes()
        for path in sorted(files)
        if path.is_file() and "__pycache__" not in path.parts
    }
    changes = {
        path: content
        for path, content in wanted.items()
        if not (path.is_file() and path.read_bytes() == content)
    }
    for path in changes:
        check_writable(path)
    clashes = [str(path) for path in changes if path.exists() or path.is_symlink()]
    if clashes and not force:
        raise InputError(
            f"Nothing was written, as {', '.join(clashes)} would be overwritten; "
            "use `force` to allow that."
        )
    for path, content in changes.items():
        with atomic_path(path) as temporary:
            temporary.write_bytes(content)
    return list(changes)


def _source() -> Path:
    package = Path(__file__).parent
    packed = package / "_project"
    return packed if packed.is_dir() else package.parents[1]  # An editable install's checkout.
