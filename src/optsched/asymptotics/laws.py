"""The phases and every exponent that the paper predicts."""

from dataclasses import dataclass
from typing import Literal

from optsched.errors import check_number


def phase(a: float, b: float) -> Literal["easy", "hard", "boundary"]:
    """Easy for a > b, where the optimal rate falls with T; hard for a < b, where it is capped.

    At a = b the exponents of the two phases coincide. The rate neither grows nor falls with T,
    and the noise decides whether it meets the cap; annealing takes a fixed share of the run.

    Args:
        a: How fast the target's power falls.
        b: How fast the eigenvalues fall.
    """
    _check(a, b)
    return "easy" if a > b else "hard" if a < b else "boundary"


@dataclass(frozen=True)
class Exponents:
    """Each quantity falls as its variable to the minus this power, unless it is said to grow.

    Attributes:
        constant: The loss and the rate of the best constant schedule, in T.
        power_law: The loss of the best T^−ξ t^−δ, in T.
        anytime_power_law: The loss of the best t^−δ with no T in its prefactor, in T. Smaller when
            a > 2b.
        optimal: The optimal loss, in T, and also in samples under a batch ramp.
        peak_rate: The optimal schedule's peak, in T.
        annealing_fraction: 1 − t_s/T, in T.
        ramp_steps: The loss under the batch ramp, in steps.
        compute: L − σ₀² at the best N and T, in compute.
        compute_features: The best N grows with compute to this power.
    """

    constant: float
    power_law: float
    anytime_power_law: float
    optimal: float
    peak_rate: float
    annealing_fraction: float
    ramp_steps: float
    compute: float
    compute_features: float


def exponents(a: float, b: float) -> Exponents:
    """Every exponent that the paper predicts for a power law.

    Args:
        a: How fast the target's power falls.
        b: How fast the eigenvalues fall.

    Examples:
        >>> exponents(a=3.5, b=5).optimal
        0.5
    """
    _check(a, b)
    larger, constant = max(a, b), (a - 1) / (a + b - 1)
    return Exponents(
        constant=constant,
        power_law=constant,
        anytime_power_law=min(constant, (2 * b - 1) / (3 * b - 1)),
        optimal=(a - 1) / larger,
        peak_rate=1 - b / larger,
        annealing_fraction=(larger - a) / (2 * b - 1),
        ramp_steps=(a - 1) / b,
        compute=(a - 1) / (larger + 1),
        compute_features=1 / (larger + 1),
    )


def scaling_form_exponent(a: float, b: float, xi: float, delta: float) -> float:
    """The loss exponent of T^−ξ (1 − t/T)^δ: the least of the bias, bulk and edge exponents.

    Args:
        a: How fast the target's power falls.
        b: How fast the eigenvalues fall.
        xi: ξ, how fast the peak falls with T.
        delta: δ, the power of the decay.
    """
    _check(a, b)
    check_number("xi", xi, at_least=0, at_most=1)
    check_number("delta", delta, at_least=0)
    return min((a - 1) / b * (1 - xi), 1 - (1 - xi) / b, (delta + xi) / (delta + 1))


def two_rates_exponent(a: float, b: float) -> float:
    """This project's conjecture, and not the paper's: the loss exponent of momentum with two rates.

    A memory of T steps is stable with a step of T^−1/b on the summed gradients. That learns as
    many features as SGD does in T^(2 − 1/b) steps, unless the noise allows only T^1/a.

    Args:
        a: How fast the target's power falls.
        b: How fast the eigenvalues fall.
    """
    _check(a, b)
    return (a - 1) / max(a, b * b / (2 * b - 1))


def _check(a: float, b: float) -> None:
    check_number("a", a, above=1)
    check_number("b", b, above=1)
