"""Verdicts on exponents measure the limit, and not the choice of (a, b)."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import yaml
from manual import ROOT

from optsched import Schedule, asymptotics
from optsched.claims import laws
from optsched.claims.limits import across_pairs, judge_law, least_limit, measure
from optsched.config.load import load_config
from optsched.config.theory import Fig6, Limits
from optsched.scaling import extrapolate_exponent, fit_exponent
from optsched.studies import fig6, scaling_form
from optsched.studies.shared import best_schedule, final_row, model_of

STEPS = np.geomspace(1e6, 1e9, 7)
SETTING = {"features": math.inf, "noise": 0.5, "batch": 5, "lr_max": 1, "fit_from": 1e6}
HORIZONS = {"first": 1e6, "last": 1e9, "count": 7}


def pairs(*values):
    return [{"a": a, "b": b} for a, b in values]


def test_the_error_covers_the_limit_of_seeded_curves_with_two_corrections():
    random, covered, sharp = np.random.default_rng(0), 0, 0
    for _ in range(200):
        limit, power, size = random.uniform(0.1, 1), random.uniform(0.1, 0.5), random.normal()
        small = (STEPS / 100) ** -power
        loss = STEPS**-limit * (1 + abs(size) * small + random.normal() * small**2) ** np.sign(size)
        found = measure(STEPS, loss * (1 + 1e-5 * random.normal(size=7)))
        covered += abs(found.exponent - limit) <= found.error
        sharp += found.error < 0.01
    assert covered >= 195 and sharp >= 120


def test_extrapolation_finds_what_a_fit_misses():
    loss = STEPS**-0.2 * np.exp(10 * STEPS**-0.25)
    assert abs(fit_exponent(STEPS, loss).exponent - 0.2) > 0.03
    assert extrapolate_exponent(STEPS, loss).exponent == pytest.approx(0.2, abs=1e-3)


def test_a_distance_levels_off_only_if_it_has_a_floor():
    assert 0.15 < least_limit(0.2 + STEPS**-0.2) < 0.2
    for falling in (STEPS**-0.05, 1 / np.log(STEPS), 1 - 0.01 * np.log(STEPS)):
        assert least_limit(falling) < 0


def test_the_distance_from_the_hard_anneal_is_of_its_shape_alone():
    left = np.minimum((10**5 - 0.5 - np.arange(10**5)) / 7000, 1)
    assert fig6._anneal_distance(Schedule(0.5 * left**3), 2, 0.5) < 1e-3
    assert fig6._anneal_distance(Schedule(0.5 * left), 2, 0.5) > 0.2


@pytest.mark.parametrize(("wrong", "verdicts"), [(False, "holds holds"), (True, "holds fails")])
def test_the_anytime_law_fails_without_its_crossover(wrong, verdicts, monkeypatch):
    def exponents(a, b):
        right = asymptotics.exponents(a, b)
        return replace(right, anytime_power_law=right.constant) if wrong else right

    for module in (laws, scaling_form):
        monkeypatch.setattr(module, "exponents", exponents)
    section = load_config(yaml.safe_load((ROOT / "config.yaml").read_text())).theory.scaling_form
    found = laws._anytime(scaling_form._anytime(section).assign(kind="anytime"), section, 0.01)
    assert [judge_law(law, 0.01).verdict for law in found] == verdicts.split()


def test_too_few_points_or_a_drift_that_does_not_slow_settle_nothing():
    assert extrapolate_exponent(STEPS[:4], STEPS[:4] ** -0.5).error == math.inf
    assert extrapolate_exponent(STEPS, np.exp(-0.001 * np.log(STEPS) ** 2)).error > 0.05


@pytest.mark.parametrize(
    ("verdicts", "overall"),
    [
        ("holds holds inconclusive", "holds"),
        ("holds inconclusive inconclusive", "inconclusive"),
        ("holds holds fails", "fails"),
    ],
)
def test_pairs_combine(verdicts, overall):
    assert across_pairs(verdicts.split()) == overall


@pytest.fixture(scope="module")
def constant_hard():
    """A function that judges the claim, on real solves. (1.5, 2) and (1.2, 2) converge slowly."""
    chosen = pairs((1.5, 2), (1.2, 2), (3.5, 5), (2, 3))
    section = Limits(
        **SETTING, horizons=HORIZONS, easy={"a": 2, "b": 1.5}, hard=chosen[0], claim_pairs=chosen
    )
    table = pd.DataFrame(
        final_row(
            best_schedule("constant", model_of(pair, section), steps, 1),
            **{"phase": "hard", "strategy": "constant", **dict(pair)},
        )
        for pair in section.claim_pairs
        for steps in section.horizons.whole()
    )

    def judged():
        (law,) = (law for law in laws.strategies(table, section, 0.01) if law.findings)
        return judge_law(law, 0.01)

    return judged


def test_a_slow_pair_is_named_and_decides_nothing(constant_hard):
    claim = constant_hard()
    agreeing, slow = claim.evidence.split("Not yet converged at")
    assert (claim.id, claim.verdict) == ("constant_hard", "holds")
    assert "(1.5, 2): rate" in slow and "(1.2, 2)" in slow and "(3.5, 5)" in agreeing


@pytest.mark.parametrize(
    "formula",
    [
        lambda a, b: (a - 1) / (a + b),
        lambda a, b: (a - 1) / b,
        lambda a, b: 1 / 3,  # Right at the paper's own pair.
        lambda a, b: (a - 1) / (a + b - 1) + 0.015,
    ],
)
def test_a_wrong_formula_fails(constant_hard, monkeypatch, formula):
    monkeypatch.setattr(
        laws, "exponents", lambda a, b: replace(asymptotics.exponents(a, b), constant=formula(a, b))
    )
    assert constant_hard().verdict == "fails"


def test_an_exponent_that_rests_at_a_false_value_does_not_fail(monkeypatch):
    # At (1.2, 2) the local exponent stays 0.04 too high for decades, as L is still far above σ².
    section = Fig6(
        **SETTING,
        a=1.2,
        b=2,
        level=0.15,
        horizons={"first": 100, "last": 300, "count": 3},
        long_horizons=HORIZONS | {"count": 10},  # As in config.yaml.
        claim_pairs=pairs((1.5, 2), (2.5, 3), (1.8, 2.4)),
    )
    table = fig6.run(section)
    law = laws.annealing(table, section, 0.01)
    resting = law.findings[0]
    assert resting.limit.last - resting.predicted > 0.03 and resting.verdict == "inconclusive"
    assert judge_law(law, 0.01).verdict == "holds"

    def wrong(a, b):
        return replace(asymptotics.exponents(a, b), annealing_fraction=(b - a) / (2 * b))

    monkeypatch.setattr(laws, "exponents", wrong)
    assert judge_law(laws.annealing(table, section, 0.01), 0.01).verdict == "fails"
