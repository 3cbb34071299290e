"""Compile numba kernels, and keep them on disk wherever that is possible."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from typing import Any, TypeVar

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums let loops vectorise. Full fastmath would also assume away the infinities
# by which divergence is detected.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy", "nogil": True}


def kernel(function: Function) -> Function:
    """Compile `function` on its first call, and keep the result on disk.

    It is kept beside the source, or in the user's cache folder if that is read-only.
    Call a kernel with one set of argument types, and only from kernels in its own file: numba
    doesn't notice edits to other files, and its index of signatures is not safe from races.
    """
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Nowhere is writable, so every process compiles for itself.
        return numba.njit(**_OPTIONS)(function)
    if stored := getattr(compiled, "_cache", None):  # numba has no option for a full disk.
        stored.save_overload = partial(_unless_full, stored.save_overload)
    return compiled


def _unless_full(save: Callable[..., None], *arguments: Any) -> None:
    with suppress(OSError):
        save(*arguments)


@contextmanager
def interruptible() -> Iterator[None]:
    """Restore a Ctrl-C that numba has wrapped in a `SystemError` on its way out of a kernel."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        raise


class _Announcer(event.Listener):
    """Says once that kernels are compiling, and remembers when one last did."""

    def __init__(self) -> None:
        self.depth = 0
        self.last_seen = -math.inf

    def on_start(self, _: Any) -> None:
        if self.last_seen == -math.inf:
            print("Compiling kernels; they are kept for later runs.", file=sys.stderr)
        self.depth, self.last_seen = self.depth + 1, time.monotonic()

    def on_end(self, _: Any) -> None:
        self.depth, self.last_seen = self.depth - 1, time.monotonic()


@cache
def _announcer() -> _Announcer:
    listener = _Announcer()
    event.register("numba:compile", listener)
    return listener


def announce_compilation() -> None:
    """From now on, explain on standard error the seconds that a first run takes."""
    _announcer()


def is_compiling(within: float) -> bool:
    """Whether a kernel is compiling, or was in the last `within` seconds. It announces too."""
    listener = _announcer()
    return listener.depth > 0 or time.monotonic() - listener.last_seen < within
