"""A row of the claims table, and the rule that turns numbers into a verdict."""

import math
from dataclasses import dataclass
from typing import Literal

Verdict = Literal["holds", "fails", "inconclusive", "not run"]


@dataclass(frozen=True)
class Claim:
    id: str
    claim: str
    predicted: float
    measured: float
    tolerance: float
    verdict: Verdict
    evidence: str


def judge_equal(predicted: float, measured: float, uncertainty: float, tolerance: float) -> Verdict:
    """Holds within the tolerance, and fails beyond it by more than the uncertainty.

    A measurement less certain than the tolerance cannot confirm anything.
    """
    miss = abs(measured - predicted)
    if miss > tolerance + uncertainty:
        return "fails"
    return "holds" if miss <= tolerance and uncertainty <= tolerance else "inconclusive"


def judge_positive(measured: float, uncertainty: float, tolerance: float) -> Verdict:
    """For "x is above zero": it must clear the tolerance, give or take the uncertainty."""
    if math.isnan(measured + uncertainty) or abs(measured - tolerance) <= uncertainty:
        return "inconclusive"
    return "holds" if measured > tolerance else "fails"
