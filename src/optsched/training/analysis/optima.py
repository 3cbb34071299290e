"""The best rate at each horizon, and the power laws that it and its loss follow."""

import math

import numpy as np
import pandas as pd
from scipy import stats

from optsched.scaling import fit_exponent
from optsched.schedules.schedule import Floats
from optsched.training.analysis.minimum import COVERAGE, place_minimum

SERIES = ["model", "scale", "data", "paper_setup", "width", "schedule", "shape"]
_BEST = ["grid_rate", "best_rate", "log_rate_error", "best_loss", "loss_error", "seeds", "on_edge"]
_FIT = ["exponent", "uncertainty", "prefactor", "first", "last"]


def with_loss(table: pd.DataFrame, measure: str) -> pd.DataFrame:
    """A table of runs, with `loss` set to its `held_out` or its `training` loss."""
    if f"{measure}_loss" not in table:  # Tables from before there were two hold the held-out one.
        return table
    return table.assign(measure=measure, loss=table[f"{measure}_loss"])


def best_rates(points: pd.DataFrame) -> pd.DataFrame:
    """A row a series and horizon. A rate at which any seed diverged cannot be the best.

    Args:
        points: A row a run, with the columns of `SERIES`, `steps`, `rate`, `seed` and `loss`.

    Returns:
        `grid_rate` is the best rate that was run, and `best_loss` its loss. `best_rate` is the
        minimum of a curve through the means over seeds, and `seed_rates` lists each seed's own.
    """
    series = _series(points)
    rows = [
        (*key, *_best(group.pivot(index="rate", columns="seed", values="loss")))
        for key, group in points.groupby([*series, "steps"])
    ]
    return pd.DataFrame(rows, columns=[*series, "steps", *_BEST, "seed_rates"])


def _series(table: pd.DataFrame) -> list[str]:
    """Older tables say neither which loss they hold, nor whose network and data."""
    return [*SERIES, *(name for name in ("measure", "network", "experiment") if name in table)]


def _best(losses: pd.DataFrame) -> tuple:
    rates, table = losses.index.to_numpy(float), losses.to_numpy(float)
    mean, seeds, x = table.mean(axis=1), table.shape[1], np.log(rates)
    if np.isnan(mean).all():
        return (*[math.nan] * 5, seeds, True, "")
    best = int(np.nanargmin(mean))
    place, error = place_minimum(x, mean)
    by_seed, loss_error = [place], math.nan
    if seeds > 1:
        by_seed = [place_minimum(x, column)[0] for column in table.T]
        # The residuals and the seeds measure much the same noise, and either may miss some.
        error, loss_error = max(error, stats.sem(by_seed)), stats.sem(table[best])
    on_edge = best in (0, len(rates) - 1)
    listed = " ".join(f"{rate:.4g}" for rate in np.exp(by_seed))
    return rates[best], math.exp(place), error, mean[best], loss_error, seeds, on_edge, listed


def scaling_laws(best: pd.DataFrame) -> pd.DataFrame:
    """best_rate and best_loss as prefactor·T^−exponent. The loss has no floor taken off.

    Args:
        best: What `best_rates` returns.

    Returns:
        A row a series and quantity. The exponent is the least-squares slope over the horizons
        from `first` to `last`, and `uncertainty` the half-width of its 68% interval. `bend` is
        the exponent of the later half of the horizons, less that of the earlier half.
    """
    rows = []
    for key, series in best.groupby(_series(best)):
        usable, on_edge = series.dropna(subset="best_rate"), int(series["on_edge"].sum())
        for quantity in ("best_rate", "best_loss"):
            *fit, bend = _fit(usable.sort_values("steps"), quantity)
            rows.append((*key, quantity, *fit, len(usable), on_edge, bend))
    columns = [*_series(best), "quantity", *_FIT, "points", "on_edge", "bend"]
    return pd.DataFrame(rows, columns=columns)


def _fit(best: pd.DataFrame, quantity: str) -> tuple[float, ...]:
    if len(best) < 2:
        return (math.nan,) * 6
    steps, values = best["steps"].to_numpy(float), best[quantity].to_numpy(float)
    fit = fit_exponent(steps, values)
    centred = np.log(steps) - np.log(steps).mean()
    lever = centred / (centred @ centred)
    residuals = np.log(values / (fit.prefactor * steps**-fit.exponent))
    if quantity == "best_rate":
        errors = best["log_rate_error"].to_numpy(float)
    else:
        errors = (best["loss_error"] / best["best_loss"]).fillna(0).to_numpy(float)
    # The points' errors and their scatter measure the same noise, so they are averaged, not added.
    carried = float(np.linalg.norm(lever * errors))
    uncertainty = math.hypot(carried, _from_scatter(lever, residuals)) / math.sqrt(2)
    if quantity == "best_rate":
        uncertainty = max(uncertainty, _from_seeds(lever, best))
    return fit.exponent, uncertainty, fit.prefactor, *fit.window, _bend(steps, values)


def student(freedom: int) -> float:
    """What widens a standard error with so many degrees of freedom into a 68% interval."""
    return float(stats.t.ppf((1 + COVERAGE) / 2, freedom))


def _from_scatter(lever: Floats, residuals: Floats) -> float:
    """From the points' distances to the line, which include any bend."""
    freedom = len(lever) - 2
    if not freedom:
        return math.inf
    return student(freedom) * math.sqrt(residuals @ residuals / freedom * (lever @ lever))


def _from_seeds(lever: Floats, best: pd.DataFrame) -> float:
    """From each seed's own exponent. A seed's runs share their batches, and so err together."""
    listed = [str(rates).split() for rates in best.get("seed_rates", [])]
    counts = {len(rates) for rates in listed}
    if len(counts) != 1 or (seeds := counts.pop()) < 2:
        return 0.0
    return student(seeds - 1) * float(stats.sem(lever @ np.log(np.array(listed, float))))


def _bend(steps: Floats, values: Floats) -> float:
    if len(steps) < 3:
        return math.nan
    early, late = slice((len(steps) + 1) // 2), slice(len(steps) // 2, None)
    first, second = (fit_exponent(steps[half], values[half]).exponent for half in (early, late))
    return second - first
