"""A workflow job's log."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from optsched.errors import ConvergenceError, InputError
from optsched.files.results import PathLike


@contextmanager
def job_log(path: PathLike) -> Iterator[None]:
    """Send progress and warnings to `path`.

    An error that the user can mend ends the job with its sentence.
    """
    logging.basicConfig(filename=path, encoding="utf-8", format="%(asctime)s %(message)s")
    logger = logging.getLogger("optsched")
    logger.setLevel(logging.INFO)
    warned = []

    def log_warning(message: object, *_: object) -> None:
        logger.warning("Warning: %s", message)
        warned.append(message)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = log_warning  # type: ignore[assignment]
            yield
    except (InputError, ConvergenceError) as error:
        logger.error("%s", error)
        raise SystemExit(f"Error: {error}") from None
    if warned:  # A sweep may give dozens, which would bury the workflow's own output.
        others = f" {len(warned) - 1} more are in {path}." if len(warned) > 1 else ""
        print(f"Warning: {warned[0]}{others}", file=sys.stderr)
    logger.info("done")
