"""The paper's claims about exponents, each with what every pair (a, b) says about it."""

import math
from collections.abc import Iterator, Mapping

import pandas as pd

from optsched.asymptotics import exponents
from optsched.claims.limits import Finding, Law, compare, measure
from optsched.config.theory import Fig6, Fig7, Limits, ScalingForm, Theory
from optsched.scaling import fit_exponent

PHASES = ("easy", "hard")


def laws(studies: Mapping[str, pd.DataFrame], settings: Theory) -> list[Law]:
    """Every law, measured in `studies` and judged under `settings`."""
    tolerance, limits = settings.tolerances.exponent, settings.exponents
    runs = long_runs(studies["exponents"], limits)
    return [
        *strategies(runs, limits, tolerance),
        annealing(studies["fig6"], settings.fig6, tolerance),
        _scaling_form(studies["scaling_form"], settings.scaling_form, tolerance),
        *_anytime(studies["scaling_form"], settings.scaling_form, tolerance),
        *_ramp(runs, limits, tolerance),
        *_compute(studies["fig7"], settings.fig7, tolerance),
        *_momentum(studies["fig3"], tolerance),
    ]


def long_runs(table: pd.DataFrame, section: Limits) -> pd.DataFrame:
    """The rows of the exponents study's `table` that its `section` extrapolates from."""
    if "a" not in table:  # Release 0.1.0 had one pair for each phase, and did not write it down.
        pairs = [section.pairs()[phase] for phase in table["phase"]]
        table = table.assign(a=[pair.a for pair in pairs], b=[pair.b for pair in pairs])
    return table[table["steps"] >= section.fit_from]


def by_pair(
    table: pd.DataFrame, **labels: str
) -> Iterator[tuple[tuple[float, float], pd.DataFrame]]:
    """Each (a, b) of `table`, with its rows that have these `labels`."""
    if {"a", "b", *labels} <= set(table.columns):
        for name, label in labels.items():
            table = table[table[name] == label]
        yield from table.groupby(["a", "b"], sort=False)


def strategies(table: pd.DataFrame, section: Limits, tolerance: float) -> Iterator[Law]:
    """The laws of the three strategies in the `table` of a `section`, within `tolerance`."""
    texts = {
        "constant": "The best constant rate and its loss fall as T^−(a−1)/(a+b−1)",
        "power_law": "The best T^−ξ t^−δ has the constant rate's exponent",
        "optimal": "The optimal loss falls as T^−(a−1)/max(a, b)",
    }
    for strategy, text in texts.items():
        columns = {"loss": "excess_loss"} | ({"rate": "peak"} if strategy == "constant" else {})
        for phase in PHASES:
            findings = []
            for pair, runs in by_pair(table, phase=phase, strategy=strategy):
                predicted = getattr(exponents(*pair), strategy)
                total = runs["excess_loss"] + section.noise**2
                for quantity, column in columns.items():
                    limit = measure(runs["steps"], runs[column], total)
                    findings.append(compare(quantity, pair, predicted, limit, tolerance))
            yield Law(f"{strategy.replace('_', '')}_{phase}", text, findings)


def annealing(table: pd.DataFrame, section: Fig6, tolerance: float) -> Law:
    """The annealing fraction's law in the `table` of a `section`, within `tolerance`."""
    if "a" not in table:  # As release 0.1.0 wrote it.
        table = table.assign(a=section.a, b=section.b, excess_loss=0.0)
    findings = []
    long = table[(table["series"] != "paper") & (table["steps"] >= section.fit_from)]
    for pair, runs in by_pair(long):
        limit = measure(runs["steps"], runs["fraction"], runs["excess_loss"] + section.noise**2)
        predicted = exponents(*pair).annealing_fraction
        findings.append(compare("fraction", pair, predicted, limit, tolerance))
    text = "In the hard phase 1 − t_s/T falls as T^−(b−a)/(2b−1)"
    return Law("anneal_fraction", text, findings)


def _scaling_form(table: pd.DataFrame, section: ScalingForm, tolerance: float) -> Law:
    """Each finding is of the loss over the optimal power law, so "above 0" means falling short."""
    findings = []
    for pair, rows in by_pair(table, kind="limit"):
        optimal = exponents(*pair).optimal
        for delta, runs in rows.groupby("delta", sort=False):
            steps, loss = runs["steps"], runs["excess_loss"]
            total = loss + section.noise**2
            if delta > pair[1] - 1:
                limit = measure(steps, loss, total)
                findings.append(compare(f"loss at δ = {delta:g}", pair, optimal, limit, tolerance))
            else:
                short = measure(steps, steps**-optimal / loss, total)
                quantity = f"shortfall at δ = {delta:g}"
                findings.append(compare(quantity, pair, math.nan, short, tolerance))
    text = "T^−ξ (1−t/T)^δ with ξ = max(0, 1−b/a) is optimal for δ > b−1, and not for small δ"
    return Law("scaling_form", text, findings)


