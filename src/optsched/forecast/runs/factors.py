"""Settings that the recursion has no term for, such as the optimizer or the corpus."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from optsched.errors import InputError, check_number
from optsched.forecast.counts import parse_count
from optsched.forecast.runs.blocks import Value
from optsched.schedules.schedule import Floats

# A number's effect is not carried further than this many deviations past the fitted values.
_REACH = 1.0


@dataclass(frozen=True)
class Factor:
    """A column of a table whose value shifts the recursion's parameters.

    Attributes:
        name: The column.
        values: Those that the fitted runs have, commonest first: all text, or all numbers.
    """

    name: str
    values: tuple[str, ...] | tuple[float, ...]

    @property
    def is_number(self) -> bool:
        """Whether its values are on a scale, so that others between them can be forecast."""
        return not any(isinstance(value, str) for value in self.values)

    def parse(self, value: Value) -> str | float:
        """`value`, as a user gave it, as a value of this factor."""
        if self.is_number:
            return parse_number(self.name, value)
        if (text := str(value).strip().casefold()) not in self.values:
            known = ", ".join(map(str, self.values))
            raise InputError(f"No fitted run has {self.name} {value!r}; they have {known}.")
        return text

    def covers(self, value: Value) -> bool:
        """Whether `value` is among the fitted ones, or between them."""
        if self.is_number and isinstance(value, int | float):
            return float(min(self.values)) <= value <= float(max(self.values))
        return value is None or value in self.values

    def places(self, values: Sequence[Value]) -> Floats:
        """A row of coordinates for each of `values`. Two texts are 1 apart."""
        if not self.is_number:
            return self.terms(values)[:, :-1] / np.sqrt(2)
        known = self._spread(np.array(self.values, dtype=float))
        # A blank cell is put in the middle.
        standard = (self._spread(np.array(values, dtype=float)) - known.mean()) / known.std()
        ends = (np.array([known.min(), known.max()]) - known.mean()) / known.std()
        return np.nan_to_num(standard).clip(ends[0] - _REACH, ends[1] + _REACH)[:, None]

    def terms(self, values: Sequence[Value]) -> Floats:
        """A row for each of `values`: how much it takes of each of the factor's effects.

        Each text has an effect, and the last is that of a blank or of a text that is not known.
        """
        if not self.is_number:
            at = {value: i for i, value in enumerate(self.values)}
            return np.eye(len(at) + 1)[[at.get(value, -1) for value in values]]
        place = self.places(values)
        return np.hstack([place, place**2 / 2]) if len(self.values) > 2 else place

    def _spread(self, numbers: Floats) -> Floats:
        """Numbers on the scale along which their effect is likely to be smooth."""
        low, high = float(min(self.values)), float(max(self.values))
        if low >= 0.5 and high < 1:  # Such as Adam's β, whose memory is 1/(1 − β).
            return -np.log(np.maximum(1 - numbers, 1e-12))
        return np.log(np.maximum(numbers, 1e-300)) if low > 0 else numbers


def parse_number(name: str, value: Value) -> float:
    """The number that the setting `name` is given as `value`, which may be text such as 20B."""
    try:
        return check_number(name, parse_count(value) if isinstance(value, str) else value)  # type: ignore[arg-type]
    except ValueError:
        raise InputError(f"{name} must be a number, not {value!r}.") from None


def show_value(value: Value) -> str:
    """A factor's `value`, for people."""
    return value if isinstance(value, str) else "blank" if value is None else f"{value:g}"


def factor_of(name: str, values: Sequence[Value]) -> Factor:
    """The factor for a column `name` with these `values`, whatever their order."""
    counts = Counter(value for value in values if value is not None)
    return Factor(name, tuple(sorted(counts, key=lambda x: (-counts[x], x))))  # type: ignore[arg-type]
