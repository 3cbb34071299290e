"""Optimal momentum, capped and free, beside optimal SGD at the same N and T."""

import math
from dataclasses import replace

import pandas as pd

from optsched.config.theory import Case, Fig3
from optsched.control import solve
from optsched.control.problem import Optimize
from optsched.model import Model, PowerLaw
from optsched.model.spectrum import power_sum
from optsched.studies.shared import final_row, logged, trajectory


def run(section: Fig3) -> pd.DataFrame:
    """The study for `section`.

    The scan varies the hard case's `a`. Rows of the kind "limit" are for the claims, at N = ∞.
    """
    strategies: dict[str, tuple[Optimize, float]] = {
        "optimal": ("lr", section.lr_max),
        "momentum": ("lr,momentum", section.lr_max),
        "momentum_free": ("lr,momentum", section.free_lr_max),
    }
    cases = [("easy", section.easy), ("hard", section.hard)]
    cases += [("scan", section.hard.model_copy(update={"a": a})) for a in section.scan_a]
    rows = []
    for phase, case in logged("case", cases):
        model = _with_unit_target(case)
        for strategy, (optimize, lr_max) in strategies.items():
            labels = {"phase": phase, "a": case.a, "b": case.b, "strategy": strategy}
            for steps in section.horizons.whole():
                found = solve(model, steps, optimize=optimize, lr_max=lr_max)
                rows.append(final_row(found, **labels))
                if phase != "scan":
                    rows += trajectory(found.schedule, model, **labels)
    for pair in logged("limit", section.claim_pairs):
        case = section.easy if pair.phase == "easy" else section.hard
        model = _with_unit_target(case.model_copy(update={**dict(pair), "features": math.inf}))
        for strategy, (optimize, lr_max) in strategies.items():
            if (pair.phase, strategy) == ("easy", "momentum_free"):
                continue  # No claim is about it.
            labels = {"kind": "limit", "phase": pair.phase, **dict(pair), "strategy": strategy}
            for steps in section.claim_horizons.whole():
                found = solve(model, steps, optimize=optimize, lr_max=lr_max)
                rows.append(final_row(found, **labels))
    return pd.DataFrame(rows)


def _with_unit_target(case: Case) -> Model:
    spectrum = PowerLaw(case.a, case.b, case.features)
    scaled = replace(spectrum, target_scale=1 / power_sum(case.a, 1, case.features))
    return Model(scaled, case.noise, case.batch)
