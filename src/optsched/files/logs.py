"""A workflow job's log."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from optsched.errors import ConvergenceError, InputError
from optsched.files.results import PathLike


@contextmanager
def job_log(path: PathLike) -> Iterator[None]:
    """Send progress to `path`. An error that the user can mend ends the job with its sentence."""
    logging.basicConfig(filename=path, encoding="utf-8", format="%(asctime)s %(message)s")
    logger = logging.getLogger("optsched")
    logger.setLevel(logging.INFO)
    try:
        yield
    except (InputError, ConvergenceError) as error:
        logger.error("%s", error)
        raise SystemExit(f"Error: {error}") from None
    logger.info("done")
