"""A learning problem: a spectrum, label noise and a batch size."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from optsched.errors import check_count, check_number
from optsched.model.spectrum import PowerLaw, Spectrum
from optsched.schedules.schedule import MAX_BATCH


@dataclass(frozen=True)
class Model:
    """`noise` is the label noise σ₀. `batch` is m, for schedules that don't set their own."""

    spectrum: Spectrum
    noise: float
    batch: int

    def __post_init__(self) -> None:
        check_number("noise", self.noise, at_least=0, at_most=1e6)
        object.__setattr__(self, "batch", check_count("batch", self.batch, at_most=MAX_BATCH))

    @cached_property
    def noise_floor(self) -> float:
        """σ²: the label noise, plus the target's power on features that the student lacks."""
        return self.noise**2 + self.spectrum.unlearnable_power


def describe(model: Model) -> dict[str, Any]:
    """The model's parameters, fit for JSON."""
    spectrum = model.spectrum
    if isinstance(spectrum, PowerLaw):
        shape = {k: "inf" if v == math.inf else v for k, v in asdict(spectrum).items()}
    else:
        shape = {"spectrum": "measured", "features": spectrum.features}
    return {**shape, "noise": float(model.noise), "batch": model.batch}
