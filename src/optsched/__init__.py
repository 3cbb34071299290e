"""Optimal learning-rate schedules for the power-law random-feature model."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Exports load on first use, so that `optsched --help` never waits for NumPy or numba.
_EXPORTS = {
    "control": ["Solution", "allocate_compute", "best_of_family", "fewest_steps", "solve"],
    "errors": ["ConvergenceError", "DivergenceError", "InputError"],
    "model": [
        "Evaluation",
        "LossCurve",
        "MeasuredSpectrum",
        "Model",
        "PowerLaw",
        "evaluate",
        "loss_curve",
        "read_spectrum",
    ],
    "schedules": ["Schedule", "read_schedule", "write_schedule"],
}
_HOME = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOME)


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'optsched' has no attribute {name!r}")
    return getattr(import_module(f"optsched.{_HOME[name]}"), name)


def __dir__() -> list[str]:
    return __all__
