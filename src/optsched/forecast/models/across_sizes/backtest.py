"""Fit a table without its largest runs, and see how well they are forecast."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares, minimize_scalar

from optsched.forecast.models.across_sizes.estimation import Setup, estimate, sample
from optsched.forecast.numerics.posterior import Posterior, Z
from optsched.forecast.results.backtest import Backtest, LeftOutRun
from optsched.forecast.runs.blocks import Settings
from optsched.forecast.runs.run import Run
from optsched.schedules.schedule import Floats

# The model's own 90% intervals hold under 80% of the public tables' larger runs. So they are
# widened by this much before a backtest is heard, give or take this much of its log.
USUAL_WIDENING, _WIDENING_DEVIATION = 1.35, 0.35
# A sweep of language models needs more, as badly tuned runs go wrong anew at each size.
_SWEEP_WIDENING = 1.6

_FEWEST_KEPT, _MOST_KEPT, _MOST_LEFT_OUT = 5, 500, 400
# The runs within these factors of the largest size, and of the most compute, are left out.
_SIZE_GAPS, _COMPUTE_GAPS = (2.0, 1.3), (4.0, 1.5)
# Errors are taken to follow Student's t, whose 95th percentile this is.
_FREEDOM, _T_95 = 5, 2.015
_MOST_INDEPENDENT = 10


def backtest(runs: Sequence[Run], setup: Setup) -> Backtest | None:
    """The backtest on the stable `runs`, or None if they are too few or too alike for one."""
    if (is_kept := _split(runs)) is None:
        return None
    kept, left = ([r for r, x in zip(runs, is_kept, strict=True) if x == keep] for keep in (1, 0))
    costliest = max(run.settings.compute for run in kept)
    setup = replace(setup, diverged=[run for run in setup.diverged if run.compute <= costliest])
    kept, left = list(sample(kept, _MOST_KEPT)), list(sample(left, _MOST_LEFT_OUT))
    found = estimate(kept, setup).conclusion()
    posterior = found.posterior([run.blocks for run in left])
    truth = [run.final_loss for run in left]
    settings = [run.settings for run in (*kept, *left)]
    law = chinchilla(
        settings, [run.final_loss for run in kept], found.layout.terms(settings)[:, 1:]
    )
    losses = widened(posterior, usual_widening(setup)).losses
    rows = zip(settings[len(kept) :], truth, losses, law.tolist(), strict=True)
    return Backtest(
        len(kept),
        max(run.compute for run in settings) / costliest,
        _widening(posterior, np.log(truth), usual_widening(setup)),
        tuple(
            LeftOutRun(
                run.parameters,
                float(f"{run.tokens:.12g}"),
                true,
                loss.value,
                loss.low,
                loss.high,
                by_law,
            )
            for run, true, loss, by_law in rows
        ),
    )


def usual_widening(setup: Setup) -> float:
    """The factor on a table's shared errors, before any backtest."""
    is_sweep = setup.recipe.is_language_model and "rate" not in setup.unstated
    return _SWEEP_WIDENING if is_sweep else USUAL_WIDENING


def widened(posterior: Posterior, factor: float) -> Posterior:
    """`posterior`, with the errors that runs share larger by `factor`."""
    return replace(posterior, covariance=factor**2 * posterior.covariance)


def chinchilla(runs: Sequence[Settings], losses: Sequence[float], terms: Floats) -> Floats:
    """L = E + A/N^α + B/D^β, fitted to the `losses` of the first `runs`, for the rest of them.

    It has Huber's loss, and starts from the published exponents (arXiv:2203.15556). Each column of
    `terms` scales the loss by a factor of its own.
    """
    logs, count = np.log([(run.parameters, run.tokens) for run in runs]), len(losses)
    size, tokens = (logs - logs[:count].mean(axis=0)).T

    def law(x: Floats) -> Floats:
        total = x[0] + np.exp(x[1] - x[2] * size) + np.exp(x[3] - x[4] * tokens)
        return np.median(losses) * total * np.exp(terms @ x[5:])

    def misses(x: Floats) -> Floats:
        return np.append(np.log(law(x)[:count] / losses), 1e-3 * x[5:])

    ones = np.ones(terms.shape[1])
    bounds = [0, -12, 0, -12, 0, *-9 * ones], [9, 3, 2, 3, 2, *9 * ones]
    start = [0.6, -1.6, 0.34, -1.6, 0.28, *0 * ones]
    found = least_squares(misses, start, bounds=bounds, loss="huber", f_scale=1e-3, max_nfev=200)
    return law(found.x)[count:]


def _split(runs: Sequence[Run]) -> np.ndarray | None:
    """Which runs to keep. They must show a trend in size, if the whole table does."""
    sizes, costs = np.array([(r.settings.parameters, r.settings.compute) for r in runs]).T
    for size_gap in (*_SIZE_GAPS, 0.99):
        for compute_gap in _COMPUTE_GAPS:
            kept = (sizes * size_gap < sizes.max()) & (costs * compute_gap < costs.max())
            enough = kept.sum() >= max(_FEWEST_KEPT, 0.4 * len(runs))
            if enough and len({*sizes[kept]}) >= min(len({*sizes}), 2):
                return kept
    return None


def _widening(posterior: Posterior, truth: Floats, usual: float) -> float:
    """The most probable factor on the shared errors.

    Runs that share their error count as one, so a single size that was left out says little.
    """
    shared, noise = np.diag(posterior.covariance).clip(min=0), posterior.noise_variance
    whole = posterior.covariance + np.diag(noise)
    correlations = whole / np.outer(posterior.deviation, posterior.deviation)
    count = min(len(truth) ** 2 / (correlations**2).sum(), _MOST_INDEPENDENT)

    def surprise(log_factor: float) -> float:
        variances = (np.exp(2 * log_factor) * shared + noise) * (Z / _T_95) ** 2
        tails = (_FREEDOM + 1) * np.log1p((truth - posterior.mean) ** 2 / variances / _FREEDOM)
        prior = ((log_factor - np.log(usual)) / _WIDENING_DEVIATION) ** 2
        return float(count * np.mean(np.log(variances) + tails) + prior)

    return float(np.exp(minimize_scalar(surprise, bounds=(-0.4, 2.3), method="bounded").x))
