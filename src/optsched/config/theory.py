"""The `theory` section of config.yaml: one entry for each study."""

import math
from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from optsched.config.section import Section
from optsched.schedules.schedule import MAX_BATCH, MAX_ROWS, MAX_STEPS


def _read_number(value: object) -> object:
    """YAML reads 1e9 as text, and pydantic would take true for 1."""
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return float(value) if isinstance(value, str) else value


def _rising(values: list[float]) -> list[float]:
    if values != sorted(set(values)):
        raise ValueError("must rise")
    return values


def _features(value: float) -> float:
    if value != math.inf and not (1 <= value <= 1e9 and value == int(value)):
        raise ValueError("must be a whole number from 1 to 1e9, or inf")
    return value


_Number = BeforeValidator(_read_number)
_Rising = AfterValidator(_rising)
Exponent = Annotated[float, Field(gt=1, le=50), _Number]
Positive = Annotated[float, Field(gt=0), _Number]
Noise = Annotated[float, Field(gt=0, le=1e6), _Number]
Count = Annotated[int, Field(ge=1, le=MAX_STEPS), _Number]
Steps = Annotated[int, Field(ge=1, le=MAX_ROWS), _Number]
Features = Annotated[float, Field(allow_inf_nan=True), _Number, AfterValidator(_features)]
Counts = Annotated[list[Count], Field(min_length=1), _Rising]
Exponents = Annotated[list[Exponent], Field(min_length=2), _Rising]


class Span(Section):
    """`count` values from `first` to `last`, evenly spaced in their logarithm."""

    first: Positive
    last: Annotated[Positive, Field(le=MAX_BATCH)]
    count: Annotated[int, Field(ge=3, le=1000), _Number]

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.first >= self.last:
            raise ValueError("first must be below last")
        return self

    def values(self) -> list[float]:
        """The values."""
        return np.geomspace(self.first, self.last, self.count).tolist()

    def whole(self) -> list[int]:
        """The values, rounded, and without repeats."""
        return sorted({max(round(value), 1) for value in self.values()})


class Horizons(Span):
    """A span of numbers of steps."""

    first: Count
    last: Count


class MomentumHorizons(Span):
    """A span of numbers of steps that momentum can be solved for."""

    first: Annotated[Count, Field(ge=2)]
    last: Annotated[Count, Field(le=10**8)]


class Pair(Section):
    """The exponents of a power law."""

    a: Exponent
    b: Exponent

    @property
    def phase(self) -> str:
        """The phase: easy if a > b, and otherwise hard."""
        return "easy" if self.a > self.b else "hard"


def _pairs(*values: tuple[float, float]) -> list[Pair]:
    return [Pair(a=a, b=b) for a, b in values]


def _off_the_boundary(pairs: list[Pair]) -> list[Pair]:
    if any(pair.a == pair.b for pair in pairs):
        raise ValueError("a pair with a = b is in neither phase")
    return list(dict.fromkeys(pairs))


# The pairs that a claim about an exponent is judged on.
ClaimPairs = Annotated[list[Pair], AfterValidator(_off_the_boundary)]
_EASY_PAIRS = _pairs((3.5, 2), (2, 1.5), (2.5, 2), (4, 3))
_HARD_PAIRS = _pairs((3.5, 5), (1.5, 2), (2, 3), (2, 4), (2.5, 3))


class Setting(Section):
    """What every study's model has."""

    features: Features
    noise: Noise
    batch: Count


class Case(Setting, Pair):
    """A whole model."""


class Phases(Section):
    """A pair in each phase."""

    easy: Pair
    hard: Pair

    @model_validator(mode="after")
    def _in_their_phases(self) -> Self:
        if not (self.easy.a > self.easy.b and self.hard.a < self.hard.b):
            raise ValueError("easy needs a > b, and hard needs a < b")
        return self

    def pairs(self) -> dict[str, Pair]:
        """The two pairs that the figure shows, by phase."""
        return {"easy": self.easy, "hard": self.hard}

    def own_and(self, others: list[Pair]) -> list[Pair]:
        """The figure's pairs, then those of `others` that differ from them."""
        return list(
            dict.fromkeys([*_pairs(*((p.a, p.b) for p in (self.easy, self.hard))), *others])
        )


