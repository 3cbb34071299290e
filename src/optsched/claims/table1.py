"""The paper's Table 1: the exponent in T of each strategy, in both phases."""

import math
from collections.abc import Mapping

import pandas as pd

from optsched.asymptotics import exponents
from optsched.config.theory import Pair, Theory
from optsched.scaling import fit_exponent

# Each strategy's name, its field of `Exponents`, and its formulas in the easy and hard phases.
_STRATEGIES = {
    "constant": ("constant rate", "constant", "(a−1)/(a+b−1)", "(a−1)/(a+b−1)"),
    "power_law": ("power law", "power_law", "(a−1)/(a+b−1)", "(a−1)/(a+b−1)"),
    "optimal": ("optimal rate", "optimal", "(a−1)/a", "(a−1)/b"),
    "joint": ("optimal rate and batch", "ramp_steps", "(a−1)/b", "(a−1)/b"),
}


def exponent_table(studies: Mapping[str, pd.DataFrame], theory: Theory) -> pd.DataFrame:
    """The table, from the `studies` that the configuration `theory` made.

    Each exponent is fitted at the paper's sizes, where it has a figure, and at long horizons.
    """
    long, ramp = theory.exponents, theory.fig8
    sources: list[tuple[pd.DataFrame, Mapping[str, Pair], float, float]] = [
        (studies["fig2"], theory.fig2.pairs(), theory.fig2.features, 0.0),
        (studies["fig8"].query("strategy == 'joint'"), {"easy": ramp}, ramp.features, 0.0),
        (studies["exponents"], long.pairs(), long.features, long.fit_from),
    ]
    rows = []
    for phase in ("easy", "hard"):
        for strategy, (name, field, *formulas) in _STRATEGIES.items():
            for table, pairs, features, fit_from in sources:
                runs = table[(table["kind"] == "final") & (table["strategy"] == strategy)]
                runs = runs[runs["phase"] == phase] if "phase" in runs else runs
                if runs.empty or phase not in pairs:
                    continue
                pair = pairs[phase]
                fit = fit_exponent(runs["steps"], runs["excess_loss"], (fit_from, math.inf))
                rows.append(
                    {
                        "phase": phase,
                        "strategy": name,
                        "formula": formulas[phase == "hard"],
                        "predicted": getattr(exponents(pair.a, pair.b), field),
                        "fitted": fit.exponent,
                        "uncertainty": fit.uncertainty,
                        "a": pair.a,
                        "b": pair.b,
                        "features": features,
                        "first_steps": int(fit.window[0]),
                        "last_steps": int(fit.window[1]),
                    }
                )
    return pd.DataFrame(rows)
