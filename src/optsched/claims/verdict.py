"""A row of the claims table, and the rule that turns numbers into a verdict."""

import math
from dataclasses import dataclass
from typing import Literal

Verdict = Literal["holds", "fails", "inconclusive", "not run"]


@dataclass(frozen=True)
class Claim:
    """A row of the claims table.

    Attributes:
        id: Its name.
        claim: What the paper says.
        predicted: The paper's number, or NaN where it says only "above 0".
        measured: Ours.
        tolerance: How far apart they may be.
        verdict: What follows.
        evidence: What was measured, in words.
    """

    id: str
    claim: str
    predicted: float
    measured: float
    tolerance: float
    verdict: Verdict
    evidence: str


def judge_equal(predicted: float, measured: float, uncertainty: float, tolerance: float) -> Verdict:
    """`measured` holds within `tolerance` of `predicted`, and fails `uncertainty` beyond that.

    A measurement less certain than the tolerance cannot confirm anything.
    """
    miss = abs(measured - predicted)
    if miss > tolerance + uncertainty:
        return "fails"
    return "holds" if miss <= tolerance and uncertainty <= tolerance else "inconclusive"


def judge_positive(measured: float, uncertainty: float, tolerance: float) -> Verdict:
    """To be above zero, `measured` must clear `tolerance`, give or take `uncertainty`."""
    if math.isnan(measured + uncertainty) or abs(measured - tolerance) <= uncertainty:
        return "inconclusive"
    return "holds" if measured > tolerance else "fails"
