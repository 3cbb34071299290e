"""Assemble the commands, and turn errors into one sentence and an exit code.

Command modules import the library inside their functions, which keeps `--help` instant.
"""

import re
import signal
import sys
import warnings
from typing import Any

import typer

from optsched.cli import forecast, project, theory
from optsched.errors import ConvergenceError, InputError

app = typer.Typer(
    help="Optimal learning-rate schedules: solve them, score them, and plan real training runs.",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for commands in (theory, forecast, project):
    app.add_typer(commands.app)


def main() -> None:
    # Leaving by exception lets a half-written file be removed.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    warnings.showwarning = _show_warning
    try:
        sys.exit(app(standalone_mode=False))
    except (InputError, ConvergenceError) as error:
        print(f"Error: {_as_options(str(error))}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except Exception as error:
        # Typer's usage errors are known by this method: their class moves between releases.
        if not hasattr(error, "format_message"):
            raise
        print(f"Error: {error.format_message()}" if sys.argv[1:] else error, file=sys.stderr)
        sys.exit(2)


def _as_options(message: str) -> str:
    """The library names arguments as `lr_max`; here they are --lr-max."""
    return re.sub(r"`([a-z_]+)`", lambda match: "--" + match[1].replace("_", "-"), message)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {_as_options(str(message))}", file=sys.stderr)
