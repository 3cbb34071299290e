"""Optimal schedules in both phases, beside the best constant and power-law ones."""

import pandas as pd

from optsched.asymptotics import total_rate
from optsched.config.theory import Fig2
from optsched.studies.shared import (
    STRATEGIES,
    best_schedule,
    final_row,
    logged,
    model_of,
    trajectory,
)


def run(section: Fig2) -> pd.DataFrame:
    """The study for `section`."""
    rows = []
    for phase, pair in section.pairs().items():
        model = model_of(pair, section)
        for steps in logged(phase, section.horizons.whole()):
            for strategy in STRATEGIES:
                found = best_schedule(strategy, model, steps, section.lr_max)
                rows.append(final_row(found, phase=phase, strategy=strategy))
            predicted_peak = 2 * pair.b * total_rate(model, model.batch * steps) / steps
            rows += trajectory(
                found.schedule, model, phase=phase, strategy=strategy, predicted_peak=predicted_peak
            )
    return pd.DataFrame(rows)
