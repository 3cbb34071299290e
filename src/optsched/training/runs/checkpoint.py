"""Checkpoints: one NPZ file each, renamed into place, that says what it was trained under."""

import hashlib
import json
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from optsched.errors import InputError
from optsched.files.results import FORMAT_VERSION, atomic_path, provenance
from optsched.schedules import Schedule
from optsched.training.runs.history import History
from optsched.training.trainers.stack import State


def schedule_digest(schedule: Schedule, steps: int) -> str:
    """Equal for two schedules whose first `steps` updates are the same."""
    digest = hashlib.sha256()
    for column in (schedule.lr, schedule.batch, schedule.beta):
        values: Any = [] if column is None else np.repeat(column, schedule.lengths)[:steps]
        digest.update(np.asarray(values, dtype="<f8").tobytes() + b"|")
    return digest.hexdigest()


def checkpoints(folder: Path) -> dict[int, Path]:
    """A folder's checkpoints, by step, earliest first."""
    return dict(sorted((int(path.stem[4:]), path) for path in folder.glob("step[0-9]*.npz")))


def save_checkpoint(
    path: Path, settings: dict[str, Any], history: History, state: State, stack: Sequence[str]
) -> None:
    """`stack` names the folders of the runs that save this step together."""
    header = json.dumps(provenance("checkpoint", settings, stack=list(stack)))
    arrays: dict[str, Any] = {f"state/{name}": array for name, array in state.items()}
    with atomic_path(path) as temporary:
        held_out = np.array(list(history.held_out.items())).reshape(-1, 2)
        np.savez(temporary, header=header, loss=history.loss, held_out=held_out, **arrays)


def checkpoint_header(path: Path) -> dict[str, Any]:
    """Its `parameters` are the settings that it was trained under."""
    with _open(path) as archive:
        header = json.loads(str(archive["header"]))
    if header["format_version"] != FORMAT_VERSION:
        raise InputError(f"{path} was written by a later release; upgrade optsched.")
    return header


def load_checkpoint(path: Path) -> tuple[History, State]:
    """The losses so far, and the weights and optimizer."""
    with _open(path) as archive:
        held_out = {int(step): loss for step, loss in archive["held_out"].tolist()}
        state = {name[6:]: archive[name] for name in archive.files if name.startswith("state/")}
        return History(archive["loss"].tolist(), held_out), state


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    try:
        with path.open("rb") as stream, np.load(stream) as archive:
            yield archive
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot read the checkpoint {path} ({error}); delete it.") from error
