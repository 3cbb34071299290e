"""Propose a `pattern` for console text that could not be read, or not with certainty."""

import re
import shlex
from collections import defaultdict

import numpy as np

from optsched.files.text import printable
from optsched.logs.formats.printed import COLOUR
from optsched.schedules.schedule import Floats

_NUMBER = re.compile(r"((?<![\d.])\d+(?:\.\d+)?(?:[eE][-+]?\d+)?)")
_FEWEST_LINES, _LONGEST_LINE, _LONGEST_WORDS = 3, 400, 24
_HIGHEST_RATE = 0.1


def proposal(text: str) -> str:
    """A sentence with a line of `text` and a pattern for it; or "", if no kind of line recurs."""
    kinds = defaultdict(list)
    for line in COLOUR.sub("", text).split("\n"):
        if len(line) <= _LONGEST_LINE and "." in line:
            parts = _NUMBER.split(line.strip())
            kinds[tuple(" ".join(words.split()) for words in parts[::2])].append(parts)
    for lines in sorted(kinds.values(), key=len, reverse=True):
        if len(lines) < _FEWEST_LINES:
            break
        if roles := _roles(lines[0], np.array([parts[1::2] for parts in lines], dtype=float).T):
            pattern = shlex.quote(_pattern(lines[0], roles))
            return (
                f" A line of it is {printable(''.join(lines[0]))[:160]!r}; to read such lines, "
                f"start from `pattern` {printable(pattern)}"
            )
    return ""


def _roles(parts: list[str], columns: Floats) -> dict[int, str]:
    """The loss is the fraction that falls, the step a count that rises, and the rate is small."""
    is_whole = (columns % 1 == 0).all(axis=1)
    is_time = [bool(re.fullmatch("[-:/T]", words)) for words in parts[::2]]
    free = [i for i in range(len(columns)) if not (is_time[i] or is_time[i + 1])]
    falls = np.mean(np.diff(columns) < 0, axis=1)
    # A number that runs into a word is a time, a size or a speed.
    fractions = [i for i in free if not is_whole[i] and not re.match("[a-zA-Z%]", parts[2 * i + 2])]
    rates = [i for i in fractions if 0 < columns[i].max() <= _HIGHEST_RATE]
    losses = [i for i in fractions if falls[i] and i not in rates] or [i for i in rates if falls[i]]
    if not losses:
        return {}
    loss = max(losses, key=lambda i: (columns[i, 0] > columns[i, -1], falls[i]))
    steps = [i for i in range(len(columns)) if is_whole[i] and (np.diff(columns[i]) > 0).all()]
    roles = dict.fromkeys([i for i in steps if not is_time[i]][:1], "step")
    return roles | dict.fromkeys([i for i in rates if i != loss][:1], "lr") | {loss: "loss"}


def _pattern(parts: list[str], roles: dict[int, str]) -> str:
    pattern = ""
    for place in range(max(roles) + 1):
        words = parts[2 * place]
        if len(words) > _LONGEST_WORDS or not words.isascii():
            pattern, words = pattern + ".*?" * bool(pattern), re.split(r"[^ -~]", words)[-1][-12:]
        pattern += r"\s+".join(map(re.escape, re.split(r"\s+", words)))
        number = r"\d+" if parts[2 * place + 1].isdigit() else r"[-+.\de]+"
        number = r"[-+.\deE]+|nan" if roles.get(place) in ("loss", "lr") else number
        pattern += f"(?P<{roles[place]}>{number})" if place in roles else number
    return pattern
