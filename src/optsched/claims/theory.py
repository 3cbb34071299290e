"""The paper's claims about the random-feature model."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from optsched.claims.laws import by_pair, laws, long_runs
from optsched.claims.limits import across_pairs, judge_law, least_limit, unmeasured
from optsched.claims.verdict import Claim, Verdict, judge_equal, judge_positive
from optsched.config.theory import Fig8, Theory, Tolerances

# The paper's Figure 8 states this number for its own parameters.
_PAPER_SPEEDUP = 33.0
_PAPER_RAMP = {"a": 3.5, "b": 2, "noise": 0.5, "batch": 5, "lr_max": 1, "samples": 10**5}
# Each phase's claim about its shape, and the area that a distance from it is a share of.
_SHAPES = {
    "easy": (
        "The easy optimum approaches (2bχ0/T)(1−t/T)^(2b−1), with the paper's χ0",
        "the closed form's",
    ),
    "hard": (
        "The hard optimum holds the cap, then decays as ((1−t/T)/(1−t_s/T))^(2b−1)",
        "that of the decay with the nearest t_s",
    ),
}
# The order of the table, by the first word of a claim's id.
_TOPICS = (
    *("recursion", "constant", "powerlaw", "anytime", "optimal", "shape"),
    *("anneal", "scaling", "ramp", "compute", "momentum"),
)


def judge(studies: Mapping[str, pd.DataFrame], settings: Theory) -> list[Claim]:
    """A row for each claim, from the tables in `studies` and the `settings` that made them."""
    within = settings.tolerances
    claims = [
        *_recursions(studies["sampled"], within),
        *(judge_law(law, within.exponent) for law in laws(studies, settings)),
        _shape("easy", _easy_distances(studies["exponents"], settings), within),
        _shape("hard", _hard_distances(studies["fig6"], settings), within),
        *_momentum_shapes(studies["fig3"], within),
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


def _easy_distances(table: pd.DataFrame, settings: Theory) -> pd.DataFrame:
    runs = long_runs(table, settings.exponents).query("phase == 'easy' and strategy == 'optimal'")
    return runs.rename(columns={"closed_form_distance": "shape_distance"})


def _hard_distances(table: pd.DataFrame, settings: Theory) -> pd.DataFrame:
    return table[(table["series"] != "paper") & (table["steps"] >= settings.fig6.fit_from)]


def _shape(phase: str, table: pd.DataFrame, within: Tolerances) -> Claim:
    """A pair that is still far off fails only if its distance is levelling off far from 0."""
    text, area = _SHAPES[phase]
    if "shape_distance" not in table:
        return unmeasured(f"shape_{phase}", text, within.relative)
    verdicts: list[Verdict] = []
    distances, notes = [], []
    for (a, b), runs in by_pair(table):
        distance = runs["shape_distance"]
        stalled = least_limit(distance.tolist()) > within.relative
        near = distance.iloc[-1] <= within.relative
        verdicts.append("holds" if near else "fails" if stalled else "inconclusive")
        distances.append(distance.iloc[-1])
        state = "" if near else ", and levels off" if stalled else ", not yet converged"
        notes.append(f"({a:g}, {b:g}): {distance.iloc[0]:.1%} to {distance.iloc[-1]:.1%}{state}")
    verdict, remark = across_pairs(verdicts), ""
    if "calm_distance" in table:
        least, most = table["calm_distance"].agg(["min", "max"])
        remark = f" At the same σ²/m with a far larger batch, it ends at {least:.1%} to {most:.1%}."
    return Claim(
        f"shape_{phase}",
        text,
        0.0,
        distances[verdicts.index(verdict) if verdict in verdicts else 0],
        within.relative,
        verdict,
        f"The area between the two, over {area}, from T = {table['steps'].min():.3g} "
        f"to {table['steps'].max():.3g}, at {'; '.join(notes)}.{remark}",
    )


def _momentum_shapes(table: pd.DataFrame, within: Tolerances) -> Iterator[Claim]:
    """What the paper says of the easy optimum with momentum, at the sizes of its figure."""
    texts = {
        "momentum_beta": "In the easy phase the best β varies with T, and only weakly with t",
        "momentum_rate": "In the easy phase momentum's rate anneals as SGD's does",
    }
    runs = table.query("kind == 'trajectory' and phase == 'easy'")
    if runs.empty:
        yield from (unmeasured(name, text, within.relative) for name, text in texts.items())
        return
    shares, longest = np.linspace(0, 1, 201), runs["steps"].max()

    def evenly(strategy: str, steps: float, column: str) -> np.ndarray:
        run = runs[(runs["strategy"] == strategy) & (runs["steps"] == steps)]
        return np.interp(1 + shares * (steps - 1), run["step"], run[column])

    betas = np.log([evenly("momentum", steps, "beta") for steps in np.unique(runs["steps"])])
    across = float(np.ptp(betas.mean(axis=1)))
    along = float(np.median(np.ptp(np.quantile(betas, [0.1, 0.9], axis=1), axis=0)))
    ours, plain = (evenly(name, longest, "excess_loss")[-1] for name in ("momentum", "optimal"))
    evidence = (
        f"β spans a factor of {math.exp(along):.2g} within a run (from its 10th to its 90th "
        f"percentile, the median over horizons), and its geometric mean one of "
        f"{math.exp(across):.2g} between horizons. The measure is the log of their ratio. Momentum "
        f"gains only {1 - ours / plain:.1%} here, so the loss hardly pins β down."
    )
    verdict = judge_positive(across - along, 0, within.relative)
    name = "momentum_beta"
    yield Claim(name, texts[name], math.nan, across - along, within.relative, verdict, evidence)

    rate, sgd = (evenly(name, longest, "lr") for name in ("momentum", "optimal"))
    late, whole = (
        np.abs(rate - sgd)[part].sum() / sgd[part].sum() for part in (shares >= 0.5, ...)
    )
    evidence = (
        f"The area between the two over SGD's, in the second half of a run of {longest:,.0f} "
        f"steps. Over the whole run it is {whole:.0%}."
    )
    yield _small("momentum_rate", texts["momentum_rate"], late, within.relative, evidence)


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
