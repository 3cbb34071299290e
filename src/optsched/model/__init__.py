"""The random-feature model: spectra, the exact loss of a schedule, and sampled runs."""

from optsched.model.evaluation import Evaluation, LossCurve, evaluate, loss_curve
from optsched.model.gradient import LossGradient, loss_gradient
from optsched.model.model import Model
from optsched.model.sampling import SampledRuns, sample_runs
from optsched.model.spectrum import MeasuredSpectrum, PowerLaw, read_spectrum

__all__ = [
    "Evaluation",
    "LossCurve",
    "LossGradient",
    "MeasuredSpectrum",
    "Model",
    "PowerLaw",
    "SampledRuns",
    "evaluate",
    "loss_curve",
    "loss_gradient",
    "read_spectrum",
    "sample_runs",
]
