"""Counts as people write them: 1e9, 124M, 20B, 512k."""

import math
import re
from decimal import Decimal

_POWERS = {"k": 3, "m": 6, "b": 9, "g": 9, "t": 12}
_WITH_SUFFIX = re.compile(r"(\d+\.?\d*|\.\d+)\s?([kmbgt])", re.IGNORECASE)


def parse_count(text: str) -> float:
    """The number that `text` stands for. Suffixes are decimal, so 512k is 512,000.

    Raises:
        ValueError: If `text` is not a finite number.

    Examples:
        >>> parse_count("1.3B")
        1300000000
    """
    if match := _WITH_SUFFIX.fullmatch(text.strip()):
        value = float(Decimal(match[1]).scaleb(_POWERS[match[2].lower()]))
    else:
        value = float(text)
    if not math.isfinite(value):
        raise ValueError(f"{text!r} is not a finite number")
    return int(value) if value.is_integer() else value


def show_count(value: float) -> str:
    """`value` to three digits, with a suffix from 10,000 up.

    Examples:
        >>> show_count(214_663_680)
        '215M'
    """
    rounded = float(f"{value:.3g}")
    for suffix, unit in (("T", 1e12), ("B", 1e9), ("M", 1e6), ("k", 1e3)):
        if rounded >= max(unit, 1e4):
            return f"{rounded / unit:g}{suffix}"
    return f"{value:,.0f}" if value >= 100 else f"{rounded:g}"
