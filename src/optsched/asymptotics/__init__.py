"""The paper's closed forms: exponents, limiting schedules and the continuum loss."""

from optsched.asymptotics.continuum import continuum_loss, matched_batches, noether_schedule
from optsched.asymptotics.laws import Exponents, exponents, phase, scaling_form_exponent
from optsched.asymptotics.limits import (
    annealing_fraction,
    batch_ramp,
    closed_form_schedule,
    total_rate,
)

__all__ = [
    "Exponents",
    "annealing_fraction",
    "batch_ramp",
    "closed_form_schedule",
    "continuum_loss",
    "exponents",
    "matched_batches",
    "noether_schedule",
    "phase",
    "scaling_form_exponent",
    "total_rate",
]