def _anytime(table: pd.DataFrame, section: ScalingForm, tolerance: float) -> Iterator[Law]:
    """At the paper's δ the loss has that exponent, and at a δ on either side it falls short."""
    texts = {
        "anytime_power_law": "For a < 2b, the best t^−δ has δ and exponent (a−1)/(a+b−1)",
        "anytime_crossover": "For a > 2b, both stay at (2b−1)/(3b−1)",
    }
    findings: dict[str, list[Finding]] = {name: [] for name in texts}
    for pair, rows in by_pair(table, kind="anytime"):
        best = exponents(*pair).anytime_power_law
        listed = findings["anytime_crossover" if pair[0] > 2 * pair[1] else "anytime_power_law"]
        for shift, runs in rows.groupby("shift", sort=False):
            steps, loss = runs["steps"], runs["excess_loss"]
            limit = measure(steps, steps**-best / loss if shift else loss, loss + section.noise**2)
            quantity = f"shortfall at δ {shift:+g}" if shift else "loss"
            listed.append(compare(quantity, pair, math.nan if shift else best, limit, tolerance))
    return (Law(name, text, findings[name]) for name, text in texts.items())


def _ramp(table: pd.DataFrame, section: Limits, tolerance: float) -> Iterator[Law]:
    for name, phase, unit, field, text in [
        ("samples", "easy", "samples", "optimal", "(a−1)/a in samples"),
        ("steps", "easy", "steps", "ramp_steps", "(a−1)/b in steps"),
        ("hard", "hard", "samples", "optimal", "(a−1)/b, in samples and in steps alike"),
    ]:
        findings = []
        for pair, runs in by_pair(table, phase=phase, strategy="joint"):
            loss = runs["excess_loss"]
            limit = measure(runs[unit], loss, loss + section.noise**2)
            predicted = getattr(exponents(*pair), field)
            findings.append(compare("loss", pair, predicted, limit, tolerance))
        text = f"Under a batch ramp the {phase} loss has exponent {text}"
        yield Law(f"ramp_{name}", text, findings)


def _compute(table: pd.DataFrame, section: Fig7, tolerance: float) -> Iterator[Law]:
    text = "The frontier falls as C^−(a−1)/(max(a, b)+1), with N growing as C^1/(max(a, b)+1)"
    for phase in PHASES:
        findings: list[Finding] = []
        for pair, runs in by_pair(table, kind="limit", phase=phase):
            theory, total = exponents(*pair), runs["loss"] + section.noise**2
            loss = measure(runs["compute"], runs["loss"], total)
            size = measure(runs["compute"], 1 / runs["features"], total)
            findings.append(compare("loss", pair, theory.compute, loss, tolerance))
            findings.append(compare("N", pair, theory.compute_features, size, tolerance))
        yield Law(f"compute_{phase}", text, findings)


def _momentum(table: pd.DataFrame, tolerance: float) -> Iterator[Law]:
    """The lead is the exponent of momentum's loss over SGD's, at the same N and T."""
    improves = "Momentum improves the hard exponent over SGD at the same N and T"
    for name, text, phase, strategy, predicted in [
        ("easy", "Momentum does not change the easy exponent", "easy", "momentum", 0.0),
        ("hard_capped", f"{improves}, with η ≤ 1", "hard", "momentum", math.nan),
        ("hard_free", f"{improves}, with η free", "hard", "momentum_free", math.nan),
    ]:
        findings = [
            compare("lead", pair, predicted, measure(*loss_ratio(runs, strategy)), tolerance)
            for pair, runs in by_pair(table, kind="limit", phase=phase)
        ]
        steps, ratio = loss_ratio(table.query("kind == 'final' and phase == @phase"), strategy)
        remark = (
            f"At the sizes of fig3, up to T = {steps.max():,.0f}, "
            f"the lead is {fit_exponent(steps, ratio)}."
        )
        if name == "hard_capped":
            remark += " The cap is that of the authors' notebook; the paper's text states none."
        yield Law(f"momentum_{name}", text, findings, remark)


def loss_ratio(runs: pd.DataFrame, strategy: str) -> tuple[pd.Series, pd.Series]:
    """The horizons of `runs`, and at each the loss of `strategy` over optimal SGD's."""
    losses = runs.pivot(index="steps", columns="strategy", values="excess_loss")
    return losses.index.to_series(), losses[strategy] / losses["optimal"]
