"""Find the runs in a folder, by the layouts that trainers leave behind."""

import re
from collections.abc import Iterator
from pathlib import Path

from optsched.errors import InputError
from optsched.files.results import PathLike
from optsched.files.text import printable
from optsched.logs import limits, names
from optsched.logs.formats.files import parse_event_files, parse_file, parse_metric_files
from optsched.logs.source import Source

# In order of preference.
_USUAL_FILES = (
    "held_out.csv",
    "trainer_state.json",
    "metrics.csv",
    "metrics.jsonl",
    "trainer_log.jsonl",
    "results.csv",
    "summary.csv",
    "scalars.json",
)
_LAST_RESORTS = ("log.txt", "*.log.json", "history.csv", "history.json", "*.log")
_DEEPEST = 5
_MOST_FOLDERS = 20_000


def open_path(path: PathLike, asked: frozenset[str]) -> list[Source]:
    """The one source in a file, or a source for each run in or below a folder."""
    top = Path(path)
    if not top.is_dir():
        return [parse_file(top, asked)]
    sources: list[Source] = []
    waiting = [top]
    for folder in waiting:
        if found := list(_run_in(folder, asked)):
            sources += found
        elif len(folder.parts) - len(top.parts) < _DEEPEST:
            waiting += _subfolders(folder)
        if len(sources) > limits.MAX_RUNS or len(waiting) > _MOST_FOLDERS:
            raise InputError(f"{top} holds too many runs or folders; name the runs that you want.")
    if not sources:
        raise InputError(
            f"{top} is a folder with no TensorBoard events, no MLflow run and none of "
            f"{', '.join(_USUAL_FILES)}; name the log files themselves."
        )
    return sources


def _run_in(folder: Path, asked: frozenset[str]) -> Iterator[Source]:
    path = printable(str(folder))
    checkpoints = sorted(
        folder.glob("checkpoint-*/trainer_state.json"),
        key=lambda file: int(re.sub(r"[^0-9]", "", file.parent.name) or 0),
    )
    metrics = folder if folder.name == "metrics" else folder / "metrics"
    if usual := [folder / name for name in _USUAL_FILES if (folder / name).is_file()]:
        yield parse_file(usual[0], asked)
    elif files := _event_files(folder):
        yield parse_event_files(path, files, asked)
    elif checkpoints:
        yield parse_file(checkpoints[-1], asked)
    elif any(file.is_file() and not file.suffix for file in metrics.rglob("[!.]*")):
        yield parse_metric_files(path, metrics, asked)
    else:
        found = (sorted(filter(Path.is_file, folder.glob(name))) for name in _LAST_RESORTS)
        yield from (parse_file(file, asked) for file in next(filter(None, found), []))


def _event_files(folder: Path) -> list[tuple[str, Path]]:
    """One run's files, each with a prefix for its tags. Their names begin with the time."""
    found = [("", file) for file in folder.glob("*tfevents*")]
    for child in _subfolders(folder):
        # Keras writes train and validation, and PyTorch's add_scalars loss_train and loss_val.
        words = set(names.words(child.name.lower()))
        is_part = words & names.SPLITS and words <= names.SPLITS | {"loss", "inner"}
        if not is_part or re.search(r"\d", child.name):
            continue
        # Ultralytics calls a whole run "train".
        if not any((child / name).is_file() for name in _USUAL_FILES):
            found += [(f"{child.name.lower()}/", file) for file in child.glob("*tfevents*")]
    return sorted((entry for entry in found if entry[1].is_file()), key=lambda e: e[1].name)


def _subfolders(folder: Path) -> list[Path]:
    return sorted(filter(Path.is_dir, folder.glob("[!.]*")))
