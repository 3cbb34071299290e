"""Assemble the commands, and turn errors into one sentence and an exit code.

Command modules import the library inside their functions, which keeps `--help` instant.
"""

import errno
import os
import signal
import sys
import warnings
from contextlib import suppress
from types import FrameType
from typing import Annotated, Any

import typer

from optsched import __version__
from optsched.cautions import Severity, as_caution, text_of
from optsched.cli import export, forecast, project, spectrum, theory
from optsched.cli.repeats import warn_of_repeats
from optsched.errors import ConvergenceError, InputError
from optsched.files.phrases import as_options
from optsched.files.results import discard_unfinished

# Each has a Typer `app`. `--help` lists their commands in this order.
_COMMAND_MODULES = (theory, spectrum, forecast, export, project)

app = typer.Typer(
    help="Optimal learning-rate schedules: solve them, score them, and plan real training runs.",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for module in _COMMAND_MODULES:
    app.add_typer(module.app)
    for command in module.app.registered_commands:
        # Left to itself, the list of commands cuts a summary off at the end of its line.
        summary = (command.help or command.callback.__doc__ or "").split("\n\n")[0]
        command.short_help = command.short_help or " ".join(summary.split())


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"optsched {__version__}")
        raise typer.Exit


@app.callback()
def _common_options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Show the version and exit."
        ),
    ] = False,
) -> None:
    pass


def main() -> None:
    """Run the command line of this process, and exit with its code."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    warnings.showwarning = _show_warning
    try:
        warn_of_repeats(app, sys.argv[1:])
        code = app(standalone_mode=False)
        if sys.stdout:
            sys.stdout.flush()
        sys.exit(code)
    except (InputError, ConvergenceError) as error:
        print(f"Error: {as_options(str(error))}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        with suppress(OSError):
            print(f"Error: Cannot write the output: {error.strerror}.", file=sys.stderr)
        os._exit(2)  # An ordinary exit would try to flush the output again.
    except Exception as error:
        # Typer's usage errors are known by this method: their class moves between releases.
        if not hasattr(error, "format_message"):
            raise
        print(f"Error: {error.format_message()}" if sys.argv[1:] else error, file=sys.stderr)
        sys.exit(2)


def _stop(number: int, _: FrameType | None) -> None:
    """End here and now. An exception would not do: numba, LLVM and CasADi garble or swallow it."""
    discard_unfinished()
    with suppress(OSError):
        os.write(2, b"Interrupted.\n" if number == signal.SIGINT else b"Terminated.\n")
    os._exit(128 + number)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    caution = as_caution(text_of(message))
    label = "Note" if caution.severity == Severity.REMARK else "Warning"
    print(f"{label}: {as_options(caution)}", file=sys.stderr)
