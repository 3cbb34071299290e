"""The paper's claims about the random-feature model."""

from collections.abc import Iterator, Mapping

import pandas as pd

from optsched.claims.laws import by_pair, laws, long_runs
from optsched.claims.limits import across_pairs, judge_law, measure
from optsched.claims.verdict import Claim, Verdict, judge_equal
from optsched.config.theory import Fig8, Theory, Tolerances

# The paper's Figure 8 states this number for its own parameters.
_PAPER_SPEEDUP = 33.0
_PAPER_RAMP = {"a": 3.5, "b": 2, "noise": 0.5, "batch": 5, "lr_max": 1, "samples": 10**5}
# The order of the table, by the first word of a claim's id.
_TOPICS = (
    *("recursion", "constant", "powerlaw", "optimal", "shape"),
    *("anneal", "scaling", "ramp", "compute", "momentum"),
)


def judge(studies: Mapping[str, pd.DataFrame], settings: Theory) -> list[Claim]:
    """A row for each claim, from the tables in `studies` and the `settings` that made them."""
    within = settings.tolerances
    claims = [
        *_recursions(studies["sampled"], within),
        *(judge_law(law, within.exponent) for law in laws(studies, settings)),
        _shape(long_runs(studies["exponents"], settings.exponents), within),
        _speedup(studies["fig8"], settings.fig8, within),
        _degeneracy(studies["degenerate"], within),
    ]
    return sorted(claims, key=lambda claim: _TOPICS.index(claim.id.split("_")[0]))


def _small(name: str, text: str, measured: float, tolerance: float, evidence: str) -> Claim:
    return Claim(
        name, text, 0.0, measured, tolerance, judge_equal(0, measured, 0, tolerance), evidence
    )


def _recursions(table: pd.DataFrame, within: Tolerances) -> Iterator[Claim]:
    for name, rows in table.groupby("optimizer", sort=False):
        errors = (rows["sampled"] - rows["recursion"]).abs() / rows["standard_error"]
        precision = (rows["standard_error"] / rows["recursion"]).max()
        yield _small(
            f"recursion_{name}",
            f"The {name.replace('sgd', 'SGD')} recursion equals the mean of sampled runs",
            errors.max(),
            within.standard_errors,
            f"largest miss over {len(rows)} steps, in standard errors of at most {precision:.2%}",
        )


def _shape(table: pd.DataFrame, within: Tolerances) -> Claim:
    """A pair that is still far off fails only if its distance has stopped falling."""
    verdicts: list[Verdict] = []
    distances, notes = [], []
    for (a, b), runs in by_pair(table, phase="easy", strategy="optimal"):
        distance = runs["closed_form_distance"]
        fall = measure(runs["steps"], distance)
        stalled = fall.last < within.exponent and fall.exponent + fall.error < within.exponent
        near = distance.iloc[-1] <= within.relative
        verdicts.append("holds" if near else "fails" if stalled else "inconclusive")
        distances.append(distance.iloc[-1])
        state = "" if near else ", and stays there" if stalled else ", not yet converged"
        notes.append(f"({a:g}, {b:g}): {distance.iloc[0]:.1%} to {distance.iloc[-1]:.1%}{state}")
    verdict = across_pairs(verdicts)
    return Claim(
        "shape_easy",
        "The easy optimum approaches (2bχ0/T)(1−t/T)^(2b−1), with the paper's χ0",
        0.0,
        distances[verdicts.index(verdict) if verdict in verdicts else 0],
        within.relative,
        verdict,
        f"The area between the two, over the closed form's, from T = {table['steps'].min():.3g} "
        f"to {table['steps'].max():.3g}, at {'; '.join(notes)}.",
    )


def _speedup(table: pd.DataFrame, section: Fig8, within: Tolerances) -> Claim:
    finals = table[table["kind"] == "final"]
    runs = finals[finals["samples"] == section.samples].set_index("strategy")
    even, ramp, joint = (runs.loc[name] for name in ("optimal", "ramp", "joint"))
    ratio, tolerance = even["steps"] / ramp["steps"], within.relative * _PAPER_SPEEDUP
    verdict = judge_equal(_PAPER_SPEEDUP, ratio, 0, tolerance)
    costs = [run["excess_loss"] / even["excess_loss"] - 1 for run in (ramp, joint)]
    evidence = (
        f"{ramp['steps']:,} steps against {even['steps']:,}, but at a loss {costs[0]:.1%} higher "
        f"({costs[1]:.1%} with rates and batches optimised)"
    )
    if any(getattr(section, key) != value for key, value in _PAPER_RAMP.items()):
        verdict, evidence = "inconclusive", f"not the paper's parameters: {evidence}"
    text = "The ramp needs 33 times fewer steps at 10^5 samples"
    return Claim("ramp_speedup", text, _PAPER_SPEEDUP, ratio, tolerance, verdict, evidence)


def _degeneracy(table: pd.DataFrame, within: Tolerances) -> Claim:
    matched, even = (table[c].max() / table[c].min() - 1 for c in ("excess_loss", "even_loss"))
    return _small(
        "ramp_degenerate",
        "At equal χ0, rate schedules with their matched batches reach the same loss",
        matched,
        within.relative,
        f"spread of {len(table)} schedules: {matched:.2%}, against {even:.0%} at an even batch",
    )
