"""This project's own results. The paper makes none of these claims, but they are judged alike."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict

import pandas as pd

from optsched.asymptotics.laws import two_rates_exponent
from optsched.claims.laws import PHASES, by_pair, loss_ratio
from optsched.claims.limits import Law, compare, judge_law, measure
from optsched.config.theory import Averaging, Theory, TwoRates


def findings_table(studies: Mapping[str, pd.DataFrame], settings: Theory) -> pd.DataFrame:
    """A row for each result, from the tables in `studies` and the `settings` that made them."""
    tolerance = settings.tolerances.exponent
    laws = [
        *_averaging(studies["averaging"], settings.averaging, tolerance),
        *_two_rates(studies["two_rates"], settings.two_rates, tolerance),
    ]
    return pd.DataFrame(asdict(judge_law(law, tolerance)) for law in laws)


def _averaging(table: pd.DataFrame, section: Averaging, tolerance: float) -> Iterator[Law]:
    long = table[table["kind"].isin(["final", "limit"]) & (table["steps"] >= section.fit_from)]
    for phase in PHASES:
        findings = [
            compare("lead", pair, 0.0, measure(*loss_ratio(runs, "average")), tolerance)
            for pair, runs in by_pair(long, phase=phase)
        ]
        text = f"The best average has the {phase} exponent of the best decay"
        yield Law(f"average_{phase}", text, findings)


def _two_rates(table: pd.DataFrame, section: TwoRates, tolerance: float) -> Iterator[Law]:
    runs = table[(table["kind"] == "final") & (table["steps"] >= section.fit_from)]
    leads = [
        compare("lead", pair, math.nan, measure(*loss_ratio(both, "two_rates")), tolerance)
        for pair, both in by_pair(runs)
    ]
    text = "With two rates, a smooth schedule improves the hard exponent over SGD"
    yield Law("two_rates_lead", text, leads)

    findings, tested = [], {(pair.a, pair.b) for pair in section.test_pairs}
    for pair, rows in by_pair(runs, strategy="two_rates"):
        if pair in tested:
            loss = rows["excess_loss"]
            limit = measure(rows["steps"], loss, loss + section.noise**2)
            findings.append(compare("loss", pair, two_rates_exponent(*pair), limit, tolerance))
    miss = max((abs(each.limit.last - each.predicted) for each in findings), default=math.nan)
    remark = f"No pair's last local exponent is further than {miss:.3f} from the formula."
    text = "Conjecture, on pairs that did not suggest it: that exponent is (a−1)/max(a, b²/(2b−1))"
    yield Law("two_rates_conjecture", text, findings, remark)
