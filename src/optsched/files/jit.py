"""Compile numba kernels, and keep them on disk wherever that is possible."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums let loops vectorise. Full fastmath would also assume away the infinities
# by which divergence is detected.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy", "nogil": True}


def kernel(function: Function) -> Function:
    """The cache sits beside the source, or in the user's cache folder if that is read-only.

    Call a kernel with one set of argument types, and only from kernels in its own file: numba
    doesn't notice edits to other files, and its index of signatures is not safe from races.
    """
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Nowhere is writable, so every process compiles for itself.
        return numba.njit(**_OPTIONS)(function)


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
    announced = False

    def on_start(self, _: Any) -> None:
        if not self.announced:
            self.announced = True
            print("Compiling kernels; they are kept for later runs.", file=sys.stderr)

    def on_end(self, _: Any) -> None:
        pass


def announce_compilation() -> None:
    """Explain the seconds that a first run takes."""
    event.register("numba:compile", _Announcer())
