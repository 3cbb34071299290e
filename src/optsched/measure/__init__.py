"""Measure the spectrum of real features, or of a torch network at a checkpoint.

Only `at_checkpoint` needs torch, and it imports it when it is called.
"""

from optsched.measure.checkpoint import at_checkpoint
from optsched.measure.features import FeatureSpectrum, measure_features
from optsched.measure.measurement import Measurement, read_measurement

__all__ = [
    "FeatureSpectrum",
    "Measurement",
    "at_checkpoint",
    "measure_features",
    "read_measurement",
]
