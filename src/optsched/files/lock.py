"""One writer for a folder, across jobs and nodes."""

import fcntl
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from optsched.errors import InputError


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Wait for the folder's lock. The kernel frees it however its holder dies."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / ".lock").open("a") as handle:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            print(f"Waiting for another job that is writing {folder}.", flush=True)
            fcntl.flock(handle, fcntl.LOCK_EX)
        except OSError as error:
            raise InputError(
                f"Cannot lock {folder} ({error.strerror}); use a file system that has flock."
            ) from error
        for left_by_a_kill in folder.glob(".partial-*"):
            shutil.rmtree(left_by_a_kill, ignore_errors=True)
            left_by_a_kill.unlink(missing_ok=True)
        yield
