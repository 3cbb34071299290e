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
        return np.geomspace(self.first, self.last, self.count).tolist()

    def whole(self) -> list[int]:
        return sorted({max(round(value), 1) for value in self.values()})


class Horizons(Span):
    first: Count
    last: Count


class MomentumHorizons(Span):
    first: Annotated[Count, Field(ge=2)]
    last: Annotated[Count, Field(le=10**8)]


class Pair(Section):
    a: Exponent
    b: Exponent


class Setting(Section):
    """What every study's model has."""

    features: Features
    noise: Noise
    batch: Count


class Case(Setting, Pair):
    pass


class Phases(Section):
    easy: Pair
    hard: Pair

    @model_validator(mode="after")
    def _in_their_phases(self) -> Self:
        if not (self.easy.a > self.easy.b and self.hard.a < self.hard.b):
            raise ValueError("easy needs a > b, and hard needs a < b")
        return self

    def pairs(self) -> dict[str, Pair]:
        return {"easy": self.easy, "hard": self.hard}


def _check_window(fit_from: float, values: list[int]) -> None:
    if sum(value >= fit_from for value in values) < 3:
        raise ValueError("fit_from must leave at least three points to fit")


class Fig1c(Case):
    smaller_features: Counts
    horizons: Horizons
    rates: Span


class Fig2(Setting, Phases):
    lr_max: Positive
    horizons: Horizons


class Fig3(Phases):
    easy: Case
    hard: Case
    lr_max: Positive
    free_lr_max: Positive
    horizons: MomentumHorizons
    scan_a: Exponents


class Fig5(Setting, Phases):
    lr_max: Positive
    steps: Count


class Fig6(Case):
    lr_max: Positive
    level: Positive
    horizons: Horizons
    long_horizons: Horizons
    fit_from: Positive

    @model_validator(mode="after")
    def _fits(self) -> Self:
        _check_window(self.fit_from, self.long_horizons.whole())
        if self.level >= self.lr_max:
            raise ValueError("level must be below lr_max")
        return self


class Fig7(Phases):
    noise: Noise
    batch: Count
    features: Counts
    horizons: Horizons
    compute: Span
    fit_from: Positive

    @model_validator(mode="after")
    def _fits(self) -> Self:
        _check_window(self.fit_from, self.compute.whole())
        if self.compute.first < self.batch:
            raise ValueError("compute.first must be at least batch")
        return self


class Fig8(Case):
    lr_max: Positive
    budgets: Horizons
    samples: Count

    @model_validator(mode="after")
    def _affordable(self) -> Self:
        if min(self.budgets.first, self.samples) < self.batch:
            raise ValueError("budgets.first and samples must be at least batch")
        return self


class Limits(Setting, Phases):
    lr_max: Positive
    horizons: Horizons
    fit_from: Positive

    @model_validator(mode="after")
    def _fits(self) -> Self:
        _check_window(self.fit_from, self.horizons.whole())
        return self


class ScalingForm(Setting, Phases):
    horizons: Horizons
    xi: Annotated[list[Annotated[float, Field(ge=0, lt=1)]], Field(min_length=2), _Rising]
    delta: Annotated[list[Annotated[float, Field(ge=0, le=50)]], Field(min_length=2), _Rising]


class PhaseMap(Setting):
    a: Exponents
    b: Exponents
    horizons: Horizons
    steps: Count


class Sampled(Case):
    features: Annotated[int, Field(ge=1, le=1000), _Number]
    steps: Steps
    peak: Positive
    beta: Annotated[float, Field(gt=0, le=1), _Number]
    runs: Annotated[int, Field(ge=2), _Number]
    seed: Annotated[int, Field(ge=0), _Number]


class Degenerate(Case):
    samples: Count
    steps: Steps


class MomentumLimit(Setting):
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


class Tolerances(Section):
    standard_errors: Positive
    exponent: Positive
    relative: Positive


class Theory(Section):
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
