"""A word on standard error while a command is silent for long."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

# The seconds before the first line, and between later ones.
_FIRST_AFTER, _THEN_EVERY = 3.0, 15.0


@contextmanager
def still_working(doing: str) -> Iterator[None]:
    """Say now and then that the command is still `doing` something, such as "solving"."""
    from optsched.files.jit import is_compiling

    began, finished = time.monotonic(), threading.Event()

    def report() -> None:
        pause = _FIRST_AFTER
        while not finished.wait(pause):
            if not is_compiling(within=_FIRST_AFTER):  # That has a message of its own.
                print(f"Still {doing}, after {time.monotonic() - began:.0f} s.", file=sys.stderr)
                pause = _THEN_EVERY

    reporter = threading.Thread(target=report, daemon=True)
    reporter.start()
    try:
        yield
    finally:
        finished.set()
        reporter.join()
