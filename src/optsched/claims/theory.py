"""The paper's claims about the random-feature model."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from optsched.asymptotics import exponents
from optsched.claims.verdict import Claim, Verdict, judge_equal, judge_positive
from optsched.config.theory import Fig6, Fig7, Fig8, Limits, ScalingForm, Theory, Tolerances
from optsched.scaling import ExponentFit, fit_exponent, local_exponents

# The paper's Figure 8 states this number for its own parameters.
_PAPER_SPEEDUP = 33.0
_PAPER_RAMP = {"a": 3.5, "b": 2, "noise": 0.5, "batch": 5, "lr_max": 1, "samples": 10**5}


def judge(studies: Mapping[str, pd.DataFrame], settings: Theory) -> list[Claim]:
    within = settings.tolerances
    return [
        *_recursions(studies["sampled"], within),
        *_strategies(studies["exponents"], settings.exponents, within),
        _shape(studies["exponents"], within),
        _annealing(studies["fig6"], settings.fig6, within),
        _scaling_form(studies["scaling_form"], settings.scaling_form, within),
        *_ramp_exponents(studies["exponents"], settings.exponents, within),
        _speedup(studies["fig8"], settings.fig8, within),
        _degeneracy(studies["degenerate"], within),
        *_compute(studies["fig7"], settings.fig7, within),
        *_momentum(studies["fig3"], within),
    ]


def _law(name: str, text: str, predicted: float, fit: ExponentFit, within: Tolerances) -> Claim:
    verdict = judge_equal(predicted, fit.exponent, fit.uncertainty, within.exponent)
    evidence = f"{fit}, from {fit.points} points over {fit.window[0]:.4g} to {fit.window[1]:.4g}"
    return Claim(name, text, predicted, fit.exponent, within.exponent, verdict, evidence)


def _worst(*verdicts: Verdict) -> Verdict:
    return min(verdicts, key=["fails", "inconclusive", "holds"].index)


def _and_also(
    claim: Claim, what: str, predicted: float, fit: ExponentFit, within: Tolerances
) -> Claim:
    """A claim about two exponents holds only if both do."""
    second = judge_equal(predicted, fit.exponent, fit.uncertainty, within.exponent)
    evidence = f"{claim.evidence}; {what}: {fit} against {predicted:.3f}"
    return replace(claim, verdict=_worst(claim.verdict, second), evidence=evidence)


def _small(name: str, text: str, measured: float, tolerance: float, evidence: str) -> Claim:
    return Claim(
        name, text, 0.0, measured, tolerance, judge_equal(0, measured, 0, tolerance), evidence
    )


def _runs(table: pd.DataFrame, phase: str, strategy: str) -> pd.DataFrame:
    return table[table[["kind", "phase", "strategy"]].eq(["final", phase, strategy]).all(axis=1)]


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


def _strategies(table: pd.DataFrame, section: Limits, within: Tolerances) -> Iterator[Claim]:
    texts = {
        "constant": "The best constant rate and its loss fall as T^−(a−1)/(a+b−1)",
        "power_law": "The best T^−ξ t^−δ has the constant rate's exponent",
        "optimal": "The optimal loss falls as T^−(a−1)/max(a, b)",
    }
    window = section.fit_from, math.inf
    for strategy, text in texts.items():
        for phase, pair in section.pairs().items():
            runs = _runs(table, phase, strategy)
            predicted = getattr(exponents(pair.a, pair.b), strategy)
            fit = fit_exponent(runs["steps"], runs["excess_loss"], window)
            claim = _law(f"{strategy.replace('_', '')}_{phase}", text, predicted, fit, within)
            if strategy == "constant":
                rate = fit_exponent(runs["steps"], runs["peak"], window)
                claim = _and_also(claim, "the rate", predicted, rate, within)
            yield claim


def _shape(table: pd.DataFrame, within: Tolerances) -> Claim:
    runs = _runs(table, "easy", "optimal")
    shown = runs.iloc[[0, len(runs) // 2, -1]]
    trend = [f"{row.closed_form_distance:.1%} at T = {row.steps:.3g}" for row in shown.itertuples()]
    return _small(
        "shape_easy",
        "The easy optimum approaches (2bχ0/T)(1−t/T)^(2b−1), with the paper's χ0",
        runs["closed_form_distance"].iloc[-1],
        within.relative,
        f"area between the two, over the closed form's: {', '.join(trend)}",
    )


def _annealing(table: pd.DataFrame, section: Fig6, within: Tolerances) -> Claim:
    text = "In the hard phase 1 − t_s/T falls as T^−(b−a)/(2b−1)"
    predicted = exponents(section.a, section.b).annealing_fraction
    rows = table[(table["series"] == "limit") & (table["steps"] >= section.fit_from)]
    if rows["fraction"].isna().any():
        evidence = "the rate does not always fall to the level that defines t_s"
        nothing = math.nan, within.exponent
        return Claim("anneal_fraction", text, predicted, *nothing, "inconclusive", evidence)
    fit = fit_exponent(rows["steps"], rows["fraction"])
    claim = _law("anneal_fraction", text, predicted, fit, within)
    local = local_exponents(rows["steps"], rows["fraction"])[1]
    ratio = (rows["fraction"] / rows["closed_form"]).to_numpy()
    evidence = (
        f"{claim.evidence}; over that range the local exponent goes from {local[0]:.3f} to "
        f"{local[-1]:.3f}, and the fraction from {ratio[0]:.0%} to {ratio[-1]:.0%} "
        "of the closed form's"
    )
    return replace(claim, evidence=evidence)


def _scaling_form(table: pd.DataFrame, section: ScalingForm, within: Tolerances) -> Claim:
    verdicts: list[Verdict] = []
    misses, notes = [], []
    for phase, pair in section.pairs().items():
        rows = table[(table["phase"] == phase) & table["best_xi"]]
        rows = rows.assign(miss=exponents(pair.a, pair.b).optimal - rows["exponent"])
        steep, gentle = rows[rows["delta"] > pair.b - 1], rows.iloc[0]
        verdicts += [
            judge_equal(0, r.miss, r.uncertainty, within.exponent) for r in steep.itertuples()
        ]
        verdicts.append(judge_positive(gentle["miss"], gentle["uncertainty"], within.exponent))
        if steep.empty or gentle["delta"] >= pair.b - 1:
            verdicts[-1] = "inconclusive"
        misses.append(steep["miss"].abs().max())
        notes.append(
            f"{phase}: off by at most {misses[-1]:.3f} for the {len(steep)} δ above b−1, "
            f"and short by {gentle['miss']:.3f} at δ = {gentle['delta']:g}"
        )
    text = "T^−ξ (1−t/T)^δ with ξ = max(0, 1−b/a) is optimal for δ > b−1, and not for small δ"
    worst = float(np.max(misses))
    return Claim(
        "scaling_form", text, 0.0, worst, within.exponent, _worst(*verdicts), "; ".join(notes)
    )


def _ramp_exponents(table: pd.DataFrame, section: Limits, within: Tolerances) -> Iterator[Claim]:
    runs = _runs(table, "easy", "joint")
    runs, theory = (
        runs[runs["steps"] >= section.fit_from],
        exponents(section.easy.a, section.easy.b),
    )
    for unit, formula, predicted in [
        ("samples", "(a−1)/a", theory.optimal),
        ("steps", "(a−1)/b", theory.ramp_steps),
    ]:
        text = f"Under a batch ramp the easy loss has exponent {formula} in {unit}"
        fit = fit_exponent(runs[unit], runs["excess_loss"])
        yield _law(f"ramp_{unit}", text, predicted, fit, within)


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


def _compute(table: pd.DataFrame, section: Fig7, within: Tolerances) -> Iterator[Claim]:
    text = "The frontier falls as C^−(a−1)/(max(a, b)+1), with N growing as C^1/(max(a, b)+1)"
    window = section.fit_from, math.inf
    for phase, pair in section.pairs().items():
        rows = table[(table["kind"] == "frontier") & (table["phase"] == phase)]
        theory = exponents(pair.a, pair.b)
        loss = fit_exponent(rows["compute"], rows["loss"], window)
        size = fit_exponent(rows["compute"], 1 / rows["features"], window)
        claim = _law(f"compute_{phase}", text, theory.compute, loss, within)
        yield _and_also(claim, "N", theory.compute_features, size, within)


def _momentum(table: pd.DataFrame, within: Tolerances) -> Iterator[Claim]:
    improves = "Momentum improves the hard exponent over SGD at the same N and T"
    for name, text, phase, strategy in [
        ("easy", "Momentum does not change the easy exponent", "easy", "momentum"),
        ("hard_capped", f"{improves}, with η ≤ 1", "hard", "momentum"),
        ("hard_free", f"{improves}, with η free", "hard", "momentum_free"),
    ]:
        sgd, momentum = (_runs(table, phase, each) for each in ("optimal", strategy))
        ratio = momentum["excess_loss"].to_numpy() / sgd["excess_loss"].to_numpy()
        lead = fit_exponent(sgd["steps"], ratio)
        claim = _law(f"momentum_{name}", text, 0.0, lead, within)
        plain = fit_exponent(sgd["steps"], sgd["excess_loss"]).exponent
        evidence = (
            f"lead over SGD's {plain:.3f}: {claim.evidence}; the last loss is "
            f"{1 - ratio[-1]:.1%} lower. For long horizons, build momentum_limit"
        )
        claim = replace(claim, evidence=evidence)
        if phase == "hard":
            verdict = judge_positive(lead.exponent, lead.uncertainty, within.exponent)
            claim = replace(claim, predicted=math.nan, verdict=verdict)
        yield claim
