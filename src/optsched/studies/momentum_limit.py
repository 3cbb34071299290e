"""Optimal momentum against optimal SGD at long horizons, with checks on the optimiser."""

import time
from dataclasses import replace

import numpy as np
import pandas as pd

from optsched.config.theory import MomentumLimit, Pair
from optsched.control.candidate import Candidate, best
from optsched.control.momentum import SPACING, solve_momentum
from optsched.control.problem import pose
from optsched.control.solution import conclude, schedule_of
from optsched.control.solver import solve
from optsched.model.dynamics import Controls
from optsched.schedules.grid import midpoints
from optsched.studies.shared import logged, model_of


def run(section: MomentumLimit, pair: Pair) -> pd.DataFrame:
    """The study for `section` at one `pair`: a row for each horizon, strategy and variant.

    "smooth" is what `solve` returns. With η free, "rough" goes on without the roughness charge.
    "other_start" begins from a random schedule instead, and "more_knots" doubles the knots of the
    best of those.
    """
    model, horizons, rows = model_of(pair, section), section.horizons.whole(), []
    caps = {"momentum": section.lr_max, "momentum_free": section.free_lr_max}
    for steps in logged(f"a = {pair.a}, b = {pair.b}", horizons):
        labels = {"a": pair.a, "b": pair.b, "steps": steps}
        results = {("optimal", "smooth"): solve(model, steps, lr_max=section.lr_max)}
        for strategy, cap in caps.items():
            problem = pose(model, steps, cap, "lr,momentum")
            found = {"smooth": (last := solve_momentum(problem))}
            if strategy == "momentum_free":
                problem = replace(problem, smooth=False)
                found["rough"] = last = solve_momentum(problem, warm=last.controls)
            found["other_start"] = solve_momentum(problem, start=_scrambled(last, steps))
            leader = best(*found.values())
            found["more_knots"] = solve_momentum(problem, SPACING / 2, warm=leader.controls)
            for variant, candidate in found.items():
                schedule = schedule_of(candidate.controls, with_batch=False)
                results[strategy, variant] = conclude(
                    candidate, schedule, model, began=time.perf_counter(), strict=False
                )
        for (strategy, variant), result in results.items():
            outcome = {
                k: getattr(result, k) for k in ("excess_loss", "error_estimate", "converged")
            }
            peak = result.schedule.lr.max()
            rows.append(
                {**labels, "strategy": strategy, "variant": variant, **outcome, "peak": peak}
            )
    return pd.DataFrame(rows)


def _scrambled(like: Candidate, steps: int) -> Controls:
    """Low rates and a memory that wanders at random, on the blocks of `like`."""
    random, lengths = np.random.default_rng(steps), like.controls.lengths
    where, knots = midpoints(lengths) / steps, np.linspace(0, 1, 6)
    lr = np.interp(where, knots, random.uniform(0.02, 0.3, 6))
    beta = steps ** -np.interp(where, knots, random.uniform(0.2, 1, 6))
    return like.controls._replace(lr=lr, beta=beta)
