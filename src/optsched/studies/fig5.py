"""Bias and variance along the optimal schedule."""

import pandas as pd

from optsched.config.theory import Fig5
from optsched.control import solve
from optsched.studies.shared import logged, model_of, trajectory


def run(section: Fig5) -> pd.DataFrame:
    """The study for `section`."""
    rows = []
    for phase, pair in logged("phase", section.pairs().items()):
        model = model_of(pair, section)
        found = solve(model, section.steps, lr_max=section.lr_max)
        rows += trajectory(found.schedule, model, phase=phase)
    return pd.DataFrame(rows)
