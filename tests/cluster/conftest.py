import os
from pathlib import Path

import pytest
from loopback_slurm import loopback_slurm


@pytest.fixture(scope="session")
def slurm():
    with loopback_slurm() as cluster:
        yield cluster


@pytest.fixture(scope="session")
def training_python():
    return str(Path(os.environ["OPTSCHED_TRAINING_PYTHON"]).absolute())
