"""The four strategies of the paper's Table 1, out to horizons where exponents have converged."""

from typing import Any

import numpy as np
import pandas as pd

from optsched.asymptotics import closed_form_schedule, total_rate
from optsched.config.theory import Limits, Pair
from optsched.control import solve
from optsched.model import Model
from optsched.schedules import Schedule
from optsched.schedules.schedule import MAX_BATCH
from optsched.studies.shared import STRATEGIES, best_schedule, final_row, logged, model_of


def run(section: Limits) -> pd.DataFrame:
    """The study for `section`.

    Rows of the kind "final" are the figure's. Those of the kind "limit" are for the claims'
    other pairs, at the horizons that are extrapolated from.
    """
    rows, horizons = [], section.horizons.whole()
    for pair in section.own_and(section.claim_pairs):
        drawn = pair in section.pairs().values()
        labels = {"kind": "final" if drawn else "limit", "phase": pair.phase, **pair.model_dump()}
        for steps in logged(str(pair), [t for t in horizons if drawn or t >= section.fit_from]):
            rows += [row | labels for row in _strategies(section, pair, steps)]
    return pd.DataFrame(rows)


def _strategies(section: Limits, pair: Pair, steps: int) -> list[dict[str, Any]]:
    model, cap, rows = model_of(pair, section), section.lr_max, []
    samples = model.batch * steps
    for strategy in STRATEGIES:
        found = best_schedule(strategy, model, steps, cap)
        rows.append(final_row(found, strategy=strategy, samples=samples))
    closed = closed_form_schedule(model, steps, cap)
    rows[-1]["closed_form_distance"] = _distance(found.schedule, closed)
    if pair.phase == "easy":
        samples = _ramp_budget(model, pair.a / pair.b, cap * steps)
    if steps <= samples <= MAX_BATCH:
        joint = solve(model, steps, lr_max=cap, optimize="lr,batch", samples=samples)
        rows.append(final_row(joint, strategy="joint", samples=samples))
    return rows


def _ramp_budget(model: Model, power: float, reach: float) -> int:
    """The budget whose closed-form χ₀ is `reach`, so that the paper's ramp has T steps."""
    return round((reach / total_rate(model, 1)) ** power)


def _distance(first: Schedule, second: Schedule) -> float:
    """Σ|η₁ − η₂| / Ση₂."""
    # A start that both have gives a block of no length. Sorting is far quicker than `union1d`.
    starts = np.sort(np.concatenate([first.starts, second.starts]), kind="stable")
    lengths = np.diff(starts, append=first.steps)
    one, two = (s.lr[np.searchsorted(s.starts, starts, side="right") - 1] for s in (first, second))
    return float(np.abs(one - two) @ lengths / (two @ lengths))
