"""Warn of an option that is given twice, where only its last value counts."""

import warnings
from collections import Counter
from typing import Any

import typer


def warn_of_repeats(app: typer.Typer, arguments: list[str]) -> None:
    """`arguments` are the command line after the program's name."""
    given = Counter(word.partition("=")[0] for word in arguments if word.startswith("--"))
    if max(given.values(), default=0) < 2:
        return
    group: Any = typer.main.get_command(app)
    for option in getattr(group.commands.get(arguments[0]), "params", []):
        count = sum(given[name] for name in option.opts)
        if count > 1 and not option.multiple and not getattr(option, "is_flag", False):
            warnings.warn(
                f"{option.opts[0]} is given {count} times, and only the last counts.", stacklevel=2
            )
