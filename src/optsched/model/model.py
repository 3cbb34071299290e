"""A learning problem: a spectrum, label noise and a batch size."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from optsched.errors import check_count, check_number, check_type
from optsched.model.spectrum import MeasuredSpectrum, PowerLaw, Spectrum
from optsched.schedules.schedule import MAX_BATCH

# The root of the largest power that a spectrum may hold.
MAX_NOISE = 1e15


@dataclass(frozen=True)
class Model:
    """A learning problem.

    Attributes:
        spectrum: The features and the target: a `PowerLaw` or a `MeasuredSpectrum`.
        noise: σ₀, the standard deviation of the label noise.
        batch: m, for schedules that don't set their own.

    Examples:
        >>> Model(PowerLaw(a=3.5, b=2, features=1000), noise=0.5, batch=5).noise_floor
        0.25
    """

    spectrum: Spectrum
    noise: float
    batch: int

    def __post_init__(self) -> None:
        check_type("spectrum", self.spectrum, PowerLaw, MeasuredSpectrum)
        check_number("noise", self.noise, at_least=0, at_most=MAX_NOISE)
        object.__setattr__(self, "batch", check_count("batch", self.batch, at_most=MAX_BATCH))

    @cached_property
    def noise_floor(self) -> float:
        """σ²: the label noise, plus the target's power on features that the student lacks."""
        return self.noise**2 + self.spectrum.unlearnable_power


def describe(model: Model) -> dict[str, Any]:
    """The parameters of `model`, fit for JSON."""
    spectrum = model.spectrum
    if isinstance(spectrum, PowerLaw):
        shape = {k: "inf" if v == math.inf else v for k, v in asdict(spectrum).items()}
    else:
        shape = {"spectrum": "measured", "features": spectrum.features}
    return {**shape, "noise": float(model.noise), "batch": model.batch}
