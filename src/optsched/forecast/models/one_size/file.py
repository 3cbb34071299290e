"""The runs in the file of a fit to logs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from optsched.errors import check_number
from optsched.files.text import printable
from optsched.forecast.forecaster import stored_array
from optsched.forecast.form import FittedRun
from optsched.forecast.runs.blocks import Settings
from optsched.forecast.runs.run import USUAL_WEIGHT_DECAY, Run

_KEYS = ("name", "steps", "peak_lr", "final_lr", "warmup", "diverged", "mean_error")
_ARRAYS = ("knots", "lr", "loss_steps", "losses")


def runs_content(runs: Sequence[FittedRun]) -> dict[str, Any]:
    """Release 0.1.0 refuses any other key in "runs", so the rest is kept beside them."""
    details = [
        {"fullness": run.settings.fullness, "ending": run.settings.ending}
        | {"final_loss": run.final_loss}
        | {name: getattr(run.curve, name).tolist() for name in _ARRAYS if run.curve}
        for run in runs
    ]
    return {"runs": [{k: getattr(run, k) for k in _KEYS} for run in runs], "run_details": details}


def stored_runs(content: dict[str, Any]) -> tuple[FittedRun, ...]:
    """The runs in the `content` of a file."""
    details = content.get("run_details") or [{}] * len(content["runs"])
    return tuple(_run(run | more) for run, more in zip(content["runs"], details, strict=True))


def _run(record: dict[str, Any]) -> FittedRun:
    steps, peak = (check_number(name, record[name], above=0) for name in ("steps", "peak_lr"))
    last, warmup = (check_number(name, record[name], at_least=0) for name in ("final_lr", "warmup"))
    ending = check_number("ending", record.get("ending", last / peak), at_least=0)
    fullness = check_number("fullness", record.get("fullness", (1 + ending) / 2), above=0)
    name, length = printable(record["name"]), (int(steps), peak, int(warmup))
    settings = Settings(1.0, 1.0, USUAL_WEIGHT_DECAY, *length, fullness, ending)
    final_loss, error = (
        None if record.get(key) is None else check_number(key, record[key], at_least=0)
        for key in ("final_loss", "mean_error")
    )
    if error is None and not record["diverged"]:
        raise ValueError("a run has no mean_error")
    curve = None
    if "knots" in record:
        knots, at = (stored_array(record, key, -1) for key in ("knots", "loss_steps"))
        rates, losses = (
            stored_array(record, "lr", len(knots)),
            stored_array(record, "losses", len(at)),
        )
        shape = int(steps), int(warmup), knots, rates, np.ones(len(knots))
        curve = Run(
            1.0, USUAL_WEIGHT_DECAY, *shape, name=name, loss_steps=at.astype(int), losses=losses
        )
    return FittedRun(name, settings, bool(record["diverged"]), final_loss, error, curve)
