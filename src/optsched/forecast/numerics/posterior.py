"""Forecasts with their errors."""

from dataclasses import dataclass

import numpy as np

from optsched.schedules.schedule import Floats

# The standard normal's 95th percentile: every interval is a central 90% one.
Z = 1.6449
# The top of an interval over the forecast, past which it says nothing of use.
_USELESS = 1.25
_SAMPLES = 4000


@dataclass(frozen=True)
class Loss:
    """A forecast loss, or a difference of two, with its 90% interval."""

    value: float
    low: float
    high: float

    @property
    def is_useless(self) -> bool:
        """Whether the interval of a loss is too wide to be of use."""
        return not self.high <= _USELESS * self.value


def band(mean: Floats, deviation: Floats) -> Floats:
    """Rows of the loss and its interval's two ends, where its log has this `mean`."""
    reach = np.minimum(Z * deviation, 20)
    return np.exp([mean, mean - reach, mean + reach])


def draws(mean: Floats, covariance: Floats) -> Floats:
    """Rows of seeded samples from a Gaussian, whose `covariance` may be singular."""
    values, axes = np.linalg.eigh(covariance)
    noise = np.random.default_rng(0).standard_normal((_SAMPLES, len(mean)))
    return mean + noise @ (axes * np.sqrt(values.clip(min=0))).T


@dataclass(frozen=True)
class Posterior:
    """What a fit expects of the logs of some runs' losses.

    Attributes:
        mean: The forecast for each run.
        covariance: How the forecasts' errors go together.
        noise_variance: What each run adds by itself, as from its seed.
    """

    mean: Floats
    covariance: Floats
    noise_variance: Floats

    @property
    def deviation(self) -> Floats:
        """The standard deviation of each run's log loss."""
        return np.sqrt(np.diag(self.covariance).clip(min=0) + self.noise_variance)

    @property
    def losses(self) -> list[Loss]:
        """Each run's loss."""
        return [Loss(*column) for column in band(self.mean, self.deviation).T.tolist()]

    def gap_deviation(self, best: int) -> Floats:
        """The standard deviation of each run's log loss less that of run number `best`."""
        own = np.diag(self.covariance)
        shared = (own + own[best] - 2 * self.covariance[best]).clip(min=0)
        return np.sqrt(shared + self.noise_variance + self.noise_variance[best])

    def gap(self, index: int, best: int) -> Loss:
        """The loss of run number `index`, less that of run number `best`."""
        loss, lowest = np.exp(self.mean[[index, best]]).tolist()
        width = Z * loss * float(self.gap_deviation(best)[index])
        return Loss(loss - lowest, loss - lowest - width, loss - lowest + width)