def _check_window(fit_from: float, values: list[int]) -> None:
    if sum(value >= fit_from for value in values) < 3:
        raise ValueError("fit_from must leave at least three points to fit")


class Fig1c(Case):
    """Final loss against a constant rate."""

    smaller_features: Counts
    horizons: Horizons
    rates: Span


class Fig2(Setting, Phases):
    """Optimal schedules in both phases."""

    lr_max: Positive
    horizons: Horizons


class Fig3(Phases):
    """Optimal momentum. Its claims are judged at N = ∞."""

    easy: Case
    hard: Case
    lr_max: Positive
    free_lr_max: Positive
    horizons: MomentumHorizons
    scan_a: Exponents
    claim_pairs: ClaimPairs = _pairs((2.3, 1.5), (3.5, 2), (2.5, 2), (1.3, 2.8), (2, 3), (3.5, 5))
    claim_horizons: MomentumHorizons = MomentumHorizons(first=100, last=10**6, count=5)


class Fig5(Setting, Phases):
    """Bias and variance over time."""

    lr_max: Positive
    steps: Count


class Fig6(Case):
    """The annealing fraction."""

    lr_max: Positive
    level: Positive
    horizons: Horizons
    long_horizons: Horizons
    fit_from: Positive
    claim_pairs: ClaimPairs = _HARD_PAIRS + _pairs((1.8, 2.4))

    @model_validator(mode="after")
    def _fits(self) -> Self:
        _check_window(self.fit_from, self.long_horizons.whole())
        if any(pair.phase == "easy" for pair in self.claim_pairs):
            raise ValueError("every one of claim_pairs needs a < b")
        if self.level >= self.lr_max:
            raise ValueError("level must be below lr_max")
        return self


class Fig7(Phases):
    """The compute frontier."""

    noise: Noise
    batch: Count
    features: Counts
    horizons: Horizons
    compute: Span
    fit_from: Positive
    claim_pairs: ClaimPairs = _pairs((2, 1.5), (2.5, 2), (3, 1.5), (1.5, 2), (2, 3), (1.8, 2.4))
    claim_horizons: Horizons = Horizons(first=2 * 10**6, last=5 * 10**8, count=6)

    @model_validator(mode="after")
    def _fits(self) -> Self:
        _check_window(self.fit_from, self.compute.whole())
        if self.claim_horizons.last > MAX_STEPS / 2:
            raise ValueError("claim_horizons.last must be at most 5e8, to leave room around it")
        if self.compute.first < self.batch:
            raise ValueError("compute.first must be at least batch")
        return self


class Fig8(Case):
    """The batch ramp."""

    lr_max: Positive
    budgets: Horizons
    samples: Count

    @model_validator(mode="after")
    def _affordable(self) -> Self:
        if min(self.budgets.first, self.samples) < self.batch:
            raise ValueError("budgets.first and samples must be at least batch")
        return self


class Limits(Setting, Phases):
    """The exponents of the four strategies at long horizons."""

    claim_pairs: ClaimPairs = _EASY_PAIRS + _HARD_PAIRS
    lr_max: Positive
    horizons: Horizons
    fit_from: Positive

    @model_validator(mode="after")
    def _fits(self) -> Self:
        _check_window(self.fit_from, self.horizons.whole())
        return self


class ScalingForm(Setting, Phases):
    """The exponent of T^−ξ (1 − t/T)^δ."""

    claim_pairs: ClaimPairs = _EASY_PAIRS + _HARD_PAIRS
    anytime_pairs: list[Pair] = _pairs((3.5, 2), (2, 1.5), (3.5, 5), (4, 1.5), (6, 2), (8, 2))
    horizons: Horizons
    xi: Annotated[list[Annotated[float, Field(ge=0, lt=1)]], Field(min_length=2), _Rising]
    delta: Annotated[list[Annotated[float, Field(ge=0, le=50)]], Field(min_length=2), _Rising]


