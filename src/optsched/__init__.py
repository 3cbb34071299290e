"""Optimal learning-rate schedules for the power-law random-feature model."""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.2.0"

__all__ = [
    "ConvergenceError",
    "DivergenceError",
    "Evaluation",
    "InputError",
    "LossCurve",
    "LossGradient",
    "MeasuredSpectrum",
    "Model",
    "PowerLaw",
    "Schedule",
    "Solution",
    "SolverWarning",
    "allocate_compute",
    "best_of_family",
    "evaluate",
    "fewest_steps",
    "loss_curve",
    "loss_gradient",
    "read_schedule",
    "read_spectrum",
    "solve",
    "write_schedule",
]

_PACKAGES = (
    "asymptotics",
    "control",
    "export",
    "forecast",
    "logs",
    "measure",
    "model",
    "schedules",
)

# Editors and type checkers read these imports. At run time an export loads on first use, so that
# `optsched --help` never waits for NumPy or numba.
if TYPE_CHECKING:
    from optsched.control import Solution, allocate_compute, best_of_family, fewest_steps, solve
    from optsched.errors import ConvergenceError, DivergenceError, InputError, SolverWarning
    from optsched.model import (
        Evaluation,
        LossCurve,
        LossGradient,
        MeasuredSpectrum,
        Model,
        PowerLaw,
        evaluate,
        loss_curve,
        loss_gradient,
        read_spectrum,
    )
    from optsched.schedules import Schedule, read_schedule, write_schedule
else:

    def __getattr__(name: str) -> object:
        if name in __all__:
            for layer in ("errors", "schedules", "model", "control"):  # The lightest first.
                module = import_module(f"optsched.{layer}")
                if hasattr(module, name):
                    return getattr(module, name)
        if name in _PACKAGES:
            return import_module(f"optsched.{name}")
        raise AttributeError(f"module 'optsched' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, *_PACKAGES]
