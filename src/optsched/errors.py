"""The errors that users see, and the argument checks that raise them."""

import math
from collections.abc import Iterable
from importlib.util import find_spec
from numbers import Real
from typing import TypeVar

Value = TypeVar("Value")


class InputError(ValueError):
    """A request or file that cannot be used. The message is one sentence naming the cause.

    Arguments are named in backticks; the command line shows them as its own options.
    """


class DivergenceError(InputError):
    """The loss blows up under a schedule.

    Attributes:
        step: The update at which it does, counting from 0.
    """

    def __init__(self, step: int) -> None:
        super().__init__(step)
        self.step = step

    def __str__(self) -> str:
        return f"The schedule diverges at step {self.step}; lower its rate or raise its batch."


class ConvergenceError(RuntimeError):
    """A solver stopped before it reached an optimum."""


class SolverWarning(UserWarning):
    """A schedule was found, but it is not all that was asked for, or not what it may seem."""


def check_type(name: str, value: Value, *kinds: type) -> Value:
    """Return `value`, the argument called `name`, if it is an instance of one of `kinds`."""
    if not isinstance(value, kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(f"`{name}` must be a {wanted}, not {type(value).__name__}.")
    return value


def check_choice(name: str, value: Value, choices: Iterable[str]) -> Value:
    """Return `value`, the argument called `name`, if it is one of `choices`."""
    if not (isinstance(value, str) and value in choices):
        raise InputError(f"`{name}` must be one of {' | '.join(choices)}, not {value!r}.")
    return value


def check_number(
    name: str,
    value: float,
    *,
    above: float | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
) -> float:
    """Return a finite number as a float, or raise an `InputError`.

    Args:
        name: What the argument is called.
        value: What was given.
        above: A bound that it must exceed.
        at_least: The least that it may be.
        at_most: The most that it may be.
    """
    if isinstance(value, bool) or not isinstance(value, Real) or not abs(value) < math.inf:
        raise InputError(f"`{name}` must be a finite number, not {value!r}.")
    if above is not None and value <= above:
        raise InputError(f"`{name}` must be greater than {_show(above)}, not {_show(value)}.")
    if at_least is not None and value < at_least:
        raise InputError(f"`{name}` must be at least {_show(at_least)}, not {_show(value)}.")
    if at_most is not None and value > at_most:
        raise InputError(f"`{name}` must be at most {_show(at_most)}, not {_show(value)}.")
    return float(value)


def check_count(name: str, value: float, *, at_least: int = 1, at_most: float | None = None) -> int:
    """Return `value` as an int if it is whole. The arguments are those of `check_number`."""
    check_number(name, value, at_least=at_least, at_most=at_most)
    if value != int(value):
        raise InputError(f"`{name}` must be a whole number, not {value}.")
    return int(value)


def require_extra(module: str, extra: str, purpose: str) -> None:
    """If `module`, which `purpose` needs, is missing, say how to install the `extra` with it."""
    if find_spec(module) is None:
        raise InputError(
            f"{purpose} needs {module}, from the extra optsched[{extra}]; install it with: "
            f"pip install '.[{extra}]' (in a clone, or with your wheel in place of the dot)."
        )


def _show(value: float) -> str:
    return f"{int(value):,}" if value == int(value) and abs(value) < 1e16 else f"{value:g}"
