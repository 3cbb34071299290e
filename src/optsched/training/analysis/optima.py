"""The best rate at each horizon, and the power laws that it and its loss follow."""

import math

import numpy as np
import pandas as pd

from optsched.scaling import fit_exponent
from optsched.schedules.schedule import Floats

SERIES = ["model", "scale", "data", "paper_setup", "width", "schedule", "shape"]
_BEST = ["grid_rate", "best_rate", "log_rate_error", "best_loss", "loss_error", "seeds", "on_edge"]
_FIT = ["quantity", "exponent", "uncertainty", "prefactor", "first", "last", "points", "on_edge"]


def best_rates(points: pd.DataFrame) -> pd.DataFrame:
    """A row a series and horizon. A rate at which any seed diverged cannot be the best."""
    rows = [
        (*key, *_best(group.pivot(index="rate", columns="seed", values="loss")))
        for key, group in points.groupby([*SERIES, "steps"])
    ]
    return pd.DataFrame(rows, columns=[*SERIES, "steps", *_BEST])


def _best(losses: pd.DataFrame) -> tuple:
    rates, table = losses.index.to_numpy(float), losses.to_numpy(float)
    mean, seeds, x = table.mean(axis=1), table.shape[1], np.log(rates)
    if np.isnan(mean).all():
        return (*[math.nan] * 5, seeds, True)
    best = int(np.nanargmin(mean))
    # The minimum is known to about one cell of the grid, and moves with the seed.
    bracket = x[max(best - 1, 0) : best + 2]
    error = np.ptp(bracket) / max(len(bracket) - 1, 1) / math.sqrt(12)
    loss_error = math.nan
    if seeds > 1:
        error = math.hypot(error, _standard_error([_vertex(x, column) for column in table.T]))
        loss_error = _standard_error(list(table[best]))
    on_edge = best in (0, len(rates) - 1)
    return rates[best], math.exp(_vertex(x, mean)), error, mean[best], loss_error, seeds, on_edge


def _vertex(x: Floats, y: Floats) -> float:
    """The lowest point, refined by a parabola where it has a finite neighbour on each side."""
    best = int(np.nanargmin(y))
    near = slice(best - 1, best + 2)
    if not 0 < best < len(x) - 1 or np.isnan(y[near]).any():
        return x[best]
    curvature, slope, _ = np.polyfit(x[near], y[near], 2)
    return -slope / (2 * curvature)


def _standard_error(values: list[float]) -> float:
    return float(np.std(values, ddof=1) / math.sqrt(len(values)))


def scaling_laws(best: pd.DataFrame) -> pd.DataFrame:
    """best_rate and best_loss as prefactor·T^−exponent. The loss has no floor taken off."""
    rows = []
    for key, series in best.groupby(SERIES):
        usable, on_edge = series.dropna(subset="best_rate"), int(series["on_edge"].sum())
        errors = {
            "best_rate": usable["log_rate_error"],
            "best_loss": (usable["loss_error"] / usable["best_loss"]).fillna(0),
        }
        for quantity, error in errors.items():
            fit = _fit(usable["steps"].to_numpy(float), usable[quantity], error.to_numpy(float))
            rows.append((*key, quantity, *fit, len(usable), on_edge))
    return pd.DataFrame(rows, columns=[*SERIES, *_FIT])


def _fit(steps: Floats, values: Floats, log_errors: Floats) -> tuple[float, ...]:
    if len(steps) < 2:
        return (math.nan,) * 5
    fit = fit_exponent(steps, values)
    lever = np.log(steps) - np.log(steps).mean()
    carried = float(np.linalg.norm(lever * log_errors) / (lever @ lever))
    return fit.exponent, math.hypot(fit.uncertainty, carried), fit.prefactor, *fit.window
