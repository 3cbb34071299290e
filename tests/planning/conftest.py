import warnings
from pathlib import Path

import pytest

from optsched import forecast


@pytest.fixture(scope="session")
def sweep():
    return Path(__file__).parents[2] / "examples" / "sweep"


@pytest.fixture(scope="session")
def fit(sweep):
    with warnings.catch_warnings(action="ignore"):
        return forecast.fit_runs(sweep / "runs.csv")


@pytest.fixture(scope="session")
def true_loss():
    """The exact final loss of the model that made the example table."""
    import optsched

    def loss(schedule, features, batch):
        spectrum = optsched.PowerLaw(1.4, 1.2, features, float("inf"))
        model = optsched.Model(spectrum, noise=1.0, batch=batch)
        return optsched.evaluate(schedule, model).excess_loss + model.noise_floor

    return loss
