import warnings
from pathlib import Path

import pandas as pd
import pytest

from optsched import forecast

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(scope="session")
def logs_fit():
    return forecast.fit(sorted(EXAMPLES.glob("short_*.csv")))


@pytest.fixture(scope="session")
def table_fit():
    with warnings.catch_warnings(action="ignore"):
        return forecast.fit_runs(pd.read_csv(EXAMPLES / "sweep" / "runs.csv").drop(columns="log"))
