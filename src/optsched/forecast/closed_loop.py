"""The closed loop's outcome: the recommendation against tuned decays, and against its forecast."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

from optsched.files.results import PathLike, read_json
from optsched.forecast import predict, read_fit
from optsched.schedules import Schedule, cosine, linear, read_schedule

Row = dict[str, Any]


def outcome(model: str, fit: PathLike, recommended: PathLike, runs: PathLike) -> Iterator[Row]:
    """A row a schedule. `gap` is its mean loss less the recommendation's, paired by seed."""
    record, fitted = read_json(runs, "closed_loop"), read_fit(fit)
    losses = {name: np.array(values, dtype=float) for name, values in record["losses"].items()}
    for name, schedule in _schedules(recommended, record).items():
        forecast = predict(fitted, schedule).final
        row = {
            "model": model,
            "data": record["data"],
            "schedule": name,
            "peak": float(schedule.lr.max()),
            "forecast": forecast.value,
            "forecast_low": forecast.low,
            "forecast_high": forecast.high,
            "loss": float(losses[name].mean()),
            "seed_deviation": float(losses[name].std(ddof=1)),
            "diverged": int(np.isnan(losses[name]).sum()),
        }
        if name != "optimal":
            tuning = record["tuning"][name]
            row |= paired_verdict(losses[name], losses["optimal"])
            row["peak_bracketed"] = tuning["tried"][0][0] < tuning["peak"] < tuning["tried"][-1][0]
        yield row


def paired_verdict(rival: np.ndarray, recommended: np.ndarray) -> Row:
    """Judge by Student's 90% interval. NaN is a run that diverged, and fewer of those wins."""
    gaps = rival - recommended
    width = float(stats.t.ppf(0.95, len(gaps) - 1) * gaps.std(ddof=1) / np.sqrt(len(gaps)))
    if np.isnan(gaps).any():
        lead = np.isnan(rival).sum() - np.isnan(recommended).sum()
    else:
        lead = gaps.mean() if abs(gaps.mean()) > width else 0
    verdict = {1: "recommendation wins", 0: "tie", -1: "recommendation loses"}[int(np.sign(lead))]
    return {"gap": float(gaps.mean()), "gap_half_width": width, "verdict": verdict}


def plotted(model: str, fit: PathLike, recommended: PathLike, runs: PathLike) -> Iterator[Row]:
    """The figure's numbers: each schedule's rates, its forecast, and each seed's final loss."""
    record, fitted = read_json(runs, "closed_loop"), read_fit(fit)
    for name, schedule in _schedules(recommended, record).items():
        shared = {"model": model, "data": record["data"], "schedule": name}
        for step in np.unique(np.linspace(0, schedule.steps - 1, 400).astype(int)).tolist():
            yield shared | {"kind": "lr", "x": step, "value": schedule.lr_at(step)}
        final = predict(fitted, schedule).final
        band = {"value": final.value, "low": final.low, "high": final.high}
        yield shared | {"kind": "forecast", "x": schedule.steps, **band}
        for seed, loss in zip(record["parameters"]["seeds"], record["losses"][name], strict=True):
            yield shared | {"kind": "seed", "x": seed, "value": loss}


def _schedules(recommended: PathLike, record: Row) -> dict[str, Schedule]:
    steps, warmup = record["parameters"]["steps"], record["parameters"]["warmup"]
    rivals = {
        name: family(steps, record["tuning"][name]["peak"], warmup=warmup)
        for name, family in (("linear", linear), ("cosine", cosine))
    }
    return {"optimal": read_schedule(recommended), **rivals}
