"""Momentum with two rates against optimal SGD, to long horizons."""

import time

import pandas as pd

from optsched.config.theory import Pair, TwoRates
from optsched.control import solve
from optsched.control.problem import pose
from optsched.control.solution import conclude, schedule_of
from optsched.control.two_rates import SPACING, solve_two_rates
from optsched.studies.shared import final_row, logged, model_of, trajectory


def run(section: TwoRates, pair: Pair) -> pd.DataFrame:
    """The study for `section` at one `pair`.

    At the horizon that is drawn, the row of the kind "check" is a search on twice the knots.
    """
    model, labels, rows = model_of(pair, section), pair.model_dump(), []
    for steps in logged(str(pair), section.horizons.whole()):
        sgd = solve(model, steps, lr_max=section.lr_max)
        found = solve(model, steps, lr_max=section.lr_max, optimize="lr,momentum,direct")
        rows.append(final_row(sgd, strategy="optimal", **labels))
        rows.append(final_row(found, strategy="two_rates", **labels))
    problem = pose(model, section.steps, section.lr_max, "lr,momentum,direct")
    for strategy, spacing in (("two_rates", SPACING), ("more_knots", SPACING / 2)):
        candidate = solve_two_rates(problem, spacing)
        schedule = schedule_of(candidate.controls, with_batch=False)
        found = conclude(candidate, schedule, model, began=time.perf_counter())
        rows.append(final_row(found, kind="check", strategy=strategy, **labels))
        if strategy == "two_rates":
            sgd = solve(model, section.steps, lr_max=section.lr_max)
            rows += trajectory(schedule, model, strategy=strategy, **labels)
            rows += trajectory(sgd.schedule, model, strategy="optimal", **labels)
    return pd.DataFrame(rows)
