"""Notice when a run has learnt every feature, so that the paper's power laws no longer apply."""

from optsched.model.dynamics import controls_of
from optsched.model.model import Model
from optsched.model.spectrum import PowerLaw
from optsched.schedules.schedule import Schedule

# A feature's bias falls as exp(−2λχ). The last one counts as learnt once 2λχ passes this.
_LEARNT = 1.0


def is_exhausted(schedule: Schedule, model: Model) -> bool:
    """Whether `schedule` learns even the slowest feature of `model` that can be learnt at all."""
    spectrum = model.spectrum
    if isinstance(spectrum, PowerLaw):
        slowest = float(spectrum.features) ** -spectrum.b
    else:
        eigenvalues, _ = spectrum.listed()
        slowest = float(eigenvalues[eigenvalues > 0].min())
    return 2 * slowest * controls_of(schedule, model.batch).reach > _LEARNT


def exhaustion_warnings(schedule: Schedule, model: Model) -> tuple[str, ...]:
    """The sentence for a user, if `schedule` exhausts the power law of `model`.

    A measured spectrum has the features that it has, so there is nothing to warn of.
    """
    if not (isinstance(model.spectrum, PowerLaw) and is_exhausted(schedule, model)):
        return ()
    return (
        f"The features are exhausted: this run learns all {model.spectrum.features:,} of them, so "
        "its loss and the ranking of schedules are not those of the phase's power laws. "
        "For a model that never runs out, use `features=inf`.",
    )
