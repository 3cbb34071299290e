"""Forecasts from a `Trial`'s measurements, and their tables. None of this needs torch."""

import math
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from optsched import schedules
from optsched.errors import DivergenceError
from optsched.files.results import read_json, write_json
from optsched.measure import Measurement, read_measurement
from optsched.studies.cooldown_trial import SHAPES, Trial

COLUMNS = ["model", "label", "rate", "step", "length", "shape", "loss"]
COLUMNS += ["forecast", "low", "high", "real", "note"]
# Peaks are tried up to this factor beyond the trunks' rates, at this many places.
_BEYOND, _PEAKS = 16, 300


def plan_cooldowns(trial: Trial, measured: str, out: str) -> None:
    """Write each cooldown's schedule beside its trunk, and list them with forecasts in `out`."""
    content = read_json(measured, "cooldowns")
    unit, rows = content["parameters"]["rate_unit"], []
    found = {(entry["rate"], entry["step"]): entry for entry in content["checkpoints"]}
    for (step, length), rate, shape in product(trial.cooldowns, trial.rates, SHAPES):
        if "refused" in found[rate, step]:
            continue
        local = read_measurement(found[rate, step]["measurement"])
        if shape == "optimal":
            rates = local.best_cooldown(length).lr / unit
        else:
            rates = getattr(schedules, shape)(length, rate).lr
        path = trial.folder(rate) / f"{shape}_from{step}_for{length}.csv"
        schedules.write_schedule(rates, path)
        row = {"rate": rate, "step": step, "length": length, "shape": shape, "schedule": str(path)}
        with suppress(DivergenceError):
            row["low"], row["high"] = local.interval(rates * unit)
            row["forecast"] = local.loss_change(rates * unit)
        rows.append(row)
    write_json(out, content | {"cooldowns": rows})


def outcomes(trial: Trial, trained: str) -> pd.DataFrame:
    """A row a cooldown, and a row with a `note` for each checkpoint that was not measured."""
    content = read_json(trained, "cooldowns")
    notes = [e | {"note": e["refused"]} for e in content["checkpoints"] if "refused" in e]
    table = pd.DataFrame([*content["cooldowns"], *notes]).reindex(columns=COLUMNS)
    numbers = dict.fromkeys(("loss", "forecast", "low", "high", "real"), float)
    return table.astype(numbers).assign(model=trial.model, label=trial.label)


def best_peaks(trial: Trial, measured: str, best: pd.DataFrame) -> pd.DataFrame:
    """The sweep's `best` peaks under decay, beside those that the early checkpoint forecasts."""
    content = read_json(measured, "cooldowns")
    early, unit = content["checkpoints"][0], content["parameters"]["rate_unit"]
    table = best[["steps", "shape", "best_rate", "log_rate_error", "best_loss"]]
    table = table.assign(label=trial.label, measured_at=early["step"], note=early.get("refused"))
    if "refused" in early:
        return table.assign(forecast_rate=math.nan, forecast_loss=math.nan)
    local = read_measurement(early["measurement"])
    span = (min(trial.rates) / _BEYOND, max(trial.rates) * _BEYOND)
    peaks, rows = np.geomspace(*span, _PEAKS), []
    for steps, power in zip(table["steps"], table["shape"], strict=True):
        rest = schedules.polynomial(steps, unit, power, warmup=trial.warmup).lr[early["step"] :]
        losses = [_final_loss(local, peak * rest) for peak in peaks]
        rows.append((peaks[np.argmin(losses)], min(losses)))
    rates, finals = zip(*rows, strict=True)
    return table.assign(forecast_rate=rates, forecast_loss=finals)


def _final_loss(local: Measurement, rates: Any) -> float:
    try:
        return local.loss + local.loss_change(rates)
    except DivergenceError:
        return math.inf
