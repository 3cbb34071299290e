"""Tell a last line that is still being written from one that merely lacks its newline."""

import re

import numpy as np

_NUMBER = re.compile(r"\d+(?:\.\d+)?(?:[eE][-+]?\d+)?")
_LOOKED_AT, _LONGEST_LINE = 200, 5000
_FEWEST_OF_ONE_WIDTH = 5


def is_cut_short(line: str, above: str) -> bool:
    """Whether `line` is only the start of a line like those in the text `above` it."""
    if len(line) > _LONGEST_LINE or line.rstrip().endswith(("}", "]")) or not line.strip():
        return False
    earlier = [x for x in above.rsplit("\n", _LOOKED_AT)[-_LOOKED_AT:] if len(x) <= _LONGEST_LINE]
    shape = _shape(line)
    alike = [other for other in earlier if _shape(other) == shape]
    if alike:
        return line[-1].isdigit() and _ends_early([_NUMBER.findall(x)[-1] for x in (*alike, line)])
    is_mid_number = re.search(r"\d(\.|[eE][-+]?)$", line)
    return bool(is_mid_number) or any(_shape(other).startswith(shape) for other in earlier)


def _shape(line: str) -> str:
    return " ".join(_NUMBER.sub("0", line).split())


def _ends_early(numbers: list[str]) -> bool:
    """Whether the last is shorter than all before it, and its form or its value is out of line."""
    *widths, width = (len(number.partition(".")[2]) for number in numbers)
    values = np.array(numbers, dtype=float)
    jump, usual = abs(values[-1] - values[-2]), np.abs(np.diff(values[-12:-1]))
    is_far = len(usual) > 1 and jump > 2 * usual[-3:].max() + usual.mean()
    if not any(widths):  # Whole numbers.
        return bool(is_far) and len(numbers[-1]) < len(numbers[-2])
    lost_exponent = "e" in numbers[-2].lower() and "e" not in numbers[-1].lower() and values[-1]
    is_fixed = len(set(widths)) == 1 and (len(widths) >= _FEWEST_OF_ONE_WIDTH or widths[0] > 2)
    if values[-1] == 0 and not is_fixed:  # A rate may well end at 0.
        return bool(is_far) and width < min(widths)
    is_short = width < min(widths[-10:])
    return bool(
        (is_short and (is_fixed or is_far or width < min(widths) - 2)) or (lost_exponent and is_far)
    )
