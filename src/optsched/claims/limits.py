"""Judge a predicted exponent by its limit as T → ∞, over several pairs (a, b).

An exponent fitted over a window is off by however slowly that pair converges, so a verdict on it
would depend on the pair. Here each pair's exponent is extrapolated, and a pair decides nothing
until its error is small enough.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from optsched.claims.verdict import Claim, Verdict, judge_equal, judge_positive
from optsched.scaling import Limit, extrapolate_exponent, local_exponents

# One pair could agree by chance.
_LEAST_AGREEING = 2
# The solvers' losses are good to about this, from one horizon to the next.
_PRECISION = 2e-5
# A slow correction this small can hide behind a faster one, where no fit sees it.
_LEAST_ERROR = 0.001
# Fewer points than this on each side of the middle show no trend.
_LEAST_HALF = 2


@dataclass(frozen=True)
class Finding:
    """What one pair says about one exponent.

    Attributes:
        quantity: What the exponent is of.
        a: The pair's a.
        b: The pair's b.
        predicted: The paper's exponent, or NaN where it says only "above 0".
        limit: The measured one.
        verdict: "inconclusive" means that the pair has not yet converged.
    """

    quantity: str
    a: float
    b: float
    predicted: float
    limit: Limit
    verdict: Verdict


@dataclass(frozen=True)
class Law:
    """A claim about exponents.

    Attributes:
        id: Its row in the claims table.
        text: What it says.
        findings: One for each pair and quantity.
        remark: Further evidence.
    """

    id: str
    text: str
    findings: Sequence[Finding]
    remark: str = ""


def measure(x: pd.Series, y: pd.Series, total_loss: pd.Series | None = None) -> Limit:
    """The limit of the exponent of `y` in `x`.

    The paper takes the `total_loss` for the constant σ². Until it is, an exponent can rest at a
    false value for many decades, so the error is at least half of the total loss's own exponent.
    """
    limit = extrapolate_exponent(x, y, _PRECISION)
    error = limit.error + _LEAST_ERROR
    if total_loss is not None and len(x) > 1:
        error = max(error, abs(local_exponents(x, total_loss)[1][-1]) / 2)
    return replace(limit, error=float(error))


def least_limit(values: Sequence[float]) -> float:
    """A cautious bound below the limit of `values` at horizons evenly spaced in log T, or −inf.

    The first, a middle and the last value fix a geometric series. Its sum is taken three times
    over, which also covers a fall as slow as 1/log T.
    """
    half = (len(values) - 1) // 2
    if half < _LEAST_HALF:
        return -math.inf
    first, middle, last = values[-1 - 2 * half], values[-1 - half], values[-1]
    early, late = first - middle, middle - last
    return last - 3 * late**2 / (early - late) if early > late >= 0 else -math.inf


def compare(
    quantity: str, pair: tuple[float, float], predicted: float, limit: Limit, tolerance: float
) -> Finding:
    """Judge the `limit` of a `quantity` at a `pair`, within `tolerance`.

    It must equal `predicted`, or be above 0 if that is NaN.
    """
    if math.isnan(predicted):
        verdict = judge_positive(limit.exponent, limit.error, tolerance)
    else:
        verdict = judge_equal(predicted, limit.exponent, limit.error, tolerance)
    return Finding(quantity, *pair, predicted, limit, verdict)


def across_pairs(verdicts: Sequence[Verdict]) -> Verdict:
    """One failure among the pairs' `verdicts` refutes a formula. It holds if several agree."""
    if "fails" in verdicts:
        return "fails"
    return "holds" if verdicts.count("holds") >= _LEAST_AGREEING else "inconclusive"


def judge_law(law: Law, tolerance: float) -> Claim:
    """The row for a `law` whose findings were judged within `tolerance`.

    A pair agrees only if all its quantities do. The row's numbers are those of the first pair
    that has the row's verdict.
    """
    pairs: dict[tuple[float, float], list[Finding]] = {}
    for finding in law.findings:
        pairs.setdefault((finding.a, finding.b), []).append(finding)
    if not pairs:
        return unmeasured(law.id, law.text, tolerance)
    deciding = [min(findings, key=_severity) for findings in pairs.values()]
    verdict = across_pairs([finding.verdict for finding in deciding])
    shown = next((finding for finding in deciding if finding.verdict == verdict), deciding[0])
    groups = {"fails": "Fails at", "holds": "Holds at", "inconclusive": "Not yet converged at"}
    sentences = [
        f"{title} {'; '.join(listed)}."
        for kind, title in groups.items()
        if (listed := [_describe(each, law) for each in deciding if each.verdict == kind])
    ]
    evidence = " ".join([*sentences, law.remark]).strip()
    measured = shown.limit.exponent
    return Claim(law.id, law.text, shown.predicted, measured, tolerance, verdict, evidence)


def unmeasured(name: str, text: str, tolerance: float) -> Claim:
    """The row of a claim, with its `name`, `text` and `tolerance`, that no study has measured."""
    evidence = "its study has no rows for this; delete the study and build it again"
    return Claim(name, text, math.nan, math.nan, tolerance, "inconclusive", evidence)


def limits_table(laws: Sequence[Law]) -> pd.DataFrame:
    """A row for each finding of these `laws`."""
    rows = [
        {
            "id": law.id,
            "a": each.a,
            "b": each.b,
            "quantity": each.quantity,
            "predicted": each.predicted,
            "last_local": each.limit.last,
            "limit": each.limit.exponent,
            "error": each.limit.error,
            "verdict": each.verdict.replace("inconclusive", "not yet converged"),
        }
        for law in laws
        for each in law.findings
    ]
    return pd.DataFrame(rows)


def _severity(finding: Finding) -> int:
    return ["fails", "inconclusive", "holds"].index(finding.verdict)


def _describe(finding: Finding, law: Law) -> str:
    several = len({each.quantity for each in law.findings}) > 1
    named = f"{finding.quantity} " if several else ""
    against = "" if np.isnan(finding.predicted) else f" against {finding.predicted:.3f}"
    return f"({finding.a:g}, {finding.b:g}): {named}{finding.limit}{against}"