class PhaseMap(Setting):
    """The grid over (a, b)."""

    a: Exponents
    b: Exponents
    horizons: Horizons
    steps: Count


class Sampled(Case):
    """The recursions against sampled runs."""

    features: Annotated[int, Field(ge=1, le=1000), _Number]
    steps: Steps
    peak: Positive
    beta: Annotated[float, Field(gt=0, le=1), _Number]
    runs: Annotated[int, Field(ge=2), _Number]
    seed: Annotated[int, Field(ge=0), _Number]


class Degenerate(Case):
    """Rate schedules with their matched batches."""

    samples: Count
    steps: Steps


class MomentumLimit(Setting):
    """Optimal momentum at long horizons."""

    pairs: Annotated[list[Pair], Field(min_length=3)]
    lr_max: Positive
    free_lr_max: Positive
    horizons: MomentumHorizons

    @model_validator(mode="after")
    def _hard(self) -> Self:
        if any(pair.a >= pair.b for pair in self.pairs):
            raise ValueError("every one of pairs needs a < b")
        if len(self.horizons.whole()) < 4:
            raise ValueError("horizons needs at least four values, to test an extrapolation")
        return self


class Averaging(Setting, Phases):
    """Averaging against decay."""

    lr_max: Positive
    horizons: Horizons
    fit_from: Positive
    steps: Steps
    anytime_horizons: Horizons
    claim_pairs: ClaimPairs

    @model_validator(mode="after")
    def _fits(self) -> Self:
        _check_window(self.fit_from, self.horizons.whole())
        if self.anytime_horizons.last > MAX_ROWS:
            raise ValueError("anytime_horizons.last must be at most 1e6")
        return self


class TwoRates(Setting):
    """Momentum with a second rate. `pairs` suggested the conjecture, and `test_pairs` judge it."""

    pairs: Annotated[list[Pair], Field(min_length=1)]
    test_pairs: Annotated[list[Pair], Field(min_length=1)]
    lr_max: Positive
    horizons: MomentumHorizons
    fit_from: Positive
    steps: Steps

    @model_validator(mode="after")
    def _apart(self) -> Self:
        _check_window(self.fit_from, self.horizons.whole())
        every = [*self.pairs, *self.test_pairs]
        if any(pair.a >= pair.b for pair in every) or len(set(every)) < len(every):
            raise ValueError("pairs and test_pairs must all differ, and each needs a < b")
        return self


class Tolerances(Section):
    """How far a measurement may be from a claim."""

    standard_errors: Positive
    exponent: Positive
    relative: Positive


class Theory(Section):
    """An entry for each study, and the tolerances of the claims."""

    fig1c: Fig1c
    fig2: Fig2
    fig3: Fig3
    fig5: Fig5
    fig6: Fig6
    fig7: Fig7
    fig8: Fig8
    exponents: Limits
    scaling_form: ScalingForm
    phase_map: PhaseMap
    sampled: Sampled
    degenerate: Degenerate
    momentum_limit: MomentumLimit
    tolerances: Tolerances
    averaging: Averaging = Averaging(
        easy=Pair(a=3.5, b=2),
        hard=Pair(a=3.5, b=5),
        features=math.inf,
        noise=0.5,
        batch=5,
        lr_max=1,
        horizons=Horizons(first=100, last=10**8, count=7),
        fit_from=1000,
        steps=10**4,
        anytime_horizons=Horizons(first=100, last=10**5, count=10),
        claim_pairs=_pairs((2, 1.5), (4, 3), (1.5, 2), (2, 3)),
    )
    two_rates: TwoRates = TwoRates(
        pairs=_pairs((1.3, 2.8), (1.5, 4), (2, 2.8), (3.5, 5)),
        test_pairs=_pairs((1.5, 3.5), (1.6, 6), (1.8, 4), (2, 5), (1.8, 2.4), (2.5, 3), (3, 4)),
        features=math.inf,
        noise=0.7,
        batch=4,
        lr_max=1,
        horizons=MomentumHorizons(first=1000, last=10**8, count=11),
        fit_from=10**4,
        steps=10**5,
    )
