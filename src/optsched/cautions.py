"""Warnings as values, so that each kind can be said once and the gravest first."""

import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import Any

_MOST_NAMED = 3
# Quoted names, paths and numbers: what differs between two warnings of one kind.
_PARTICULARS = re.compile(r"'[^']*'|\S*(?:[\d/\\]|\w\.\w)\S*")


class Severity(IntEnum):
    """A REMARK is good to know. A WARNING may change a decision. A GRAVE one voids the result."""

    REMARK = 1
    WARNING = 2
    GRAVE = 3


class Caution(str):
    """A warning. It is a string too, which reads as the problem and then the remedy.

    Attributes:
        kind: A few words that all such warnings share, such as "extrapolation".
        problem: What is wrong or unknown, as a sentence.
        remedy: What to do about it, as a sentence.
        severity: How much it matters.
        subject: The run or row that it is about, if it is about one.
        others: Further warnings of its kind, which it speaks for.
    """

    kind: str
    problem: str
    remedy: str
    severity: Severity
    subject: str
    others: tuple["Caution", ...]

    def __new__(
        cls,
        kind: str,
        problem: str,
        remedy: str = "",
        severity: Severity = Severity.WARNING,
        subject: str = "",
        others: tuple["Caution", ...] = (),
    ) -> "Caution":
        self = super().__new__(cls, " ".join(filter(None, (problem, _likewise(others), remedy))))
        self.kind, self.problem, self.remedy = kind, problem, remedy
        self.severity, self.subject, self.others = severity, subject, others
        return self

    def __getnewargs__(self) -> Any:
        return self.kind, self.problem, self.remedy, self.severity, self.subject, self.others

    def about(self, subject: str, prefix: str) -> "Caution":
        """The same warning about `subject`, with `prefix` before its text."""
        return Caution(self.kind, prefix + self.problem, self.remedy, self.severity, subject)

    def record(self) -> dict[str, str]:
        """Its parts, for JSON."""
        problem = f"{self.problem} {_likewise(self.others)}".strip()
        severity = self.severity.name.lower()
        return {"kind": self.kind, "severity": severity, "problem": problem, "remedy": self.remedy}


def as_caution(text: str) -> Caution:
    """`text` as a warning. Plain texts are of one kind if they differ only in particulars."""
    if isinstance(text, Caution):
        return text
    return Caution(" ".join(_PARTICULARS.sub("", text).split()), text)


def condense(found: Iterable[str]) -> tuple[Caution, ...]:
    """One warning for each kind in `found`, with the gravest first."""
    kinds: dict[str, dict[str, Caution]] = {}
    for caution in sorted(map(as_caution, dict.fromkeys(found)), key=lambda c: -c.severity):
        for each in (caution, *caution.others):
            kinds.setdefault(each.kind, {}).setdefault(each.problem, each)
    return tuple(
        Caution(first.kind, first.problem, first.remedy, first.severity, first.subject, (*others,))
        for first, *others in map(dict.values, kinds.values())
    )


def warn(found: Iterable[str]) -> tuple[Caution, ...]:
    """Give each kind in `found` as one `UserWarning`, whose argument is the `Caution`."""
    cautions = condense(found)
    for caution in cautions:
        warnings.warn(UserWarning(caution), stacklevel=_callers_level())
    return cautions


@contextmanager
def condensed() -> Iterator[Callable[[], list[str]]]:
    """Hold back the warnings that are given within, and give them condensed at the end.

    It yields a function that lists them so far, for a result that keeps its warnings.
    """

    def so_far() -> list[str]:
        return [text_of(each.message) for each in caught if each.category is UserWarning]

    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield so_far
    finally:
        for other in (each for each in caught if each.category is not UserWarning):
            warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)
        warn(so_far())


def text_of(warning: Warning | str) -> str:
    """The text of a Python `warning`, which is a `Caution` if it was given as one."""
    given = warning.args[0] if isinstance(warning, Warning) and warning.args else warning
    return given if isinstance(given, Caution) else str(warning)


def _callers_level() -> int:
    """The stack level, for `warn`, of the user's own line."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(
        ("optsched.", "contextlib")
    ):
        frame, level = frame.f_back, level + 1
    return level


def _likewise(others: tuple[Caution, ...]) -> str:
    if not others:
        return ""
    names = list(dict.fromkeys(other.subject for other in others if other.subject))
    if not names:
        return f"There {'is' if len(others) == 1 else 'are'} {len(others):,} more like it."
    more = f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
    return f"Likewise for {', '.join(names[:_MOST_NAMED])}{more}."
