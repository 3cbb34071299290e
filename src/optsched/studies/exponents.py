"""The four strategies of the paper's Table 1, out to horizons where exponents have converged."""

import numpy as np
import pandas as pd

from optsched.asymptotics import closed_form_schedule, total_rate
from optsched.config.theory import Limits
from optsched.control import solve
from optsched.model import Model
from optsched.schedules import Schedule
from optsched.schedules.schedule import MAX_BATCH
from optsched.studies.shared import best_schedule, final_row, logged, model_of


def run(section: Limits) -> pd.DataFrame:
    rows = []
    for phase, pair in section.pairs().items():
        model, cap = model_of(pair, section), section.lr_max
        for steps in logged(phase, section.horizons.whole()):
            samples = model.batch * steps
            for strategy in ("constant", "power_law", "optimal"):
                found = best_schedule(strategy, model, steps, cap)
                rows.append(final_row(found, phase=phase, strategy=strategy, samples=samples))
            closed = closed_form_schedule(model, steps, cap)
            rows[-1]["closed_form_distance"] = _distance(found.schedule, closed)
            if phase == "easy":
                samples = _ramp_budget(model, pair.a / pair.b, cap * steps)
            if steps <= samples <= MAX_BATCH:
                joint = solve(model, steps, lr_max=cap, optimize="lr,batch", samples=samples)
                rows.append(final_row(joint, phase=phase, strategy="joint", samples=samples))
    return pd.DataFrame(rows)


def _ramp_budget(model: Model, power: float, reach: float) -> int:
    """The budget whose closed-form χ₀ is `reach`, so that the paper's ramp has T steps."""
    return round((reach / total_rate(model, 1)) ** power)


def _distance(first: Schedule, second: Schedule) -> float:
    """Σ|η₁ − η₂| / Ση₂."""
    starts = np.union1d(first.starts, second.starts)
    lengths = np.diff(starts, append=first.steps)
    one, two = (s.lr[np.searchsorted(s.starts, starts, side="right") - 1] for s in (first, second))
    return float(np.abs(one - two) @ lengths / (two @ lengths))
